//! One command, called on many plugins.

use crate::control::status::PluginRecord;
use crate::dispatch::commands;
use crate::dispatch::results::ResultBytes;
use crate::model::context::Context;
use crate::model::info::{Command, PluginInfo};
use crate::model::response::{RawResponse, Response};
use std::collections::BTreeSet;
use std::sync::Arc;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use wildmatch::WildMatch;

/// Which plugins [`Replug::call_all`](super::replug::Replug::call_all) calls, of those that have the command. By default, all.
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
        Self {
            tags: Vec::new(),
            name: WildMatch::new("*"),
            kind: None,
            parallel: 16,
        }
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
        Self {
            name: WildMatch::new(glob),
            ..self
        }
    }

    /// Only the commands of this `type`, which executables declare.
    pub fn command_type(self, kind: impl Into<String>) -> Self {
        Self {
            kind: Some(kind.into()),
            ..self
        }
    }

    /// Calls this many at once, rather than 16.
    pub fn parallel(self, max: usize) -> Self {
        Self {
            parallel: max.max(1),
            ..self
        }
    }

    /// The plugin's commands that are selected.
    fn commands(&self, info: &PluginInfo, wanted: &WildMatch) -> BTreeSet<String> {
        let is_selected = self.name.matches(&info.name)
            && self.tags.iter().all(|tag| info.metadata.tags.contains(tag));
        // A server that takes any command gets one that is named in full.
        let asked = wanted.pattern();
        let name = |command: &Command| match &*command.name {
            Command::ANY => (!asked.contains(['*', '?'])).then(|| asked.clone()),
            name => wanted.matches(name).then(|| name.to_owned()),
        };
        let fits =
            |command: &&Command| is_selected && (self.kind.is_none() || self.kind == command.kind);
        info.commands.iter().filter(fits).filter_map(name).collect()
    }
}

/// Calls `command` on those of `plugins` that are selected, and gives the responses by name.
pub(super) async fn call_all(
    runtime: &Handle,
    context: Context,
    plugins: Vec<Arc<PluginRecord>>,
    selection: &Selection,
    command: &str,
    arguments: &[u8],
) -> Vec<Response> {
    let (mut running, mut responses) = (JoinSet::new(), Vec::new());
    let (wanted, is_glob) = (WildMatch::new(command), command.contains(['*', '?']));
    let arguments = Arc::<[u8]>::from(arguments);
    for plugin in plugins {
        for command in selection.commands(&plugin.info, &wanted) {
            if running.len() >= selection.parallel {
                responses.extend(running.join_next().await.and_then(Result::ok));
            }
            let (slot, arguments) = (plugin.slot.clone(), arguments.clone());
            let call = async move {
                let answer = commands::call_async(&slot, context, &command, arguments).await;
                let answer = answer.map(ResultBytes::into_vec);
                Response::from(RawResponse::new(
                    slot.resources().name.clone(),
                    is_glob.then_some(command),
                    answer,
                ))
            };
            running.spawn_on(call, runtime);
        }
    }
    while let Some(finished) = running.join_next().await {
        responses.extend(finished.ok());
    }
    responses.sort_by(|a, b| (&a.plugin, &a.command).cmp(&(&b.plugin, &b.command)));
    responses
}
