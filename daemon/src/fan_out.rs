//! One command, called on many plugins.

use crate::{CallError, Name, Plugin, Replug, plugin};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::Value;
use tokio::task::JoinSet;
use wildmatch::WildMatch;

/// Which plugins [`Replug::call_all`] calls, of those that have the command. By default, all.
#[derive(Clone, Debug)]
#[must_use]
pub struct Selection {
    tags: Vec<String>,
    name: WildMatch,
    parallel: usize,
}

impl Default for Selection {
    fn default() -> Self {
        Self { tags: Vec::new(), name: WildMatch::new("*"), parallel: 16 }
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

    /// Calls this many at once, rather than 16.
    pub fn parallel(self, most: usize) -> Self {
        Self { parallel: most.max(1), ..self }
    }

    fn takes(&self, plugin: &Plugin, command: &str) -> bool {
        let info = plugin.info();
        self.name.matches(&info.name)
            && self.tags.iter().all(|tag| info.metadata.tags.contains(tag))
            && info.commands.iter().any(|offered| offered.name == command)
    }
}

/// One plugin's answer among several. It serialises as `{"plugin","result"}` or `{"plugin","error"}`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// Who answered.
    pub plugin: Name,
    /// What it answered.
    pub result: Result<Value, CallError>,
}

impl Response {
    pub(crate) fn new(plugin: Name, answer: Result<Vec<u8>, CallError>) -> Self {
        Self { plugin, result: answer.and_then(|json| plugin::decode(&json)) }
    }
}

impl Serialize for Response {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_map(Some(2))?;
        fields.serialize_entry("plugin", &self.plugin)?;
        match &self.result {
            Ok(result) => fields.serialize_entry("result", result)?,
            Err(error) => fields.serialize_entry("error", error)?,
        }
        fields.end()
    }
}

pub(crate) async fn call_all(
    replug: &Replug,
    selection: &Selection,
    command: &str,
    json: Vec<u8>,
) -> Result<Vec<Response>, CallError> {
    replug.registry.limits().check_payload(&json)?;
    let (mut running, mut responses) = (JoinSet::new(), Vec::new());
    for plugin in replug.plugins().into_iter().filter(|plugin| selection.takes(plugin, command)) {
        if running.len() >= selection.parallel {
            responses.extend(running.join_next().await.and_then(Result::ok));
        }
        let (command, json) = (command.to_owned(), json.clone());
        let call = async move {
            Response::new(plugin.info.name.clone(), plugin.slot.call_async(&command, json).await)
        };
        running.spawn_on(call, &replug.registry.environment.runtime);
    }
    while let Some(finished) = running.join_next().await {
        responses.extend(finished.ok());
    }
    responses.sort_by(|a, b| a.plugin.cmp(&b.plugin));
    Ok(responses)
}
