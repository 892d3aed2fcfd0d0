//! The slow work behind a ticket: building a version, and starting it.

use crate::control::status::StatusStore;
use crate::dispatch::handover::{self, Started, StateTransfer};
use crate::dispatch::load::{self, BuiltPlugin};
use crate::dispatch::registry::Registry;
use crate::dispatch::slot::Slot;
use crate::model::error::LoadError;
use crate::model::run_config::RunConfig;
use crate::storage::data_dir::Sourced;
use crate::telemetry::builds::{BuildOutcome, BuildRecorder};
use replug_compiler::{Compiler, Job, Profile, Reuse};
use replug_watcher::{Kind, Name};
use std::sync::Arc;

/// Sees what only a terminal wants: cargo's progress, and its coloured text.
pub trait BuildObserver: Send + Sync {
    /// What a plugin's build is doing, or with `None`, that it has ended.
    fn progress(&self, plugin: &Name, doing: Option<&str>);
    /// Errors or warnings, in colour. Return true if they were shown, so that the log need not.
    fn diagnostics(&self, plugin: &Name, rendered: &str) -> bool;
}

pub(crate) struct Jobs {
    pub compiler: Compiler,
    pub registry: Arc<Registry>,
    pub status: Arc<StatusStore>,
    pub recorder: Arc<BuildRecorder>,
    pub observer: Option<Box<dyn BuildObserver>>,
}

/// One build's progress display. Dropping it ends that, also when the build is cancelled.
struct ShownBuild<'a> {
    observer: &'a dyn BuildObserver,
    name: &'a Name,
}

impl Drop for ShownBuild<'_> {
    fn drop(&mut self) {
        self.observer.progress(self.name, None);
    }
}

impl Jobs {
    pub(super) async fn build(
        &self,
        name: &Name,
        Sourced {
            snapshot, source, ..
        }: &Sourced,
        profile: Profile,
        reuse: Reuse,
    ) -> Result<BuiltPlugin, LoadError> {
        if snapshot.kind() == Kind::Executable {
            return Ok(BuiltPlugin::executable(snapshot));
        }
        let shown = self
            .observer
            .as_deref()
            .map(|observer| ShownBuild { observer, name });
        let progress = |doing: &str| {
            if let Some(shown) = &shown {
                shown.observer.progress(name, Some(doing));
            }
        };
        let owner = owner(name, source);
        let built = self
            .compiler
            .build(Job {
                owner: &owner,
                snapshot,
                profile,
                reuse,
                progress: &progress,
            })
            .await;
        self.recorder.record_build(match &built {
            Ok(artifact) => artifact
                .compile_time
                .map_or(BuildOutcome::Cached, BuildOutcome::Compiled),
            Err(_) => BuildOutcome::Failed,
        });
        let mut artifact = built?;
        if let Some(shown) = shown.filter(|_| !artifact.warnings.is_empty()) {
            shown.observer.diagnostics(name, &artifact.warnings);
        }
        BuiltPlugin::library(snapshot, &mut artifact)
    }

    pub(super) async fn start(
        &self,
        slot: &Arc<Slot>,
        built: BuiltPlugin,
        run_config: RunConfig,
        transfer: StateTransfer,
    ) -> Result<Started, LoadError> {
        // The operator may mend the config or the file at any time.
        slot.settings
            .review(&built.metadata.settings)
            .map_err(|error| LoadError::transient(error.to_string()))?;
        let (status, name) = (Arc::downgrade(&self.status), slot.name.clone());
        let on_crash = Box::new(move |reason: &str| {
            if let Some(status) = status.upgrade() {
                status.crashed(&name, reason);
            }
        });
        let generation = load::load(slot, &self.registry, built, run_config, on_crash).await?;
        handover::start(slot, generation, transfer).await
    }
}

/// What tells the compiler one plugin from another of the same name.
pub(crate) fn owner(name: &Name, source: &str) -> String {
    format!("{name} from {source}")
}
