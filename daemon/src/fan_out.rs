//! One command, called on many plugins.

use crate::{CallError, Command, ErrorCode, Name, Plugin, Replug, plugin};
use serde::de::DeserializeOwned;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;
use std::collections::BTreeSet;
use tokio::task::JoinSet;
use wildmatch::WildMatch;

/// Which plugins [`Replug::call_all`] calls, of those that have the command. By default, all.
#[derive(Clone, Debug)]
#[must_use]
pub struct Selection {
    tags: Vec<String>,
    name: WildMatch,
    kind: Option<String>,
    parallel: usize,
}

impl Default for Selection {
    fn default() -> Self {
        Self { tags: Vec::new(), name: WildMatch::new("*"), kind: None, parallel: 16 }
    }
}

impl Selection {
    /// Only those with this tag, and with every other that is given.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.tags.push(tag.into());
        self
    }

    /// Only those whose name matches, where `*` is any text and `?` any character.
    pub fn name(self, glob: &str) -> Self {
        Self { name: WildMatch::new(glob), ..self }
    }

    /// Only the commands of this `type`, which executables declare.
    pub fn command_type(self, kind: impl Into<String>) -> Self {
        Self { kind: Some(kind.into()), ..self }
    }

    /// Calls this many at once, rather than 16.
    pub fn parallel(self, most: usize) -> Self {
        Self { parallel: most.max(1), ..self }
    }

    /// The plugin's commands that are selected.
    fn commands(&self, plugin: &Plugin, wanted: &WildMatch) -> BTreeSet<String> {
        let info = plugin.info();
        let is_selected = self.name.matches(&info.name)
            && self.tags.iter().all(|tag| info.metadata.tags.contains(tag));
        let fits = |command: &&Command| {
            is_selected
                && wanted.matches(&command.name)
                && (self.kind.is_none() || self.kind == command.kind)
        };
        info.commands.iter().filter(fits).map(|command| command.name.clone()).collect()
    }
}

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
    plugin: Name,
    command: Option<String>,
    json: Result<Box<RawValue>, CallError>,
}

impl RawResponse {
    pub fn new(plugin: Name, answer: Result<Vec<u8>, CallError>) -> Self {
        let json = answer.and_then(|bytes| {
            serde_json::from_slice(&bytes).map_err(|error| {
                CallError::new(ErrorCode::BadResult, format!("the result is not JSON: {error}"))
            })
        });
        Self { plugin, command: None, json }
    }
}

impl From<RawResponse> for Response {
    fn from(RawResponse { plugin, command, json }: RawResponse) -> Self {
        Self { plugin, command, result: decode(&json), json }
    }
}

fn decode<T: DeserializeOwned>(json: &Result<Box<RawValue>, CallError>) -> Result<T, CallError> {
    match json {
        Ok(json) => plugin::decode(json.get().as_bytes()),
        Err(error) => Err(error.clone()),
    }
}

impl Serialize for Response {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_response(&self.plugin, self.command.as_deref(), &self.result, serializer)
    }
}

impl Serialize for RawResponse {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_response(&self.plugin, self.command.as_deref(), &self.json, serializer)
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

pub(crate) async fn call_all(
    replug: &Replug,
    selection: &Selection,
    command: &str,
    json: Vec<u8>,
) -> Result<Vec<RawResponse>, CallError> {
    replug.registry.limits().check_payload(&json)?;
    let (mut running, mut responses) = (JoinSet::new(), Vec::new());
    let (wanted, is_glob) = (WildMatch::new(command), command.contains(['*', '?']));
    for plugin in replug.plugins() {
        for command in selection.commands(&plugin, &wanted) {
            if running.len() >= selection.parallel {
                responses.extend(running.join_next().await.and_then(Result::ok));
            }
            let (slot, json) = (plugin.slot.clone(), json.clone());
            let call = async move {
                let response =
                    RawResponse::new(slot.name.clone(), slot.call_async(&command, json).await);
                RawResponse { command: is_glob.then_some(command), ..response }
            };
            running.spawn_on(call, &replug.registry.environment.runtime);
        }
    }
    while let Some(finished) = running.join_next().await {
        responses.extend(finished.ok());
    }
    responses.sort_by(|a, b| (&a.plugin, &a.command).cmp(&(&b.plugin, &b.command)));
    Ok(responses)
}
