//! Loads and starts versions that have been built, and guards against one that ends the process.

use super::jobs::Jobs;
use crate::control::reconciler::Purpose;
use crate::dispatch::generation::Generation;
use crate::dispatch::lifecycle::load::{self, BuiltPlugin};
use crate::dispatch::lifecycle::start::{self, Start, StateTransfer, Superseded};
use crate::dispatch::lifecycle::team::{self, Failure, Member};
use crate::dispatch::slot::Slot;
use crate::model::error::LoadError;
use crate::model::run_config::{Isolation, RunConfig};
use crate::runner::worker;
use replug_watcher::text::one_line;
use std::sync::Arc;

pub(super) struct StartJob {
    pub slot: Arc<Slot>,
    pub built: BuiltPlugin,
    pub run_config: RunConfig,
    pub purpose: Purpose,
    pub transfer: StateTransfer,
    /// Somebody has asked for this very start.
    pub is_reload: bool,
    /// It takes over from a version that has failed its probation, so no state may keep it from starting.
    pub is_going_back: bool,
    pub superseded: Superseded,
}

impl StartJob {
    fn can_end_the_process(&self) -> bool {
        self.run_config.isolation == Isolation::InProcess && self.built.image.is_some()
    }

    /// Settles for less state, if it may. True if it has.
    fn give_up_state(&mut self) -> bool {
        self.transfer = match self.transfer {
            _ if !self.is_going_back => return false,
            StateTransfer::Carry => StateTransfer::FromBeforeUpdate,
            StateTransfer::FromBeforeUpdate => StateTransfer::Reset,
            StateTransfer::Reset => return false,
        };
        true
    }
}

impl Jobs {
    /// All of `jobs` succeed, or none does.
    pub(super) async fn start(&self, mut jobs: Vec<StartJob>) -> Result<Vec<Start>, Failure> {
        let mut alone = None;
        for (member, job) in jobs.iter().enumerate() {
            let failure = |error| Failure { member, error };
            // The operator may mend the config or the file at any time.
            let reviewed = job.slot.settings.review(&job.built.metadata.settings);
            reviewed.map_err(|error| failure(LoadError::transient(error.to_string())))?;
            let deaths = self
                .start_marks
                .unfinished(&job.slot.name, job.built.snapshot.revision());
            if job.can_end_the_process() && deaths > 0 {
                if alone.is_none() {
                    alone = Some(self.suspect_starting.lock().await);
                }
                self.clear_suspect(job, deaths).await.map_err(failure)?;
            }
        }
        let _permit = self.registry.environment.limiter.acquire().await;
        for_each_marked(&jobs, |job| {
            self.start_marks
                .begin(&job.slot.name, job.built.snapshot.revision())
        });
        let started = loop {
            match self.load_and_start(&jobs).await {
                Err(Failure { member, error })
                    if error.is_about_state && jobs[member].give_up_state() =>
                {
                    let cause = error
                        .message
                        .split("; to start it afresh")
                        .next()
                        .unwrap_or_default();
                    tracing::warn!(
                        "{}: its previous version goes on without the present state: {}",
                        jobs[member].slot.name,
                        one_line(cause)
                    );
                }
                started => break started,
            }
        };
        for_each_marked(&jobs, |job| {
            self.start_marks
                .end(&job.slot.name, job.built.snapshot.revision());
            if started.is_ok() && job.purpose == Purpose::Desired {
                self.start_marks.forget(&job.slot.name);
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
        let trial = async { start::try_out(self.load(job, in_a_worker).await?).await };
        let outcome = trial.await;
        outcome.map_err(|error| {
            error.reworded(|cause| format!("{SUSPICION}, and in a worker {cause}"))
        })
    }

    async fn load_and_start(&self, jobs: &[StartJob]) -> Result<Vec<Start>, Failure> {
        let mut members = Vec::new();
        for (member, job) in jobs.iter().enumerate() {
            let loaded = self.load(job, job.run_config.clone()).await;
            if job.built.is_kept && loaded.as_ref().is_err_and(|error| !error.is_transient) {
                self.unloadable.lock().insert(job.slot.name.clone());
            }
            members.push(Member {
                generation: loaded.map_err(|error| Failure { member, error })?,
                transfer: job.transfer,
                superseded: job.superseded.clone(),
            });
        }
        team::start(members).await
    }

    async fn load(
        &self,
        job: &StartJob,
        run_config: RunConfig,
    ) -> Result<Arc<Generation>, LoadError> {
        let (slot, built, superseded) =
            (&job.slot, job.built.clone(), Some(job.superseded.clone()));
        let (status, name) = (Arc::downgrade(&self.status), slot.name.clone());
        let on_crash = Box::new(move |reason: &str| {
            if let Some(status) = status.upgrade() {
                status.crashed(&name, reason);
            }
        });
        load::load(
            slot,
            &self.registry,
            built,
            run_config,
            on_crash,
            superseded,
        )
        .await
    }
}

/// Marks are files, so they are written off the runtime.
fn for_each_marked(jobs: &[StartJob], mark: impl Fn(&StartJob)) {
    for job in jobs.iter().filter(|job| job.can_end_the_process()) {
        tokio::task::block_in_place(|| mark(job));
    }
}
