//! The routes that say how this daemon and its fleet fare.

use super::error::ApiError;
use super::request::Request;
use crate::fleet::view::Fleet;
use axum::Json;
use axum::http::StatusCode;
use replug_core::{CallError, ErrorCode, Readiness};
use serde_json::{Value, json};

pub(super) async fn alive(_: Request) -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

pub(super) async fn ready(request: Request) -> Result<Json<Value>, ApiError> {
    // It names no plugin, as this route needs no token.
    let reason = match request.api.replug.health().readiness {
        _ if request.api.stop.has_begun() => "the daemon is stopping",
        Readiness::Ready => return Ok(Json(json!({ "status": "ready" }))),
        Readiness::Missing(_) => "a required plugin is not serving",
        Readiness::Unhealthy(_) => "a required plugin is not well",
        Readiness::Unread(_) => "a source has not been read yet",
        Readiness::Stopped => "replug has stopped",
        _ => "the first scan is under way",
    };
    Err(ApiError::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "not_ready",
        reason,
    ))
}

pub(super) async fn fleet(request: Request) -> Result<Json<Fleet>, ApiError> {
    let Some(consul) = &request.api.consul else {
        return Err(ApiError::not_found("this daemon has no --consul"));
    };
    match Fleet::read(consul).await {
        Ok(fleet) => Ok(Json(fleet)),
        Err(error) => Err(CallError::new(ErrorCode::Unavailable, error.to_string()).into()),
    }
}
