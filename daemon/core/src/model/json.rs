//! The JSON of calls. A `serde_json::Value` rounds numbers, so what only passes through stays text.

use super::error::{CallError, ErrorCode};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) fn encode(value: impl Serialize) -> Result<Vec<u8>, CallError> {
    serde_json::to_vec(&value).map_err(unencodable)
}

#[inline]
pub(crate) fn encode_into(json: &mut Vec<u8>, value: impl Serialize) -> Result<(), CallError> {
    serde_json::to_writer(json, &value).map_err(unencodable)
}

pub(crate) fn decode<R: DeserializeOwned>(json: &[u8]) -> Result<R, CallError> {
    serde_json::from_slice(json).map_err(|error| {
        let message = format!("the result is no {}: {error}", std::any::type_name::<R>());
        CallError::new(ErrorCode::BadResult, message)
    })
}

#[cold]
fn unencodable(error: serde_json::Error) -> CallError {
    let message = format!("the arguments cannot be written as JSON: {error}");
    CallError::new(ErrorCode::BadArguments, message)
}

/// A caller may send nothing at all for `null`.
pub(crate) fn or_null(json: &[u8]) -> &[u8] {
    match json.trim_ascii() {
        [] => b"null",
        json => json,
    }
}

/// Valid JSON on one line, without the white space between its tokens. Nothing else changes.
pub fn compact(json: &str) -> String {
    let mut compacted = String::with_capacity(json.len());
    let (mut in_string, mut is_escaped) = (false, false);
    for c in json.chars() {
        if in_string || !c.is_ascii_whitespace() {
            compacted.push(c);
        }
        if c == '"' && !is_escaped {
            in_string = !in_string;
        }
        is_escaped = c == '\\' && !is_escaped;
    }
    compacted
}

#[cfg(test)]
mod tests {
    #[test]
    fn white_space_stays_only_in_strings() {
        let json = "{ \"a \\\" b\" :\r\n\t[ \"\\\\\" , 1.10 ] }";
        assert_eq!(super::compact(json), r#"{"a \" b":["\\",1.10]}"#);
    }
}
