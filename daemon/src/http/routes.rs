//! The table of routes. The router and `/openapi.json` are both made from it.

use super::request::Request;
use super::router::Content::{Schema, Text};
use super::router::Route;
use super::{bus, events, metrics, openapi, plugins, status};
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
            .gives(Text("text/plain")),
        Route::new(Method::GET, "/openapi.json", openapi_document)
            .describe("openapi", "This document")
            .gives(Schema("Any")),
        Route::new(Method::GET, "/v1/events", events::stream)
            .describe("events", "Lifecycle events, resumable with Last-Event-ID")
            .gives(Text("text/event-stream")),
        Route::new(Method::GET, "/v1/fleet", status::fleet)
            .describe("fleet", "Nodes against plugins, when the source is Consul")
            .gives(Schema("Fleet")),
        Route::new(Method::GET, "/v1/plugins", plugins::list)
            .describe("listPlugins", "Every plugin and source")
            .gives(Schema("Plugins")),
        Route::new(Method::GET, "/v1/plugins/{name}", plugins::show)
            .describe("showPlugin", "One plugin")
            .gives(Schema("Plugin")),
        Route::new(Method::GET, "/v1/plugins/{name}/source", plugins::source)
            .describe(
                "source",
                "The files of the serving version, or of the newest if that has failed",
            )
            .query(&["version"])
            .gives(Schema("Source")),
        Route::new(Method::GET, "/v1/plugins/{name}/pages/{id}", plugins::page)
            .describe("page", "The HTML of one of its pages")
            .gives(Schema("PageContent")),
        Route::new(Method::GET, "/v1/plugins/{name}/log", plugins::log)
            .describe("log", "A plugin's recent log")
            .gives(Schema("Log")),
        Route::new(Method::POST, "/v1/plugins/{name}/reload", plugins::reload)
            .describe("reload", "Start the newest source again")
            .query(&["reset_state", "rebuild"])
            .gives(Schema("Plugin")),
        Route::new(
            Method::POST,
            "/v1/plugins/{name}/commands/{command}",
            plugins::call,
        )
        .describe("call", "Call a command")
        .takes(Schema("Any"))
        .gives(Schema("Any")),
        Route::new(
            Method::GET,
            "/v1/plugins/{name}/settings",
            plugins::settings,
        )
        .describe("settings", "A plugin's settings, without its secrets")
        .gives(Schema("Any")),
        Route::new(
            Method::PUT,
            "/v1/plugins/{name}/settings",
            plugins::set_settings,
        )
        .describe("setSettings", "Change some settings")
        .takes(Schema("Any"))
        .gives(Schema("Any")),
        Route::new(Method::POST, "/v1/commands/{command}", bus::call_all)
            .describe("callAll", "Call a command on every plugin that has it")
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
            .gives(Text("text/event-stream")),
    ]
}

async fn openapi_document(_: Request) -> Json<Value> {
    Json(openapi::document(&all()))
}
