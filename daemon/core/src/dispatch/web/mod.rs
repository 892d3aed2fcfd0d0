//! Takes a web request to the generation that serves, and checks the response that it gives.
//!
//! A `#[route]` gets its request `whole`, on a thread. A request to a `router` is a task: its body may
//! be an `upload`, and its response a `download`. Both cross in the form that `messages` has.

pub(crate) mod body;
mod download;
pub(crate) mod messages;
mod outcome;
mod router;
mod upload;
mod websocket;
pub(crate) mod whole;

use super::bodies::BodyError;
use super::routes::Found;
use super::slot::Slot;
use crate::model::context::Context;
use crate::model::error::CallError;
use crate::model::limits;
use body::WebBody;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response, header};
use http_body::Body;
use messages::Rest;
use std::fmt::Display;
use std::time::Instant;

/// Whether the version that serves has a route or a router.
pub(crate) fn has_routes(slot: &Slot) -> bool {
    slot.serving()
        .is_ok_and(|serving| serving.route_names().next().is_some())
}

/// A failure is written to the plugin's log, as the client is not to be told its cause.
pub(crate) async fn stream<B>(
    slot: &Slot,
    context: Context,
    request: Request<B>,
) -> Result<Response<WebBody>, CallError>
where
    B: Body<Data = Bytes, Error: Display> + Send + Unpin + 'static,
{
    let ((head, body), plugin) = (request.into_parts(), slot.resources());
    let refuse =
        |error: BodyError| Ok(outcome::refusal(error.status(), context).map(WebBody::from));
    let max_size = plugin.max_payload_size();
    if let Err(error) = limits::check_size(body.size_hint().lower(), max_size) {
        return refuse(BodyError::Refused(error));
    }
    let (mut rest, mut unread) = (rest_of(&head, &body), Some(body));
    let (mut inline, mut _reservation, mut began) = (Vec::new(), None, Instant::now());
    loop {
        let generation = slot.serving().or_else(|error| plugin.refuse(error))?;
        let description = generation.description();
        let is_task = description.has_router_tasks
            && matches!(
                generation.routes().find(&head.method, head.uri.path()),
                Found::Router
            );
        let can_stream = is_task && description.streams_requests;
        if rest == Rest::Upgrade && !can_stream {
            (rest, unread) = (Rest::Nothing, None);
        }
        if let Some(body) = unread.take_if(|_| rest == Rest::Nothing || !can_stream) {
            rest = Rest::Nothing;
            if !body.is_end_stream() {
                // A slow client must not keep a version in memory.
                drop(generation);
                match plugin.environment.web_bodies.read(body, max_size).await {
                    Ok((bytes, reservation)) => (inline, _reservation) = (bytes, Some(reservation)),
                    Err(error) => return refuse(error),
                }
                began = Instant::now();
                continue;
            }
        }
        if !is_task {
            drop(generation);
            let response = whole::serve(slot, context, Request::from_parts(head, inline)).await?;
            return Ok(response.map(|body| Bytes::from_owner(body).into()));
        }
        if let Some(admitted) = router::enter(slot, generation, context, began).await? {
            return admitted.serve(head, inline, rest, unread).await;
        }
    }
}

/// What is to follow the request's head in parts. A short body goes with the head, unless the client
/// waits to be asked for it.
fn rest_of(head: &Parts, body: &impl Body) -> Rest {
    let is_short =
        |length| length < super::bodies::BLOCK as u64 && !head.headers.contains_key(header::EXPECT);
    match body.size_hint().exact() {
        _ if messages::asks_for_upgrade(head) => Rest::Upgrade,
        _ if body.is_end_stream() => Rest::Nothing,
        Some(length) if is_short(length) => Rest::Nothing,
        length => Rest::Body(length),
    }
}
