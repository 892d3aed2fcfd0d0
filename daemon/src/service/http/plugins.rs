//! The routes under `/v1/plugins`.

use super::error::{ApiError, Path, Query};
use super::{Api, Shared};
use crate::board::SourceHealth;
use crate::{Plugin, PluginInfo, registry};
use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use serde::Serialize;
use serde_json::{Value, json};
use std::sync::Arc;

#[derive(Serialize)]
pub struct List {
    plugins: Vec<Arc<PluginInfo>>,
    sources: Vec<SourceHealth>,
}

pub(super) async fn list(State(api): Shared) -> Json<List> {
    Json(List {
        plugins: api.replug.plugins().into_iter().map(|plugin| plugin.info).collect(),
        sources: api.replug.board.sources(),
    })
}

pub(super) async fn show(
    State(api): Shared,
    Path(name): Path<String>,
) -> Result<Json<Arc<PluginInfo>>, ApiError> {
    Ok(Json(find(&api, &name)?.info))
}

pub(super) async fn source(
    State(api): Shared,
    Path(name): Path<String>,
    query: Query,
) -> Result<Json<Value>, ApiError> {
    let plugin = find(&api, &name)?;
    let source = match query.all("version").last() {
        None | Some("serving") => plugin.source(),
        Some("newest") => plugin.failed.as_ref().or(plugin.source()),
        Some(_) => return Err(ApiError::bad_request("the version is either serving or newest")),
    };
    let source = source.ok_or_else(|| plugin.slot.unavailable())?;
    let files = source.files().map(|(path, file)| {
        let content = replug_watcher::text::decode(file.bytes()).ok();
        json!({ "path": path, "size": file.bytes().len(), "sha256": file.digest(), "content": content })
    });
    Ok(Json(json!({ "name": name, "digest": source.digest(), "files": Value::from_iter(files) })))
}

/// As JSON, so that a browser never runs it under the daemon's own origin.
pub(super) async fn page(
    State(api): Shared,
    Path((name, id)): Path<(String, String)>,
) -> Result<Json<Value>, ApiError> {
    let plugin = find(&api, &name)?;
    let page = plugin.info.metadata.pages.iter().find(|page| *page.id == *id);
    let missing =
        || ApiError::new(StatusCode::NOT_FOUND, "not_found", format!("{name} has no page {id:?}"));
    Ok(Json(json!({ "html": page.ok_or_else(missing)?.html })))
}

pub(super) async fn log(
    State(api): Shared,
    Path(name): Path<String>,
) -> Result<Json<Value>, ApiError> {
    Ok(Json(json!({ "lines": find(&api, &name)?.slot.journal.lines() })))
}

pub(super) async fn reload(
    State(api): Shared,
    Path(name): Path<String>,
    query: Query,
) -> Result<Json<Arc<PluginInfo>>, ApiError> {
    query.only(&["reset_state", "rebuild"])?;
    let reset_state = query.get("reset_state")?.unwrap_or(false);
    let plugin = if query.get("rebuild")?.unwrap_or(false) {
        api.replug.rebuild_async(&name, reset_state).await?
    } else {
        api.replug.reload_async(&name, reset_state).await?
    };
    Ok(Json(plugin.info))
}

pub(super) async fn settings(
    State(api): Shared,
    Path(name): Path<String>,
) -> Result<Json<Value>, ApiError> {
    Ok(Json(find(&api, &name)?.settings()?))
}

pub(super) async fn set_settings(
    State(api): Shared,
    Path(name): Path<String>,
    body: Bytes,
) -> Result<Json<Value>, ApiError> {
    let plugin = find(&api, &name)?;
    let changes = serde_json::from_slice(&body)
        .map_err(|error| ApiError::bad_request(format!("the settings are not JSON: {error}")))?;
    tokio::task::block_in_place(|| plugin.change_settings::<ApiError>(changes))?;
    Ok(Json(plugin.settings()?))
}

pub(super) async fn call(
    State(api): Shared,
    Path((name, command)): Path<(String, String)>,
    arguments: Bytes,
) -> Result<Response, ApiError> {
    answer(&api, &name, &command, arguments).await
}

pub(super) async fn answer(
    api: &Api,
    name: &str,
    command: &str,
    arguments: Bytes,
) -> Result<Response, ApiError> {
    let result = api.replug.registry.get(name)?.call_async(command, arguments).await?;
    let mut response = Response::new(result.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(response)
}

pub(super) fn find(api: &Api, name: &str) -> Result<Plugin, ApiError> {
    Ok(api.replug.plugin(name).ok_or_else(|| registry::unknown(name))?)
}
