//! The HTTP interface.

mod access;
mod bus;
mod console;
mod crowd;
mod encoding;
mod error;
mod events;
mod listener;
mod metrics;
mod openapi;
mod plugins;
mod server;

pub use access::Access;
pub use listener::Listener;
pub use server::serve;

use crate::service::fleet::Fleet;
use crate::{CallError, Consul, ErrorCode, Replug};
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{StatusCode, Uri};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use error::ApiError;
use openapi::Operation;
use serde_json::{Value, json};
use std::sync::Arc;
use tokio::sync::watch;

/// What the handlers share.
pub struct Api {
    replug: Replug,
    consul: Option<Consul>,
    stopping: watch::Receiver<bool>,
    /// Tells this run's event ids from those of an earlier one.
    boot: u64,
}

impl Api {
    pub fn new(replug: Replug, consul: Option<Consul>, stopping: watch::Receiver<bool>) -> Self {
        Self { replug, consul, stopping, boot: crate::info::now_ms() }
    }
}

type Shared = State<Arc<Api>>;

/// Declares each route once, for the router and for the OpenAPI document.
macro_rules! routes {
    ($($method:ident $path:literal $([$($query:literal),*])? $(($takes:literal))? -> $gives:literal
       = $id:literal $handler:path, $summary:literal;)*) => {
        const OPERATIONS: &[Operation] = &[$(Operation {
            method: stringify!($method),
            path: $path,
            id: $id,
            summary: $summary,
            query: &[$($($query),*)?],
            takes: [$(Some($takes),)? None][0],
            gives: $gives,
        }),*];

        fn routes() -> Router<Arc<Api>> {
            Router::new()$(.route($path, $method($handler)))*
        }
    };
}

routes! {
    get "/healthz" -> "Health" = "health" health, "Whether the daemon is alive";
    get "/readyz" -> "Health" = "ready" ready, "Whether the first scan is done and the required plugins serve";
    get "/metrics" -> "text/plain" = "metrics" metrics::page, "Metrics for Prometheus";
    get "/openapi.json" -> "Any" = "openapi" describe, "This document";
    get "/v1/events" -> "text/event-stream" = "events" events::stream, "Lifecycle events, resumable with Last-Event-ID";
    get "/v1/fleet" -> "Fleet" = "fleet" fleet, "Nodes against plugins, when the source is Consul";
    get "/v1/plugins" -> "Plugins" = "listPlugins" plugins::list, "Every plugin and source";
    get "/v1/plugins/{name}" -> "Plugin" = "showPlugin" plugins::show, "One plugin";
    get "/v1/plugins/{name}/source" ["version"] -> "Source" = "source" plugins::source, "The files of the serving version, or of the newest if that has failed";
    get "/v1/plugins/{name}/pages/{id}" -> "PageContent" = "page" plugins::page, "The HTML of one of its pages";
    get "/v1/plugins/{name}/log" -> "Log" = "log" plugins::log, "A plugin's recent log";
    post "/v1/plugins/{name}/reload" ["reset_state", "rebuild"] -> "Plugin" = "reload" plugins::reload, "Start the newest source again";
    post "/v1/plugins/{name}/commands/{command}" ("Any") -> "Any" = "call" plugins::call, "Call a command";
    get "/v1/plugins/{name}/settings" -> "Any" = "settings" plugins::settings, "A plugin's settings, without its secrets";
    put "/v1/plugins/{name}/settings" ("Any") -> "Any" = "setSettings" plugins::set_settings, "Change some settings";
    post "/v1/commands/{command}" ["tag", "name", "type", "parallel"] ("Any") -> "Responses" = "callAll" bus::call_all, "Call a command on every plugin that has it";
    post "/v1/topics/{topic}" ["wait"] ("Any") -> "Responses" = "publish" bus::publish, "Publish an event";
    get "/v1/topics/{topic}" -> "text/event-stream" = "listen" bus::listen, "The events on a topic, in which * is any text";
}

fn router(api: Arc<Api>) -> Router {
    routes()
        .fallback(async |uri: Uri| {
            console::serve(uri.path()).ok_or_else(|| {
                ApiError::new(
                    StatusCode::NOT_FOUND,
                    "not_found",
                    "there is no such route: see /openapi.json",
                )
            })
        })
        .method_not_allowed_fallback(async || {
            let message = "this route takes another method: see the Allow header";
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
        })
        // The server has read the body, within its own limit.
        .layer(DefaultBodyLimit::disable())
        .with_state(api)
}

async fn health() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

async fn ready(State(api): Shared) -> Result<Json<Value>, ApiError> {
    let board = &api.replug.board;
    // It names no plugin, as this route needs no token.
    let reason = match (board.is_settled(), board.missing()) {
        (true, None) => return Ok(Json(json!({ "status": "ready" }))),
        (true, Some(_)) => "a required plugin is not serving",
        (false, _) => "the first scan is under way",
    };
    Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", reason))
}

async fn describe() -> Json<Value> {
    Json(openapi::document(OPERATIONS))
}

async fn fleet(State(api): Shared) -> Result<Json<Fleet>, ApiError> {
    let none = || ApiError::new(StatusCode::NOT_FOUND, "not_found", "this daemon has no --consul");
    let fleet = Fleet::read(api.consul.as_ref().ok_or_else(none)?).await;
    fleet
        .map(Json)
        .map_err(|error| CallError::new(ErrorCode::Unavailable, error.to_string()).into())
}
