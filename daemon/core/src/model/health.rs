//! Whether replug, its sources and its plugins can do their work.

use replug_watcher::Name;
use serde::{Deserialize, Serialize};

/// How replug as a whole fares.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// Whether it should be given calls.
    pub readiness: Readiness,
    /// Its sources, in the order in which they are searched.
    pub sources: Vec<SourceHealth>,
}

/// Whether replug should be given calls.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Readiness {
    /// Some plugin that was there at the start neither serves nor has failed yet.
    Scanning,
    /// The manifest requires this plugin, and it does not serve.
    Missing(Name),
    /// The first scan is done, and every required plugin serves.
    Ready,
}

/// How one source fares.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceHealth {
    /// Its [`Source::id`](replug_watcher::Source::id).
    pub id: String,
    /// Why it cannot be read.
    pub error: Option<String>,
    /// What in it was passed over, and how its plugins' builds differ from cargo's.
    pub notes: Vec<String>,
    /// For a source that numbers its changes, as Consul does: the last that has been acted on.
    #[serde(skip)]
    pub position: Option<u64>,
}

/// Whether the version of a plugin that serves can answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PluginHealth {
    /// It can.
    Ok,
    /// Its worker has died or hung, and has not been replaced yet.
    Down,
}
