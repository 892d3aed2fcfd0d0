//! Whether replug, its sources and its plugins can do their work.

use replug_watcher::Name;
use replug_watcher::rollout::Evidence;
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
    /// The manifest requires this plugin, and its health is not [`PluginHealth::Ok`].
    Unhealthy(Name),
    /// The plugins of the source with this id have not been tried yet, as it could not be read at
    /// the start, and no last good versions serve in their place.
    Unread(String),
    /// replug has been shut down.
    Stopped,
    /// The first scan is done, every source is accounted for, and every required plugin is well.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PluginHealth {
    /// It answers.
    Ok,
    /// It keeps crashing or hanging, or its `#[health]` fails.
    Failing,
    /// It cannot answer, as when its worker cannot be started.
    Down,
}

impl std::fmt::Display for PluginHealth {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::Failing => "failing",
            Self::Down => "down",
        })
    }
}

/// How the version that serves has lately fared. The default is that of one that is well.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Vitals {
    pub trouble: Option<Trouble>,
    /// It has crashed or hung, and no call has ever succeeded.
    pub has_only_failed: bool,
    /// It has stopped for good while it was meant to serve.
    pub is_lost: bool,
    /// While it is on trial.
    pub evidence: Option<Evidence>,
    /// Why its durable state cannot be saved. Its calls are still answered.
    pub checkpoint_failure: Option<String>,
}

/// Why a version's health is not ok.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Trouble {
    pub health: PluginHealth,
    pub reason: String,
    /// What to say if this fails its probation. `None` if another version would fare no better, as
    /// when the host is out of descriptors.
    pub own_fault: Option<String>,
}

impl Vitals {
    pub fn health(&self) -> PluginHealth {
        self.trouble
            .as_ref()
            .map_or(PluginHealth::Ok, |trouble| trouble.health)
    }

    /// Why it fails its probation, if it does.
    pub fn unfitness(&self) -> Option<&str> {
        self.trouble.as_ref()?.own_fault.as_deref()
    }
}
