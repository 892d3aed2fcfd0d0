//! A route for load balancers and monitors.

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::AppState;
use crate::error::Result;

pub fn router() -> Router<AppState> {
    Router::new().route("/health", get(health))
}

/// Succeeds if the database answers and has its tables.
async fn health(State(state): State<AppState>) -> Result<Json<Value>> {
    sqlx::query_scalar!("SELECT id FROM articles LIMIT 1")
        .fetch_optional(&state.db)
        .await?;
    Ok(Json(json!({ "status": "ok" })))
}
