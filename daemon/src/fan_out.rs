//! One command, called on many plugins.

use crate::{CallError, Command, Name, Plugin, Replug, plugin};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::Value;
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
    /// What it answered.
    pub result: Result<Value, CallError>,
}

impl Response {
    pub(crate) fn new(plugin: Name, answer: Result<Vec<u8>, CallError>) -> Self {
        Self { plugin, command: None, result: answer.and_then(|json| plugin::decode(&json)) }
    }
}

impl Serialize for Response {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_map(None)?;
        fields.serialize_entry("plugin", &self.plugin)?;
        self.command.iter().try_for_each(|command| fields.serialize_entry("command", command))?;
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
    let (wanted, is_glob) = (WildMatch::new(command), command.contains(['*', '?']));
    for plugin in replug.plugins() {
        for command in selection.commands(&plugin, &wanted) {
            if running.len() >= selection.parallel {
                responses.extend(running.join_next().await.and_then(Result::ok));
            }
            let (slot, json) = (plugin.slot.clone(), json.clone());
            let call = async move {
                let response =
                    Response::new(slot.name.clone(), slot.call_async(&command, json).await);
                Response { command: is_glob.then_some(command), ..response }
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
