//! What every runner offers, and what it gets from the daemon.

use crate::model::error::{CallError, LoadError};
use crate::model::health::PluginHealth;
use crate::model::limits::{Bounds, Limits};
use crate::model::run_config::RunConfig;
use replug_sdk::abi::{Request, Status};
use replug_watcher::{Name, Snapshot};
use std::any::Any;
use std::path::PathBuf;
use std::sync::Arc;

/// The stack of a thread that runs plugin code: that of a program's main thread.
pub(crate) const STACK: usize = 8 << 20;

/// A way to run plugins.
pub(crate) trait Runner: Send + Sync {
    /// Makes an instance that has run no `#[init]` yet. This may block.
    fn load(&self, launch: Launch) -> Result<Box<dyn Instance>, LoadError>;
}

/// One loaded version of one plugin. Dropping it unloads it.
pub(crate) trait Instance: Send + Sync {
    /// Serves a request on this thread, and appends the reply to `answer`. The status is the
    /// plugin's own; an error means that it gave none.
    fn request(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut Vec<u8>,
    ) -> Result<Status, CallError>;

    /// Whether it can answer now. This does not block.
    fn health(&self) -> PluginHealth {
        PluginHealth::Ok
    }

    /// Ends any process that runs it, for good. This does not block, and may be called again.
    fn stop(&self) {}

    /// Its `native::library::Library`, if the code is mapped into this process.
    fn library(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        None
    }
}

/// What running code may ask of the daemon, and what its runner reports.
pub(crate) trait Host: Send + Sync {
    fn serve(&self, request: &Request<'_>, answer: &mut Vec<u8>) -> Status;
    /// A line that the plugin wrote to its stdout or stderr.
    fn printed(&self, line: &str);
    fn crashed(&self, reason: &str);
}

/// All that a runner needs to load one version.
pub(crate) struct Launch {
    pub name: Name,
    pub snapshot: Snapshot,
    /// What was built from it, unless it runs as it is.
    pub library: Vec<u8>,
    /// Where a runner may keep files for as long as its instance lives.
    pub scratch: PathBuf,
    pub host: Arc<dyn Host>,
    pub limits: Limits,
    pub run_config: RunConfig,
}
