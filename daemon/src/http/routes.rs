//! The table of routes. The router and `/openapi.json` are both made from it.

use super::request::Request;
use super::router::Content::{Schema, Text};
use super::router::Route;
use super::{bus, events, metrics, openapi, plugins, status};
use crate::config::tokens::Need;
use axum::Json;
use axum::http::Method;
use serde_json::Value;

pub(super) fn all() -> Vec<Route> {
    vec![
        Route::new(Method::GET, "/healthz", status::alive)
            .describe("health", "Whether the daemon is alive")
            .gives(Schema("Health")),
        Route::new(Method::GET, "/readyz", status::ready)
            .describe(
                "ready",
                "Whether every source is accounted for and the required plugins are well",
            )
            .gives(Schema("Health")),
        Route::new(Method::GET, "/metrics", metrics::page)
            .describe("metrics", "Metrics for Prometheus")
            .needs(|_| Need::Metrics)
            .gives(Text("text/plain")),
        Route::new(Method::GET, "/openapi.json", openapi_document)
            .describe("openapi", "This document")
            .needs(|_| Need::Read)
            .gives(Schema("Any")),
        Route::new(Method::GET, "/v1/events", events::stream)
            .describe("events", "Lifecycle events, resumable with Last-Event-ID")
            .needs(|_| Need::Read)
            .gives(Text("text/event-stream")),
        Route::new(Method::GET, "/v1/fleet", status::fleet)
            .describe("fleet", "Nodes against plugins, when the source is Consul")
            .needs(|_| Need::Read)
            .gives(Schema("Fleet")),
        Route::new(Method::GET, "/v1/plugins", plugins::list)
            .describe("listPlugins", "Every plugin and source")
            .needs(|_| Need::Read)
            .gives(Schema("Plugins")),
        Route::new(Method::GET, "/v1/plugins/{name}", plugins::show)
            .describe("showPlugin", "One plugin")
            .needs(|_| Need::Read)
            .gives(Schema("Plugin")),
        Route::new(Method::GET, "/v1/plugins/{name}/source", plugins::source)
            .describe(
                "source",
                "The files of the serving version, or of the newest if that has failed",
            )
            .needs(|_| Need::Read)
            .query(&["version"])
            .gives(Schema("Source")),
        Route::new(Method::GET, "/v1/plugins/{name}/pages/{id}", plugins::page)
            .describe("page", "The HTML of one of its pages")
            .needs(|_| Need::Read)
            .gives(Schema("PageContent")),
        Route::new(Method::GET, "/v1/plugins/{name}/log", plugins::log)
            .describe("log", "A plugin's recent log")
            .needs(|_| Need::Read)
            .gives(Schema("Log")),
        Route::new(
            Method::GET,
            "/v1/plugins/{name}/state-copies",
            plugins::state_copies,
        )
        .describe(
            "stateCopies",
            "The copies of its durable state that have been set aside",
        )
        .needs(|_| Need::Read)
        .gives(Schema("StateCopies")),
        Route::new(Method::POST, "/v1/plugins/{name}/reload", plugins::reload)
            .describe("reload", "Start the newest source again")
            .changes()
            .query(&["reset_state", "rebuild", "restore_state"])
            .gives(Schema("Plugin")),
        Route::new(
            Method::POST,
            "/v1/plugins/{name}/commands/{command}",
            plugins::call,
        )
        .describe("call", "Call a command")
        .needs(|path| Need::Call {
            plugin: Some(&path[0]),
            command: &path[1],
        })
        .takes(Schema("Any"))
        .gives(Schema("Any")),
        Route::new(
            Method::GET,
            "/v1/plugins/{name}/settings",
            plugins::settings,
        )
        .describe("settings", "A plugin's settings, without its secrets")
        .needs(|_| Need::Read)
        .gives(Schema("Any")),
        Route::new(
            Method::PUT,
            "/v1/plugins/{name}/settings",
            plugins::set_settings,
        )
        .describe("setSettings", "Change some settings")
        .changes()
        .takes(Schema("Any"))
        .gives(Schema("Any")),
        Route::new(Method::POST, "/v1/commands/{command}", bus::call_all)
            .describe("callAll", "Call a command on every plugin that has it")
            .needs(|path| Need::Call {
                plugin: None,
                command: &path[0],
            })
            .query(&["tag", "name", "type", "parallel"])
            .takes(Schema("Any"))
            .gives(Schema("Responses")),
        Route::new(Method::POST, "/v1/topics/{topic}", bus::publish)
            .describe("publish", "Publish an event")
            .query(&["wait"])
            .takes(Schema("Any"))
            .gives(Schema("Responses")),
        Route::new(Method::GET, "/v1/topics/{topic}", bus::listen)
            .describe("listen", "The events on a topic, in which * is any text")
            .needs(|_| Need::Read)
            .gives(Text("text/event-stream")),
    ]
}

async fn openapi_document(request: Request) -> Json<Value> {
    Json(openapi::document(&all(), &request.api.replug.plugins()))
}
