//! Reads a request's body in the encodings that the command line reads.
//!
//! The work has two steps, so that a call in UTF-8 is neither copied nor scanned for it.

use crate::{CallError, ErrorCode};
use replug_watcher::text;
use std::borrow::Cow;

/// Turns a body that starts with a byte-order mark into UTF-8 without one, of at most `max` bytes.
/// Any other body is returned unread.
pub(super) fn to_utf8(body: Vec<u8>, max: usize) -> Result<Vec<u8>, CallError> {
    if !matches!(body[..], [0xEF | 0xFE | 0xFF, ..] | [0, 0, 0xFE, 0xFF, ..]) {
        return Ok(body);
    }
    let decoded = decode(&body)?;
    // Two bytes of UTF-16 can become three.
    if decoded.len() > max {
        return Err(CallError::too_large("request in UTF-8", max));
    }
    Ok(decoded.into_owned().into_bytes())
}

/// Names the encoding of a body that has no mark and is not UTF-8. This reads all of it.
pub(super) fn check(body: &[u8]) -> Result<(), CallError> {
    decode(body).map(drop)
}

fn decode(body: &[u8]) -> Result<Cow<'_, str>, CallError> {
    text::decode(body).map_err(|why| {
        CallError::new(ErrorCode::BadArguments, format!("the body cannot be read: {why}"))
    })
}
