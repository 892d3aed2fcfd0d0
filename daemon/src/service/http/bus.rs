//! The routes that reach many plugins at once: topics, and fan-out.

use super::Shared;
use super::error::{ApiError, Path, Query};
use super::events::until_stopping;
use crate::Selection;
use crate::fan_out::{self, RawResponse};
use crate::registry::{Collector, Context};
use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::response::sse::Event;
use futures_util::stream;
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Responses {
    responses: Vec<RawResponse>,
}

pub(super) async fn publish(
    State(api): Shared,
    Path(topic): Path<String>,
    query: Query,
    data: Bytes,
) -> Result<Json<Responses>, ApiError> {
    query.only(&["wait"])?;
    let collector = query
        .get("wait")?
        .unwrap_or(true)
        .then(|| Collector { context: Context::root(), plugin: None });
    let registry = &api.replug.registry;
    Ok(Json(Responses {
        responses: registry.collect(registry.publish(&topic, &data, collector)?).await,
    }))
}

pub(super) async fn listen(
    State(api): Shared,
    Path(pattern): Path<String>,
) -> Result<axum::response::Response, ApiError> {
    let messages = stream::unfold(api.replug.listen(&pattern)?, |mut messages| async move {
        // Outside its strings JSON may have line breaks, which would split the event's line.
        let json = serde_json::to_string(&messages.recv().await?).ok()?.replace(['\n', '\r'], " ");
        Some((Event::default().data(json), messages))
    });
    Ok(until_stopping(&api, messages))
}

pub(super) async fn call_all(
    State(api): Shared,
    Path(command): Path<String>,
    query: Query,
    arguments: Bytes,
) -> Result<Json<Responses>, ApiError> {
    query.only(&["tag", "name", "type", "parallel"])?;
    let mut selection = query.all("tag").fold(Selection::default(), Selection::tag);
    selection = query.all("name").fold(selection, Selection::name);
    selection = query.all("type").fold(selection, Selection::command_type);
    selection = query.get("parallel")?.into_iter().fold(selection, Selection::parallel);
    Ok(Json(Responses {
        responses: fan_out::call_all(&api.replug, &selection, &command, arguments.into()).await?,
    }))
}
