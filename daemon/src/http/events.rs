//! The lifecycle events as server-sent events.

use super::api::Api;
use super::request::Request;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};
use std::convert::Infallible;

/// An event's id is `BOOT-POSITION`. One from another run, or too old, is answered with a scan.
pub(super) async fn stream(request: Request) -> Response {
    let Api { replug, boot, .. } = &*request.api;
    let events = match last_position(&request) {
        Some(position) => replug.subscribe_after(position),
        None => replug.subscribe(),
    };
    let boot = *boot;
    let events = stream::unfold(events, move |mut events| async move {
        let event = Event::default().json_data(events.recv().await?).ok()?;
        Some((event.id(format!("{boot}-{}", events.position()?)), events))
    });
    until_stopping(&request.api, events)
}

fn last_position(request: &Request) -> Option<u64> {
    let id = request.head.headers.get("last-event-id")?.to_str().ok()?;
    id.trim()
        .strip_prefix(&format!("{}-", request.api.boot))?
        .parse()
        .ok()
}

/// An event stream that ends when the daemon stops listening, so that it does not hold up the stop.
pub(super) fn until_stopping(
    api: &Api,
    events: impl Stream<Item = Event> + Send + 'static,
) -> Response {
    // Some clients and proxies show nothing of a response until its body has begun.
    let opening = stream::iter([Event::default().comment("connected")]);
    let events = opening
        .chain(events)
        .take_until(api.stop.closing())
        .map(Ok::<_, Infallible>);
    Sse::new(events)
        .keep_alive(KeepAlive::default())
        .into_response()
}
