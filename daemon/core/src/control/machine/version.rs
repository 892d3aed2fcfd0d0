//! A version of a plugin, from what a source offers to what serves.

use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::model::error::LoadError;
use crate::model::health::Vitals;
use crate::model::run_config::{Isolation, RunConfig};
use crate::storage::records::Sourced;
use replug_watcher::rollout::Trial;
use replug_watcher::{Digest, Found, Kind, Name, Snapshot};
use std::sync::Arc;
use std::time::Duration;

/// A plugin's newest source, from the first source that has one.
pub(crate) struct Offer {
    pub found: Found,
    pub source: Arc<str>,
    pub place: Arc<str>,
    /// It is the last good version, standing in for a source that cannot be read.
    pub is_last_good: bool,
    /// Its core, if only the project around it cannot be read.
    pub core: Option<Snapshot>,
    pub narrowed: Option<Narrowed>,
    /// The plugins that must switch when it does.
    pub together: Vec<Name>,
    /// Present if this node is to try it as a canary.
    pub trial: Option<Trial>,
}

/// A pin or a signature covers only part of what is offered, and only that is built.
pub(crate) struct Narrowed {
    pub digest: Digest,
    pub notice: String,
}

impl Offer {
    /// The digest of what is built from it.
    pub fn digest(&self) -> Option<Digest> {
        let narrowed = self.narrowed.as_ref().map(|narrowed| narrowed.digest);
        narrowed.or(self.whole_digest())
    }

    /// The digest of the whole, where less is built.
    pub fn stands_for(&self) -> Option<Digest> {
        self.narrowed.as_ref().and(self.whole_digest())
    }

    fn whole_digest(&self) -> Option<Digest> {
        self.found.as_ref().ok().map(Snapshot::digest)
    }
}

/// Two are equal if they would build and run the same.
#[derive(Clone, Debug)]
pub(crate) struct Version {
    pub sourced: Sourced,
    pub run_config: RunConfig,
}

impl Version {
    pub fn revision(&self) -> Digest {
        self.sourced.revision()
    }

    pub fn can_end_the_process(&self) -> bool {
        self.run_config.isolation == Isolation::InProcess
            && self.sourced.snapshot.kind() != Kind::Executable
    }
}

impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        self.revision() == other.revision() && self.run_config == other.run_config
    }
}

/// What the sources and the rules ask of one plugin.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Desired {
    Version(Box<Version>),
    /// Its source cannot be read, or has been taken back.
    Broken(String),
    /// Its source is not allowed to load.
    Refused(String),
    /// No source has it, and no manifest lists it.
    Absent,
}

impl Desired {
    pub fn version(&self) -> Option<&Version> {
        match self {
            Self::Version(version) => Some(version),
            _ => None,
        }
    }
}

/// How the desired version fares.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum VersionStatus {
    Building,
    Ready,
    Failed(LoadError),
    Skipped(String),
    Removed,
}

/// The version that answers calls.
pub(crate) struct Serving {
    pub version: Version,
    pub built: BuiltPlugin,
    pub provides: Vec<Name>,
    pub set_aside: Option<String>,
    pub vitals: Vitals,
    /// In milliseconds since 1970.
    pub loaded_at: u64,
    /// From noticing its source until it served.
    pub took: Duration,
    /// The files in which it differs from the version before it, for the log.
    pub changes: Option<String>,
    /// The plugin's place in the order in which the plugins began to serve.
    pub position: u64,
}
