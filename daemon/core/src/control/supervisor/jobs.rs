//! What the slow work behind a ticket needs. `building` and `starting` do that work.

use crate::control::status::StatusStore;
use crate::dispatch::registry::Registry;
use crate::storage::marks::Marks;
use crate::telemetry::builds::BuildRecorder;
use parking_lot::Mutex;
use replug_compiler::Compiler;
use replug_watcher::Name;
use std::collections::BTreeSet;
use std::sync::Arc;
use tokio::runtime::Handle;

/// Sees what only a terminal wants: cargo's progress, and its coloured text.
pub trait BuildObserver: Send + Sync {
    /// What a plugin's build is doing, or with `None`, that it has ended.
    fn progress(&self, plugin: &Name, doing: Option<&str>);
    /// Errors or warnings, in colour. Return true if they were shown, so that the log need not.
    fn diagnostics(&self, plugin: &Name, rendered: &str) -> bool;
}

pub(crate) struct Jobs {
    pub compiler: Compiler,
    /// Builds write and hash files between their waits. They have a runtime of their own, so that a
    /// slow disk delays no call's timeout.
    pub build_runtime: Handle,
    pub registry: Arc<Registry>,
    pub status: Arc<StatusStore>,
    pub recorder: Arc<BuildRecorder>,
    pub observer: Option<Box<dyn BuildObserver>>,
    pub start_marks: Marks,
    pub probation_marks: Marks,
    /// Held while a version starts that may end the process, so that only the guilty one is blamed.
    pub suspect_starting: tokio::sync::Mutex<()>,
    /// The plugins whose kept library has failed to load.
    pub unloadable: Mutex<BTreeSet<Name>>,
}

/// What tells the compiler one plugin from another of the same name.
pub(crate) fn owner(name: &Name, source: &str) -> String {
    format!("{name} from {source}")
}
