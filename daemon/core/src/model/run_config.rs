//! How a plugin is built and run.

use super::executables::Executables;
use super::limits::{Bounds, Limits};
use super::time::FOREVER;
use replug_compiler::{Linkage, Profile};
use replug_watcher::Name;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// Where a plugin's code runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// In the host: the fastest calls, and raw symbols. Panics are contained, crashes are not.
    #[default]
    InProcess,
    /// In a worker process, which is replaced if it crashes or hangs.
    /// The program must call `run_worker_if_asked`.
    Process,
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
    /// The most bytes in one of its requests or results.
    pub max_payload_size: Option<usize>,
    /// The most bytes that its worker may allocate. Needs process isolation.
    pub max_memory: Option<u64>,
    /// Variables for its worker. Needs process isolation.
    pub env: BTreeMap<String, String>,
    /// Values for its settings, as an object. Those set at run time win over them.
    pub settings: serde_json::Value,
}

/// What `replug dev` takes from the author's folder.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Desk {
    /// For the builds and workers of all plugins that have none of their own.
    pub dotenv: Dotenv,
    /// For plugins that have a `.env` of their own.
    pub own_dotenvs: BTreeMap<Name, Dotenv>,
    /// Where workers run.
    pub working_dir: Option<PathBuf>,
}

/// The variables of a `.env` file.
#[derive(Clone, Default, PartialEq)]
pub struct Dotenv(pub BTreeMap<String, String>);

/// The values may be secrets.
impl std::fmt::Debug for Dotenv {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

/// How one plugin is run, with the defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RunConfig {
    pub isolation: Isolation,
    pub profile: Profile,
    pub call_timeout: Duration,
    /// `None` for that of the limits.
    pub max_payload_size: Option<usize>,
    pub max_memory: Option<u64>,
    pub env: BTreeMap<String, String>,
    /// For its build and its worker, where `env` wins over it.
    pub dotenv: Dotenv,
    pub working_dir: Option<PathBuf>,
    pub executables: Option<Arc<Executables>>,
    /// For an executable: whether a signature or a pin vouches for it.
    pub is_verified: bool,
}

impl RunConfig {
    /// Plugins in one process would share the statics of a library that they shared.
    pub fn linkage(&self) -> Linkage {
        match self.isolation {
            Isolation::Process => Linkage::MayShare,
            Isolation::InProcess => Linkage::Standalone,
        }
    }

    pub fn max_running_calls(&self, limits: &Limits) -> usize {
        let own = self.executables.as_ref().and_then(|rules| rules.max_calls);
        limits
            .max_running_calls
            .min(own.map_or(usize::MAX, usize::from))
    }

    /// For loading a version, and for starting its process again.
    pub fn start_bounds(&self, limits: &Limits) -> Bounds {
        let extra = self
            .executables
            .as_ref()
            .map_or(Duration::ZERO, |rules| rules.start_time);
        Bounds {
            timeout: limits.hook_timeout.saturating_add(extra).min(FOREVER),
            ..limits.hook_bounds()
        }
    }
}
