//! The lifecycle events as server-sent events.

use super::Shared;
use crate::Events;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};
use std::convert::Infallible;

pub(super) async fn stream(State(api): Shared, headers: HeaderMap) -> impl IntoResponse {
    // An id is `BOOT-NUMBER`. One from another run, or too old, is answered with a scan.
    let boot = api.boot;
    let resumed = headers
        .get("last-event-id")
        .and_then(|id| id.to_str().ok()?.trim().strip_prefix(&format!("{boot}-"))?.parse().ok());
    let events = Events::new(api.replug.board.clone(), resumed);
    let events = stream::unfold(events, move |mut events| async move {
        let event = Event::default().json_data(events.recv().await?).ok()?;
        Some((event.id(format!("{boot}-{}", events.position?)), events))
    });
    until_stopping(&api, events)
}

/// An event stream that ends when the daemon stops, so that it does not hold up the stop.
pub(super) fn until_stopping(
    api: &super::Api,
    events: impl Stream<Item = Event> + Send + 'static,
) -> axum::response::Response {
    let mut stopping = api.stopping.clone();
    let stopped = async move { drop(stopping.wait_for(|stopping| *stopping).await) };
    // Some clients and proxies show nothing of a response until its body has begun.
    let opening = stream::iter([Event::default().comment("connected")]);
    let events = opening.chain(events).take_until(stopped).map(Ok::<_, Infallible>);
    Sse::new(events).keep_alive(KeepAlive::default()).into_response()
}
