//! The HTTP interface.

mod access;
mod error;
mod events;
mod plugins;
mod server;

pub use server::{Listener, serve};

use crate::service::fleet::Fleet;
use crate::{Consul, Replug};
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use error::ApiError;
use serde_json::{Value, json};
use std::sync::Arc;
use tokio::sync::watch;

/// What the handlers share.
struct Api {
    replug: Replug,
    consul: Option<Consul>,
    stopping: watch::Receiver<bool>,
    /// Tells this run's event ids from those of an earlier one.
    boot: u64,
}

type Shared = State<Arc<Api>>;

fn router(api: Arc<Api>) -> Router {
    Router::new()
        .route("/healthz", get(async || Json(json!({ "status": "ok" }))))
        .route("/readyz", get(ready))
        .route("/v1/events", get(events::stream))
        .route("/v1/fleet", get(fleet))
        .route("/v1/plugins", get(plugins::list))
        .route("/v1/plugins/{name}", get(plugins::show))
        .route("/v1/plugins/{name}/source", get(plugins::source))
        .route("/v1/plugins/{name}/log", get(plugins::log))
        .route("/v1/plugins/{name}/reload", post(plugins::reload))
        .route("/v1/plugins/{name}/commands/{command}", post(plugins::call))
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, "not_found", "there is no such route")
        })
        .method_not_allowed_fallback(async || {
            let message = "this route takes another method: see the Allow header";
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
        })
        .with_state(api)
}

async fn ready(State(api): Shared) -> Result<Json<Value>, ApiError> {
    if api.replug.board.is_settled() {
        return Ok(Json(json!({ "status": "ready" })));
    }
    Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", "the first scan is under way"))
}

async fn fleet(State(api): Shared) -> Result<Json<Fleet>, ApiError> {
    let none = || ApiError::new(StatusCode::NOT_FOUND, "not_found", "this daemon has no --consul");
    let fleet = Fleet::read(api.consul.as_ref().ok_or_else(none)?).await;
    let away = |error: crate::ConsulError| {
        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", error.to_string())
    };
    fleet.map(Json).map_err(away)
}
