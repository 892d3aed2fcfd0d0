//! The slow work behind a ticket: building a version, and starting it.

use crate::board::Board;
use crate::policy::Placement;
use crate::reconciler::Failure;
use crate::registry::handover::{self, Started};
use crate::registry::{Generation, Program, Registry, Slot};
use crate::store::Sourced;
use crate::{Kind, Name};
use replug_compiler::{BuildError, Compiler, Job, Profile, Reuse};
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// Sees what only a terminal wants: cargo's progress and its coloured text.
pub(crate) trait Observer: Send + Sync {
    /// What a plugin's build is doing, or with `None`, that it has ended.
    fn progress(&self, plugin: &Name, doing: Option<&str>);
    /// Errors or warnings, in colour. True if it has shown them, so that the log need not.
    fn diagnostics(&self, plugin: &Name, rendered: &str) -> bool;
}

pub(crate) struct Jobs {
    pub compiler: Compiler,
    pub registry: Arc<Registry>,
    pub board: Arc<Board>,
    pub observer: Option<Arc<dyn Observer>>,
}

/// A build's failure, and its text in colour.
pub(super) type Unbuilt = (Failure, Option<String>);

impl Jobs {
    pub(super) async fn build(
        &self,
        name: &Name,
        version: &Sourced,
        profile: Profile,
        reuse: Reuse,
    ) -> Result<Program, Unbuilt> {
        /// Ends the progress display, also when the build is cancelled.
        struct Shown<'a>(&'a dyn Observer, &'a Name);
        impl Drop for Shown<'_> {
            fn drop(&mut self) {
                self.0.progress(self.1, None);
            }
        }
        if version.snapshot.kind() == Kind::Executable {
            return Program::new(&version.snapshot, None).map_err(|failure| (failure, None));
        }
        let shown = self.observer.as_deref().map(|observer| Shown(observer, name));
        let progress =
            |doing: &str| shown.iter().for_each(|shown| shown.0.progress(name, Some(doing)));
        let owner = owner(name, &version.source);
        let job =
            Job { owner: &owner, snapshot: &version.snapshot, profile, reuse, progress: &progress };
        let built = self.compiler.build(job).await;
        let metrics = &self.board.metrics;
        let counter = match built.as_ref().map(|artifact| artifact.compile_time) {
            Ok(None) => &metrics.builds_cached,
            Ok(Some(time)) => {
                metrics.compile_micros.fetch_add(time.as_micros() as u64, Ordering::Relaxed);
                &metrics.builds_compiled
            }
            Err(_) => &metrics.builds_failed,
        };
        counter.fetch_add(1, Ordering::Relaxed);
        let mut artifact = built.map_err(|error| (error.clone().into(), Some(error.rendered)))?;
        if let Some(shown) = shown.filter(|_| !artifact.warnings.is_empty()) {
            shown.0.diagnostics(name, &artifact.warnings);
        }
        Program::new(&version.snapshot, Some(&mut artifact)).map_err(|failure| (failure, None))
    }

    pub(super) async fn start(
        &self,
        slot: &Arc<Slot>,
        program: Program,
        placement: Placement,
        reset_state: bool,
    ) -> Result<Started, Failure> {
        // The operator may mend the config or the file at any time.
        slot.settings.review(&program.metadata.settings).map_err(Failure::passing)?;
        let generation =
            Generation::load(slot, &self.registry, &self.board, program, placement).await?;
        Ok(handover::start(slot, generation, reset_state).await?)
    }
}

/// What tells the compiler one plugin from another of the same name.
pub(crate) fn owner(name: &Name, source: &str) -> String {
    format!("{name} from {source}")
}

impl From<BuildError> for Failure {
    fn from(error: BuildError) -> Self {
        Self {
            message: error.plain(),
            diagnostics: error.diagnostics,
            is_passing: error.is_transient,
        }
    }
}
