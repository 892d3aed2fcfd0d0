//! Loads and starts a version that has been built, and guards against one that ends the process.

use super::jobs::Jobs;
use crate::control::reconciler::Purpose;
use crate::dispatch::generation::Generation;
use crate::dispatch::lifecycle::load::{self, BuiltPlugin};
use crate::dispatch::lifecycle::start::{self, Start, StateTransfer, Superseded};
use crate::dispatch::slot::Slot;
use crate::model::error::LoadError;
use crate::model::run_config::{Isolation, RunConfig};
use crate::runner::worker;
use std::sync::Arc;

pub(super) struct StartJob {
    pub slot: Arc<Slot>,
    pub built: BuiltPlugin,
    pub run_config: RunConfig,
    pub purpose: Purpose,
    pub transfer: StateTransfer,
    /// Somebody has asked for this very start.
    pub is_reload: bool,
    pub superseded: Superseded,
}

impl Jobs {
    pub(super) async fn start(&self, job: StartJob) -> Result<Start, LoadError> {
        // The operator may mend the config or the file at any time.
        job.slot
            .settings
            .review(&job.built.metadata.settings)
            .map_err(|error| LoadError::transient(error.to_string()))?;
        if job.run_config.isolation != Isolation::InProcess || job.built.image.is_none() {
            let _permit = self.registry.environment.limiter.acquire().await;
            return self.load_and_start(job).await;
        }
        let (name, revision) = (job.slot.name.clone(), job.built.snapshot.revision());
        let mut _alone = None;
        let deaths = self.start_marks.unfinished(&name, revision);
        if deaths > 0 {
            _alone = Some(self.suspect_starting.lock().await);
            self.clear_suspect(&job, deaths).await?;
        }
        let _permit = self.registry.environment.limiter.acquire().await;
        let purpose = job.purpose;
        tokio::task::block_in_place(|| self.start_marks.begin(&name, revision));
        let started = self.load_and_start(job).await;
        tokio::task::block_in_place(|| {
            self.start_marks.end(&name, revision);
            if started.is_ok() && purpose == Purpose::Desired {
                self.start_marks.forget(&name);
            }
        });
        started
    }

    /// Decides whether a version may start in-process, although the last `deaths` runs ended while it
    /// did. They may as well have been killed, or ended by another plugin, so it gets another chance:
    /// first in a worker, where the program can start one.
    async fn clear_suspect(&self, job: &StartJob, deaths: u32) -> Result<(), LoadError> {
        const SUSPICION: &str = "replug ended while this version was starting in-process";
        let name = &job.slot.name;
        let max_deaths = if worker::is_available() { 3 } else { 2 };
        if deaths >= max_deaths && !job.is_reload {
            return Err(LoadError::permanent(format!(
                "{SUSPICION}, {deaths} times in a row: mend it, use process isolation, or run \
                 `replug reload {name}` to try it again"
            )));
        }
        tracing::warn!("{name}: {SUSPICION}");
        if !worker::is_available() {
            return Ok(());
        }
        let in_a_worker = RunConfig {
            isolation: Isolation::Process,
            ..job.run_config.clone()
        };
        let trial = async {
            start::try_out(self.load(&job.slot, job.built.clone(), in_a_worker).await?).await
        };
        let outcome = trial.await;
        outcome.map_err(|error| {
            error.reworded(|cause| format!("{SUSPICION}, and in a worker {cause}"))
        })
    }

    async fn load_and_start(&self, job: StartJob) -> Result<Start, LoadError> {
        let is_kept = job.built.is_kept;
        let loaded = self.load(&job.slot, job.built, job.run_config).await;
        if is_kept && loaded.as_ref().is_err_and(|error| !error.is_transient) {
            self.unloadable.lock().insert(job.slot.name.clone());
        }
        start::start(loaded?, job.transfer, job.superseded).await
    }

    async fn load(
        &self,
        slot: &Arc<Slot>,
        built: BuiltPlugin,
        run_config: RunConfig,
    ) -> Result<Arc<Generation>, LoadError> {
        let (status, name) = (Arc::downgrade(&self.status), slot.name.clone());
        let on_crash = Box::new(move |reason: &str| {
            if let Some(status) = status.upgrade() {
                status.crashed(&name, reason);
            }
        });
        load::load(slot, &self.registry, built, run_config, on_crash).await
    }
}
