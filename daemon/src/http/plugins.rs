//! The routes under `/v1/plugins`.

use super::api::Api;
use super::error::ApiError;
use super::request::Request;
use axum::Json;
use axum::body::Bytes;
use axum::http::HeaderValue;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use replug_core::{CallError, ErrorCode, Plugin, PluginInfo, Readiness, Replug, SourceHealth};
use serde::Serialize;
use serde_json::{Value, json};
use std::sync::Arc;

pub(super) async fn list(request: Request) -> Response {
    #[derive(Serialize)]
    struct List {
        plugins: Vec<Current>,
        sources: Vec<SourceHealth>,
    }
    let replug = &request.api.replug;
    first_listing(replug).await;
    let plugins = replug.plugins();
    let list = List {
        plugins: plugins.iter().map(Current::of).collect(),
        sources: replug.health().sources,
    };
    Json(list).into_response()
}

pub(super) async fn show(request: Request) -> Result<Response, ApiError> {
    Ok(Json(Current::of(&named_plugin(&request).await?)).into_response())
}

pub(super) async fn source(request: Request) -> Result<Json<Value>, ApiError> {
    let query = request.query()?;
    let plugin = named_plugin(&request).await?;
    let name = plugin.name();
    let source = match query.all("version").last() {
        None | Some("serving") => plugin.source(),
        Some("newest") => plugin.failed_source().or(plugin.source()),
        Some(_) => {
            return Err(ApiError::bad_request(
                "the version is either serving or newest",
            ));
        }
    };
    let Some(source) = source else {
        let message = format!("no version of {name} is serving: `replug show {name}` says why");
        return Err(CallError::new(ErrorCode::Unavailable, message).into());
    };
    let files = source.files().map(|(path, file)| {
        let content = replug_watcher::text::decode(file.bytes()).ok();
        json!({ "path": path, "size": file.bytes().len(), "sha256": file.digest(), "content": content })
    });
    Ok(Json(
        json!({ "name": name, "digest": source.digest(), "files": Value::from_iter(files) }),
    ))
}

/// Gives the HTML inside JSON, so that a browser never runs it under the daemon's own origin.
pub(super) async fn page(request: Request) -> Result<Json<Value>, ApiError> {
    let [name, id] = request.path();
    let plugin = named_plugin(&request).await?;
    match plugin
        .info()
        .metadata
        .pages
        .iter()
        .find(|page| *page.id == *id)
    {
        Some(page) => Ok(Json(json!({ "html": page.html() }))),
        None => Err(ApiError::not_found(format!("{name} has no page {id:?}"))),
    }
}

pub(super) async fn log(request: Request) -> Result<Json<Value>, ApiError> {
    Ok(Json(
        json!({ "lines": named_plugin(&request).await?.log() }),
    ))
}

pub(super) async fn state_copies(request: Request) -> Result<Json<Value>, ApiError> {
    let plugin = named_plugin(&request).await?;
    let copies = tokio::task::block_in_place(|| plugin.state_copies())?;
    Ok(Json(json!({ "copies": copies })))
}

pub(super) async fn reload(request: Request) -> Result<Response, ApiError> {
    let [name] = request.path();
    let query = request.query()?;
    query.only(&["reset_state", "rebuild", "restore_state"])?;
    let replug = &request.api.replug;
    first_listing(replug).await;
    let reset_state = query.get("reset_state")?.unwrap_or(false);
    let rebuild = query.get("rebuild")?.unwrap_or(false);
    let plugin = match query.get("restore_state")? {
        Some(_) if reset_state || rebuild => {
            return Err(ApiError::bad_request(
                "restore_state goes with neither reset_state nor rebuild: leave one out",
            ));
        }
        Some(copy) => replug.restore_state_async(name, copy).await?,
        None if rebuild => replug.rebuild_async(name, reset_state).await?,
        None => replug.reload_async(name, reset_state).await?,
    };
    Ok(Json(plugin.info()).into_response())
}

pub(super) async fn settings(request: Request) -> Result<Json<Value>, ApiError> {
    Ok(Json(named_plugin(&request).await?.settings()?))
}

pub(super) async fn set_settings(request: Request) -> Result<Json<Value>, ApiError> {
    let plugin = named_plugin(&request).await?;
    let changes = serde_json::from_slice(&request.body)
        .map_err(|error| ApiError::bad_request(format!("the settings are not JSON: {error}")))?;
    tokio::task::block_in_place(|| plugin.set_settings_json(changes))?;
    Ok(Json(plugin.settings()?))
}

pub(super) fn call(request: Request) -> impl Future<Output = Result<Response, ApiError>> {
    // The head is dropped at once, for the reason that `Visit::release_path` gives.
    call_command(request.api, request.path_parameters, request.body)
}

async fn call_command(
    api: Arc<Api>,
    path: Vec<String>,
    arguments: Bytes,
) -> Result<Response, ApiError> {
    let result = api.replug.call_json(&path[0], &path[1], arguments).await?;
    // A large result keeps its part of the memory budget until it has been written.
    let mut response = Response::new(Bytes::from_owner(result).into());
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(response)
}

/// A plugin's info, with what changes too often to be an event.
#[derive(Serialize)]
struct Current {
    #[serde(flatten)]
    info: PluginInfo,
    streams: u64,
    kept_versions: u64,
}

impl Current {
    fn of(plugin: &Plugin) -> Self {
        let (mut info, counters) = (plugin.info().clone(), plugin.counters());
        info.schedules = plugin.schedules();
        Self {
            info,
            streams: counters.streams,
            kept_versions: counters.kept_versions,
        }
    }
}

/// The plugin that the first placeholder of the path names.
async fn named_plugin(request: &Request) -> Result<Plugin, CallError> {
    first_listing(&request.api.replug).await;
    let [name] = request.path();
    request
        .api
        .replug
        .plugin(name)
        .ok_or_else(|| CallError::unknown_plugin(name))
}

/// A request may come before the sources have been read, and must not be told that there are no
/// plugins. A source that stays silent is given up on within seconds.
async fn first_listing(replug: &Replug) {
    let mut changes = replug.changes();
    while replug.health().readiness == Readiness::Scanning && replug.plugins().is_empty() {
        changes.changed().await;
    }
}
