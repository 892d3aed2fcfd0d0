//! The `--web` listener's answers: the plugins' own routes, and nothing of replug's.
//!
//! It may face the public, so a failure says only its status and its request id.

use super::access::Access;
use super::audit::Visit;
use super::live::{LiveRequest, PluginRequest};
use axum::body::Body;
use axum::http::header::{HeaderName, HeaderValue};
use axum::http::request::Parts;
use axum::http::{Method, Request, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use replug_core::{CallError, ErrorCode, Readiness, Replug};

/// Where the plugin is mounted, under the name that proxies give this.
const PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
/// The whole path, by which a plugin can tell `/app` from `/app/`.
const PATH: HeaderName = HeaderName::from_static(replug_core::tools::PATH_HEADER);

/// The plugin that has a path, and the length of its mount.
pub(super) struct Target {
    plugin: String,
    mount_length: usize,
    is_from_proxy: bool,
}

/// The longest mount wins. A plugin's own name is one only while the plugin has routes.
pub(super) async fn find(
    replug: &Replug,
    Access {
        mounts, proxies, ..
    }: &Access,
    head: &Parts,
    visit: &Visit,
) -> Result<Target, StatusCode> {
    // hyper would turn a connection into a tunnel if a CONNECT succeeded.
    let path = head.uri.path();
    if !path.starts_with('/') || head.method == Method::CONNECT {
        return Err(StatusCode::NOT_FOUND);
    }
    let name = first_segment(path);
    let mounted = mounts.find(path);
    let (plugin, mount_length) = match mounted {
        Some((mount, plugin)) if !mount.is_empty() => (&**plugin, mount.len()),
        _ if !mounts.has(name) && replug.has_routes(name).await => (name, name.len() + 1),
        Some((_, plugin)) => (&**plugin, 0),
        None if may_come(replug, name) => return Err(StatusCode::SERVICE_UNAVAILABLE),
        None => return Err(StatusCode::NOT_FOUND),
    };
    Ok(Target {
        plugin: plugin.into(),
        mount_length,
        is_from_proxy: proxies.iter().any(|proxy| proxy.is(visit.peer)),
    })
}

fn first_segment(path: &str) -> &str {
    path.split('/').nth(1).unwrap_or_default()
}

/// The answer to a request for which [`find`] has given `status`.
pub(super) fn not_found(
    status: StatusCode,
    head: &Parts,
    visit: &Visit,
    live: Option<LiveRequest<'_>>,
) -> Response {
    let is_awaited = status == StatusCode::SERVICE_UNAVAILABLE;
    let live = live
        .filter(|_| is_awaited)
        .and_then(|live| live.to(first_segment(head.uri.path())));
    live.and_then(|live| live.stand_in(status))
        .unwrap_or_else(|| bare(status, visit))
}

/// Whether this plugin may have routes that are not known yet. A client tries again after a 503, but
/// takes a 404 for final.
fn may_come(replug: &Replug, name: &str) -> bool {
    match replug.plugin(name) {
        Some(plugin) => plugin.info().health.is_none(),
        None => matches!(
            replug.health().readiness,
            Readiness::Scanning | Readiness::Unread(_)
        ),
    }
}

pub(super) async fn answer(
    replug: &Replug,
    Target {
        plugin,
        mount_length,
        is_from_proxy,
    }: Target,
    mut head: Parts,
    body: Body,
    visit: &Visit,
    live: Option<LiveRequest<'_>>,
) -> Response {
    let live = live.and_then(|live| live.to(&plugin));
    let whole = head
        .uri
        .path_and_query()
        .map_or("/", |whole| whole.as_str());
    let (mount, rest) = whole.split_at(mount_length);
    let uri = if rest.starts_with('/') {
        Uri::try_from(rest)
    } else {
        Uri::try_from(format!("/{rest}"))
    };
    let outer = head.headers.get(PREFIX).filter(|_| is_from_proxy);
    let outer = outer
        .and_then(|outer| outer.to_str().ok())
        .unwrap_or_default();
    let below_outer =
        |path: &str| HeaderValue::try_from([outer.trim_end_matches('/'), path].concat());
    let (Ok(uri), Ok(prefix), Ok(path)) = (uri, below_outer(mount), below_outer(head.uri.path()))
    else {
        return bare(StatusCode::BAD_REQUEST, visit);
    };
    head.uri = uri;
    head.headers.insert(PREFIX, prefix);
    head.headers.insert(PATH, path);
    match replug
        .stream_web(&plugin, Request::from_parts(head, body))
        .await
    {
        Ok(response) => match live {
            Some(live) => live.finish(response.map(Body::new)),
            None => response.map(Body::new),
        },
        Err(error) => failure(&plugin, error, visit, live),
    }
}

fn failure(
    plugin: &str,
    error: CallError,
    visit: &Visit,
    live: Option<PluginRequest<'_>>,
) -> Response {
    let message = error.message.clone();
    let status = match error.code {
        // The plugin has written these for its client.
        ErrorCode::NotFound => return (StatusCode::NOT_FOUND, message).into_response(),
        ErrorCode::Conflict => return (StatusCode::CONFLICT, message).into_response(),
        ErrorCode::Unprocessable => {
            return (StatusCode::UNPROCESSABLE_ENTITY, message).into_response();
        }
        ErrorCode::UnknownPlugin | ErrorCode::Unavailable | ErrorCode::Overloaded => {
            // In an outage there is one of these for each request, and the cause is logged already.
            tracing::debug!(plugin, request_id = %visit.id, "a web request is refused: {message}");
            StatusCode::SERVICE_UNAVAILABLE
        }
        ErrorCode::Timeout => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    let page = live.and_then(|live| {
        live.report(&error);
        live.stand_in(status)
    });
    page.unwrap_or_else(|| bare(status, visit))
}

pub(super) fn bare(status: StatusCode, visit: &Visit) -> Response {
    (status, format!("{status}\nrequest id: {}\n", visit.id)).into_response()
}
