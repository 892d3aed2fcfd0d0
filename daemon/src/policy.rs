//! The rules that can change while replug runs: what is trusted, and how each plugin is run.

use crate::trust::Trust;
use crate::{Executables, Isolation, Name, Profile};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Default)]
pub(crate) struct Policy {
    pub trust: Trust,
    /// Where the manifest was read from, to be watched.
    pub manifest_file: Option<PathBuf>,
    pub isolation: Isolation,
    pub profile: Profile,
    pub call_timeout: Duration,
    pub overrides: BTreeMap<Name, Overrides>,
    /// The rules of each source of executables, by its id.
    pub executables: BTreeMap<String, Arc<Executables>>,
}

/// How one plugin is run, where that differs from the rest.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Overrides {
    /// Where it runs.
    pub isolation: Option<Isolation>,
    /// How it is built.
    pub profile: Option<Profile>,
    /// The longest that one of its calls may take.
    pub call_timeout: Option<Duration>,
    /// The most bytes that its worker may allocate. Needs process isolation.
    pub max_memory: Option<u64>,
    /// Variables for its worker. Needs process isolation.
    pub env: BTreeMap<String, String>,
    /// Values for its settings, as an object. Those set at run time win over them.
    pub settings: serde_json::Value,
}

/// How one plugin is run, with the defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Placement {
    pub isolation: Isolation,
    pub profile: Profile,
    pub call_timeout: Duration,
    pub max_memory: Option<u64>,
    pub env: BTreeMap<String, String>,
    pub executables: Option<Arc<Executables>>,
    /// For an executable: whether a signature or a pin vouches for it.
    pub is_verified: bool,
}

impl Policy {
    pub fn placement(&self, name: &Name, source: &str) -> Placement {
        let executables = self.executables.get(source).cloned();
        let own = self.overrides.get(name).cloned().unwrap_or_default();
        Placement {
            isolation: own.isolation.unwrap_or(self.isolation),
            profile: own.profile.unwrap_or(self.profile),
            call_timeout: own.call_timeout.unwrap_or(self.call_timeout),
            max_memory: own.max_memory,
            env: own.env,
            is_verified: executables.is_some() && self.trust.verifies(name),
            executables,
        }
    }
}
