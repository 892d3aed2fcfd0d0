//! Gets a version's library: from the build cache, from the data directory, or by compiling it.

use super::jobs::{self, BuildObserver, Jobs};
use crate::dispatch::lifecycle::load::BuiltPlugin;
use crate::model::error::LoadError;
use crate::model::run_config::RunConfig;
use crate::storage::data_dir::Sourced;
use crate::storage::libraries::{self, KeptFile};
use crate::telemetry::builds::BuildOutcome;
use replug_compiler::{Artifact, Job, Reuse};
use replug_watcher::{Kind, Name, Snapshot};
use std::io::Read;

pub(super) struct BuildJob {
    pub name: Name,
    pub sourced: Sourced,
    pub run_config: RunConfig,
    pub reuse: Reuse,
    pub kept: KeptLibrary,
}

/// What to do if the cache lacks the version, and its library is kept from an earlier run.
pub(super) enum KeptLibrary {
    /// Something serves already.
    Ignore,
    /// Say so, so that it can stand in, and compile.
    Report(Box<dyn Fn() + Send + Sync>),
    Use,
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
    pub(super) async fn build(&self, build: BuildJob) -> Result<BuiltPlugin, LoadError> {
        let (name, snapshot) = (&build.name, &build.sourced.snapshot);
        if snapshot.kind() == Kind::Executable {
            return Ok(BuiltPlugin::executable(snapshot));
        }
        let owner = jobs::owner(name, &build.sourced.source);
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
        if let KeptLibrary::Report(report) = &build.kept {
            if is_exact {
                report();
                return self.compile(name, job).await;
            }
            return self.compile(name, job).await.inspect_err(|_| report());
        }
        let is_unloadable = self.unloadable.lock().contains(name);
        if is_exact
            && !is_unloadable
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
        let data_dir = self.registry.environment.data_dir.as_ref()?;
        libraries::open(data_dir, name, snapshot.revision())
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
