//! What subscribers are told, and how they listen.

use crate::board::Board;
use crate::{Plugin, PluginInfo};
use serde::{Serialize, Serializer};
use std::sync::Arc;
use tokio::sync::watch;

/// Something that happened to the plugins. It serialises as the HTTP event stream shows it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// All plugins. Every subscriber gets this first, once the first scan has settled, and again
    /// in place of events that it was too slow for.
    Scan(Vec<Plugin>),
    /// A plugin began to serve.
    Add(Plugin),
    /// Another version of it serves.
    Update(Plugin),
    /// It no longer serves.
    Remove(Plugin),
    /// A new source is being built.
    Building(Plugin),
    /// The newest source cannot be read, compiled or started; its `info().error` says why.
    Failed(Plugin),
    /// The newest source is not allowed to load; its `info().error` says why.
    Skipped(Plugin),
    /// Its worker died or hung, for this reason, and is being replaced.
    Crashed(Plugin, String),
    /// Its status changed while what serves did not: a broken edit was undone, or a plugin that
    /// never served was deleted.
    Status(Plugin),
}

impl Event {
    /// The event's `type` in JSON, such as `"update"`.
    pub fn kind(&self) -> &'static str {
        self.parts().0
    }

    /// The plugin that it is about, unless it is a scan.
    pub fn plugin(&self) -> Option<&Plugin> {
        self.parts().1
    }

    fn parts(&self) -> (&'static str, Option<&Plugin>) {
        match self {
            Self::Scan(_) => ("scan", None),
            Self::Add(plugin) => ("add", Some(plugin)),
            Self::Update(plugin) => ("update", Some(plugin)),
            Self::Remove(plugin) => ("remove", Some(plugin)),
            Self::Building(plugin) => ("building", Some(plugin)),
            Self::Failed(plugin) => ("failed", Some(plugin)),
            Self::Skipped(plugin) => ("skipped", Some(plugin)),
            Self::Crashed(plugin, _) => ("crashed", Some(plugin)),
            Self::Status(plugin) => ("status", Some(plugin)),
        }
    }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Written<'a> {
            r#type: &'static str,
            #[serde(flatten)]
            plugin: Option<&'a PluginInfo>,
            #[serde(skip_serializing_if = "Option::is_none")]
            plugins: Option<Vec<&'a PluginInfo>>,
        }
        let mut written =
            Written { r#type: self.kind(), plugin: self.plugin().map(Plugin::info), plugins: None };
        let mut crashed = None;
        match self {
            Self::Scan(all) => written.plugins = Some(all.iter().map(Plugin::info).collect()),
            Self::Crashed(plugin, reason) => {
                written.plugin = Some(crashed.insert(PluginInfo {
                    error: Some(reason.clone()),
                    diagnostics: Vec::new(),
                    ..plugin.info().clone()
                }));
            }
            _ => {}
        }
        written.serialize(serializer)
    }
}

/// A subscription. Iterate over it to block, or await [`recv`](Self::recv). Nothing ever waits
/// for a subscriber. It ends when replug shuts down.
pub struct Events {
    board: Arc<Board>,
    changes: watch::Receiver<()>,
    /// The number of the last event given out; `None` when a scan is owed.
    pub(crate) position: Option<u64>,
}

impl Events {
    pub(crate) fn new(board: Arc<Board>, position: Option<u64>) -> Self {
        let changes = board.changes();
        Self { board, changes, position }
    }

    /// The next event. Dropping the future loses none.
    pub async fn recv(&mut self) -> Option<Event> {
        loop {
            let is_closed = self.board.is_closed();
            match self.board.after(self.position) {
                Some((position, event)) => {
                    self.position = Some(position);
                    return Some(event);
                }
                None if is_closed => return None,
                None => self.changes.changed().await.ok()?,
            }
        }
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        pollster::block_on(self.recv())
    }
}
