//! Counts a web request, logs its failure, and makes the responses that are replug's own.

use crate::dispatch::generation::Generation;
use crate::dispatch::routes::ROUTER;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use crate::telemetry::log::LogLevel;
use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Response, StatusCode};
use std::fmt::Display;
use std::time::Instant;

/// For a request to the route `name`, which `began` then.
pub(super) fn count<B>(
    generation: &Generation,
    name: &str,
    began: Instant,
    outcome: &Result<Response<B>, CallError>,
) {
    let code = match outcome {
        Ok(response) => code_of(response.status()),
        Err(error) => Some(error.code),
    };
    count_code(generation, name, began, code);
}

/// For a router's request whose client has left before the answer. As a 499 would, that counts as the
/// client's doing: it is how a long poll often ends.
pub(super) fn count_abandoned(generation: &Generation, began: Instant) {
    count_code(generation, ROUTER, began, Some(ErrorCode::BadArguments));
}

fn count_code(generation: &Generation, name: &str, began: Instant, code: Option<ErrorCode>) {
    let counted = code.map_or(Ok(()), |code| Err(CallError::new(code, "")));
    let _ = generation
        .recorder()
        .handler(name)
        .record_timed(began, counted);
}

pub(super) fn log_failure(
    generation: &Generation,
    context: Context,
    what: impl Display,
    error: &CallError,
) {
    if !error.code.is_mistake() {
        let message = format!("{what} failed: {error}");
        generation
            .host()
            .log(LogLevel::Error, context.request_id, &message);
    }
}

/// How a response with this status is counted, unless as a success.
fn code_of(status: StatusCode) -> Option<ErrorCode> {
    match status.as_u16() {
        ..400 => None,
        404 => Some(ErrorCode::NotFound),
        409 => Some(ErrorCode::Conflict),
        422 => Some(ErrorCode::Unprocessable),
        400..500 => Some(ErrorCode::BadArguments),
        _ => Some(ErrorCode::PluginError),
    }
}

/// For a request whose body cannot be taken.
pub(super) fn refusal(status: StatusCode, context: Context) -> Response<Bytes> {
    let id = context.request_id.map(|id| format!("request id: {id}\n"));
    plain(status, &id.unwrap_or_default()).map(Bytes::from)
}

/// It says its status, and then `more`.
pub(super) fn plain(status: StatusCode, more: &str) -> Response<Vec<u8>> {
    let mut response = Response::new(format!("{status}\n{more}").into_bytes());
    *response.status_mut() = status;
    let text = HeaderValue::from_static("text/plain; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, text);
    response
}
