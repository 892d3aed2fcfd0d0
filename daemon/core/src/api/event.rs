//! What subscribers are told, and how they listen.

use super::plugin::Plugin;
use crate::control::machine::messages::Change;
use crate::control::status::{StatusEvent, Subscription};
use serde::{Serialize, Serializer};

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
    /// Its status or its health changed while what serves did not: a broken edit was undone, it went
    /// down or came back, or a plugin that never served was deleted.
    Status(Plugin),
}

impl Event {
    /// The event's `type` in JSON, such as `"update"`.
    pub fn kind(&self) -> &'static str {
        self.to_status().kind()
    }

    /// The plugin that it is about, unless it is a scan.
    pub fn plugin(&self) -> Option<&Plugin> {
        match self {
            Self::Scan(_) => None,
            Self::Add(plugin)
            | Self::Update(plugin)
            | Self::Remove(plugin)
            | Self::Building(plugin)
            | Self::Failed(plugin)
            | Self::Skipped(plugin)
            | Self::Crashed(plugin, _)
            | Self::Status(plugin) => Some(plugin),
        }
    }

    fn from_status(event: StatusEvent) -> Self {
        let (change, plugin) = match event {
            StatusEvent::Scan(all) => {
                return Self::Scan(all.into_iter().map(Plugin::new).collect());
            }
            StatusEvent::Crashed(record, reason) => {
                return Self::Crashed(Plugin::new(record), reason);
            }
            StatusEvent::Changed(change, record) => (change, Plugin::new(record)),
        };
        match change {
            Change::Add => Self::Add(plugin),
            Change::Update => Self::Update(plugin),
            Change::Remove => Self::Remove(plugin),
            Change::Building => Self::Building(plugin),
            Change::Failed => Self::Failed(plugin),
            Change::Skipped => Self::Skipped(plugin),
            Change::Status => Self::Status(plugin),
        }
    }

    fn to_status(&self) -> StatusEvent {
        let record = |plugin: &Plugin| plugin.record.clone();
        let (change, plugin) = match self {
            Self::Scan(all) => return StatusEvent::Scan(all.iter().map(record).collect()),
            Self::Crashed(plugin, reason) => {
                return StatusEvent::Crashed(record(plugin), reason.clone());
            }
            Self::Add(plugin) => (Change::Add, plugin),
            Self::Update(plugin) => (Change::Update, plugin),
            Self::Remove(plugin) => (Change::Remove, plugin),
            Self::Building(plugin) => (Change::Building, plugin),
            Self::Failed(plugin) => (Change::Failed, plugin),
            Self::Skipped(plugin) => (Change::Skipped, plugin),
            Self::Status(plugin) => (Change::Status, plugin),
        };
        StatusEvent::Changed(change, record(plugin))
    }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.to_status().serialize(serializer)
    }
}

/// A subscription. Iterate over it to block, or await [`recv`](Self::recv). Nothing ever waits
/// for a subscriber. It ends when replug shuts down.
pub struct Events(Subscription);

impl Events {
    pub(super) fn new(subscription: Subscription) -> Self {
        Self(subscription)
    }

    /// The next event. Dropping the future loses none.
    pub async fn recv(&mut self) -> Option<Event> {
        self.0.next().await.map(Event::from_status)
    }

    /// The number of the last event received, to go on from with `Replug::subscribe_after`.
    pub fn position(&self) -> Option<u64> {
        self.0.position
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        pollster::block_on(self.recv())
    }
}
