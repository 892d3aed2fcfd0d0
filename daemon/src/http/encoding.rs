//! Reads a request's body in the encodings that the command line reads.

use replug_core::{CallError, ErrorCode};
use replug_watcher::text;

/// The body in UTF-8 without a byte-order mark, and of at most `max` bytes.
pub(super) fn to_utf8(body: Vec<u8>, max: usize) -> Result<Vec<u8>, CallError> {
    let decoded = text::decode(&body).map_err(|why| {
        CallError::new(
            ErrorCode::BadArguments,
            format!("the body cannot be read: {why}"),
        )
    })?;
    // The usual case, which needs no copy.
    if std::ptr::eq(decoded.as_bytes(), body.as_slice()) {
        return Ok(body);
    }
    // Two bytes of UTF-16 can become three.
    if decoded.len() > max {
        let message = format!(
            "the request in UTF-8 is over {max} bytes: send less, or raise max-payload-size"
        );
        return Err(CallError::new(ErrorCode::TooLarge, message));
    }
    Ok(decoded.into_owned().into_bytes())
}
