//! One plugin's answer among several, to a fan-out or to an event.

use super::error::{CallError, ErrorCode};
use super::json;
use replug_watcher::Name;
use serde::de::DeserializeOwned;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

/// One plugin's answer among several. It serialises as `{"plugin","result"}` or `{"plugin","error"}`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// Who answered.
    pub plugin: Name,
    /// Which of its commands, if they were chosen by a glob.
    pub command: Option<String>,
    /// What it answered. A `Value` rounds a number that needs more than 64 bits, and so does
    /// serialising this; [`result_as`](Self::result_as) does not.
    pub result: Result<Value, CallError>,
    json: Result<Box<RawValue>, CallError>,
}

impl Response {
    /// Decodes the result from the JSON that the plugin wrote, so that a `u128` is exact.
    /// Ask for a `Box<serde_json::value::RawValue>` to get that text itself.
    pub fn result_as<T: DeserializeOwned>(&self) -> Result<T, CallError> {
        decode(&self.json)
    }
}

/// A [`Response`] whose result is still the plugin's own text, to be passed on unchanged.
pub(crate) struct RawResponse {
    pub plugin: Name,
    command: Option<String>,
    json: Result<Box<RawValue>, CallError>,
}

impl RawResponse {
    pub fn new(plugin: Name, command: Option<String>, answer: Result<Vec<u8>, CallError>) -> Self {
        let json = answer.and_then(|bytes| {
            serde_json::from_slice(&bytes).map_err(|error| {
                CallError::new(
                    ErrorCode::BadResult,
                    format!("the result is not JSON: {error}"),
                )
            })
        });
        Self {
            plugin,
            command,
            json,
        }
    }
}

impl From<RawResponse> for Response {
    fn from(
        RawResponse {
            plugin,
            command,
            json,
        }: RawResponse,
    ) -> Self {
        Self {
            plugin,
            command,
            result: decode(&json),
            json,
        }
    }
}

fn decode<T: DeserializeOwned>(json: &Result<Box<RawValue>, CallError>) -> Result<T, CallError> {
    match json {
        Ok(json) => json::decode(json.get().as_bytes()),
        Err(error) => Err(error.clone()),
    }
}

impl Serialize for Response {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_response(
            &self.plugin,
            self.command.as_deref(),
            &self.result,
            serializer,
        )
    }
}

impl Serialize for RawResponse {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_response(
            &self.plugin,
            self.command.as_deref(),
            &self.json,
            serializer,
        )
    }
}

fn serialize_response<S: Serializer>(
    plugin: &Name,
    command: Option<&str>,
    result: &Result<impl Serialize, CallError>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let mut fields = serializer.serialize_map(None)?;
    fields.serialize_entry("plugin", plugin)?;
    if let Some(command) = command {
        fields.serialize_entry("command", command)?;
    }
    match result {
        Ok(result) => fields.serialize_entry("result", result)?,
        Err(error) => fields.serialize_entry("error", error)?,
    }
    fields.end()
}
