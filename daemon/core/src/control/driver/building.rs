//! Gets a version's library: from the build cache, from the data directory, or by compiling it.

use super::inbox::{DriverMessage, Inbox};
use crate::control::machine::messages::{BuildJob, Input, KeptLibrary};
use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::model::error::LoadError;
use crate::storage::libraries::{self, KeptFile};
use crate::telemetry::builds::{BuildOutcome, BuildRecorder};
use replug_compiler::{Artifact, Compiler, Job, Reuse};
use replug_watcher::{Kind, Name, Snapshot};
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

/// Sees what only a terminal wants: cargo's progress, and its coloured text.
pub trait BuildObserver: Send + Sync {
    /// What a plugin's build is doing, or with `None`, that it has ended.
    fn progress(&self, plugin: &Name, doing: Option<&str>);
    /// Errors or warnings, in colour. Return true if they were shown, so that the log need not.
    fn diagnostics(&self, plugin: &Name, rendered: &str) -> bool;
}

pub(crate) struct Builds {
    pub compiler: Compiler,
    /// Builds write and hash files between their waits. They have a runtime of their own, so that a
    /// slow disk delays no call's timeout.
    pub runtime: Handle,
    pub data_dir: Option<PathBuf>,
    pub recorder: Arc<BuildRecorder>,
    pub observer: Option<Arc<dyn BuildObserver>>,
    pub inbox: Inbox,
}

/// What tells the compiler one plugin from another of the same name.
pub(crate) fn owner(name: &Name, source: &str) -> String {
    format!("{name} from {source}")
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

impl Builds {
    /// Sends the outcome to the inbox, unless the build is `cancelled` first.
    pub(super) fn spawn(self: &Arc<Self>, job: BuildJob, cancelled: CancellationToken) {
        let (builds, ticket, inbox) = (self.clone(), job.ticket.clone(), self.inbox.clone());
        let build = self
            .runtime
            .spawn(cancelled.run_until_cancelled_owned(async move { builds.build(job).await }));
        tokio::spawn(async move {
            if let Some(built) = build.await.unwrap_or_else(|panic| Some(Err(panic.into()))) {
                inbox.send(DriverMessage::Input(Input::Built(ticket, Box::new(built))));
            }
        });
    }

    async fn build(&self, build: BuildJob) -> Result<BuiltPlugin, LoadError> {
        let (name, snapshot) = (&build.ticket.name, &build.sourced.snapshot);
        if snapshot.kind() == Kind::Executable {
            return Ok(BuiltPlugin::executable(snapshot));
        }
        let owner = owner(name, &build.sourced.source);
        let job = Job {
            owner: &owner,
            snapshot,
            profile: build.run_config.profile,
            linkage: build.run_config.linkage(),
            dotenv: &build.run_config.dotenv.0,
            reuse: build.reuse,
            progress: &|_| {},
        };
        let kept = match build.kept {
            KeptLibrary::Ignore => None,
            _ => self.kept_file(name, snapshot),
        };
        let Some(is_exact) = kept.map(|kept| kept.is_exact) else {
            return self.compile(name, job).await;
        };
        if job.reuse == Reuse::Cache
            && let Some(mut artifact) = self.compiler.cached(&job).await
        {
            self.recorder.record_build(BuildOutcome::Cached);
            return BuiltPlugin::library(name, snapshot, &mut artifact);
        }
        if build.kept == KeptLibrary::Report {
            let report = || {
                self.inbox.send(DriverMessage::Input(Input::StandInFound(
                    build.ticket.clone(),
                )))
            };
            if is_exact {
                report();
                return self.compile(name, job).await;
            }
            return self.compile(name, job).await.inspect_err(|_| report());
        }
        if is_exact
            && build.kept == KeptLibrary::Use
            && let Some(kept) = self.read_kept(name, snapshot)
        {
            return kept;
        }
        // A library that is in doubt, or has failed to load before, is still better than none.
        let compiled = self.compile(name, job).await;
        compiled.or_else(|error| self.read_kept(name, snapshot).unwrap_or(Err(error)))
    }

    async fn compile(&self, name: &Name, job: Job<'_>) -> Result<BuiltPlugin, LoadError> {
        let shown = self
            .observer
            .as_deref()
            .map(|observer| ShownBuild { observer, name });
        let progress = |doing: &str| {
            if let Some(shown) = &shown {
                shown.observer.progress(name, Some(doing));
            }
        };
        let built = self
            .compiler
            .build(Job {
                progress: &progress,
                ..job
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
        BuiltPlugin::library(name, job.snapshot, &mut artifact)
    }

    fn kept_file(&self, name: &Name, snapshot: &Snapshot) -> Option<KeptFile> {
        libraries::open(self.data_dir.as_ref()?, name, snapshot.revision())
    }

    /// `None` if there is none, or it is damaged, or it is for another machine.
    fn read_kept(
        &self,
        name: &Name,
        snapshot: &Snapshot,
    ) -> Option<Result<BuiltPlugin, LoadError>> {
        let KeptFile { mut file, is_exact } = self.kept_file(name, snapshot)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let mut built = BuiltPlugin::library(name, snapshot, &mut Artifact::from_bytes(bytes)?);
        if let Ok(built) = &mut built {
            built.is_kept = true;
            built.notices.push("the library that was kept from an earlier run serves, until it has been built again".into());
            if !is_exact {
                built.notices.push("that library is from a replug that could change a constant in it: mend what keeps the plugin from building".into());
            }
        }
        Some(built)
    }
}
