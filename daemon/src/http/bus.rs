//! The routes that reach many plugins at once: topics, and fan-out.

use super::error::ApiError;
use super::events::until_stopping;
use super::request::Request;
use axum::Json;
use axum::response::sse::Event;
use futures_util::stream;
use replug_core::{CallError, Name, Response, Selection};
use serde::Serialize;
use serde_json::value::RawValue;

#[derive(Serialize)]
pub(super) struct Responses {
    responses: Vec<ExactResponse>,
}

/// Serialises as a [`Response`] does, but passes the plugin's JSON on as it was written, so that
/// no number is rounded.
#[derive(Serialize)]
struct ExactResponse {
    plugin: Name,
    #[serde(skip_serializing_if = "Option::is_none")]
    command: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<CallError>,
}

impl Responses {
    fn new(responses: Vec<Response>) -> Self {
        let exact = |response: Response| {
            let (result, error) = match response.result_as() {
                Ok(result) => (Some(result), None),
                Err(error) => (None, Some(error)),
            };
            ExactResponse {
                plugin: response.plugin,
                command: response.command,
                result,
                error,
            }
        };
        Self {
            responses: responses.into_iter().map(exact).collect(),
        }
    }
}

pub(super) async fn publish(request: Request) -> Result<Json<Responses>, ApiError> {
    let [topic] = request.path();
    let query = request.query()?;
    query.only(&["wait"])?;
    let replug = &request.api.replug;
    if query.get("wait")?.unwrap_or(true) {
        Ok(Json(Responses::new(
            replug.collect_json(topic, &request.body).await?,
        )))
    } else {
        replug.publish_json(topic, &request.body)?;
        Ok(Json(Responses::new(Vec::new())))
    }
}

pub(super) async fn listen(request: Request) -> Result<axum::response::Response, ApiError> {
    let [pattern] = request.path();
    let messages = stream::unfold(
        request.api.replug.listen(pattern)?,
        |mut messages| async move {
            // Outside its strings JSON may have line breaks, which would split the event's line.
            let json = serde_json::to_string(&messages.recv().await?)
                .ok()?
                .replace(['\n', '\r'], " ");
            Some((Event::default().data(json), messages))
        },
    );
    Ok(until_stopping(&request.api, messages))
}

pub(super) async fn call_all(request: Request) -> Result<Json<Responses>, ApiError> {
    let [command] = request.path();
    let query = request.query()?;
    query.only(&["tag", "name", "type", "parallel"])?;
    let mut selection = Selection::default();
    for tag in query.all("tag") {
        selection = selection.tag(tag);
    }
    for name in query.all("name") {
        selection = selection.name(name);
    }
    for command_type in query.all("type") {
        selection = selection.command_type(command_type);
    }
    if let Some(parallel) = query.get("parallel")? {
        selection = selection.parallel(parallel);
    }
    let responses = request
        .api
        .replug
        .call_all_json(&selection, command, &request.body)
        .await?;
    Ok(Json(Responses::new(responses)))
}
