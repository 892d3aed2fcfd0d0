//! Loads and starts versions that have been built, with a mark on disk for each that may end the process.

use crate::control::machine::messages::{StartFailure, StartJob, StartPhase};
use crate::control::status::StatusStore;
use crate::dispatch::generation::phases::Loaded;
use crate::dispatch::lifecycle::load;
use crate::dispatch::lifecycle::start::{self, Newcomer, Started};
use crate::dispatch::lifecycle::team::Failure;
use crate::dispatch::registry::Registry;
use crate::dispatch::slot::Slot;
use crate::model::error::LoadError;
use crate::model::run_config::{Isolation, RunConfig};
use crate::runner::worker;
use crate::storage::disk::RealDisk;
use crate::storage::records::{Record, Risk};
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// A job, with the slot that it is for.
pub(super) struct Placed {
    pub job: StartJob,
    pub slot: Arc<Slot>,
    /// A start is not aborted, as `#[shutdown]` must follow `#[init]`. This tells it to end.
    pub superseded: CancellationToken,
}

pub(super) struct Starts {
    registry: Arc<Registry>,
    status: Arc<StatusStore>,
    /// Held while a version starts that may have ended the process, so that only the guilty one is blamed.
    suspect_starting: tokio::sync::Mutex<()>,
}

impl Starts {
    pub fn new(registry: Arc<Registry>, status: Arc<StatusStore>) -> Self {
        Self {
            registry,
            status,
            suspect_starting: tokio::sync::Mutex::default(),
        }
    }

    /// All of the `team` succeed, or none does.
    pub async fn start(
        self: Arc<Self>,
        team: Vec<Placed>,
        linger: Duration,
    ) -> Result<Vec<Started>, StartFailure> {
        let mut alone = None;
        for (member, placed) in team.iter().enumerate() {
            let failure = |error| StartFailure {
                member,
                phase: StartPhase::Preparing,
                error,
            };
            // The operator may mend the config or the file at any time.
            let reviewed = placed
                .slot
                .resources()
                .settings
                .review(&placed.job.built.metadata.settings);
            reviewed.map_err(|error| failure(LoadError::transient(error)))?;
            if placed.job.ended_runs > Some(0) {
                if alone.is_none() {
                    alone = Some(self.suspect_starting.lock().await);
                }
                self.try_in_a_worker(placed).await.map_err(failure)?;
            }
        }
        let _permit = self.registry.environment.limiter.acquire().await;
        self.write_marks(&team, |ended_runs| Some(ended_runs.saturating_add(1)));
        let started = self.load_and_start(&team, linger).await;
        self.write_marks(&team, |_| None);
        started
    }

    /// For a version that was starting when the last run ended, where the program can start a worker.
    async fn try_in_a_worker(&self, placed: &Placed) -> Result<(), LoadError> {
        const SUSPICION: &str = "replug ended while this version was starting in-process";
        tracing::warn!("{}: {SUSPICION}", placed.job.ticket.name);
        if !worker::is_available() {
            return Ok(());
        }
        let in_a_worker = RunConfig {
            isolation: Isolation::Process,
            ..placed.job.run_config.clone()
        };
        let tried =
            async { start::try_out(self.load(placed, in_a_worker).await?, &placed.slot).await };
        tried.await.map_err(|error| {
            error.reworded(|cause| format!("{SUSPICION}, and in a worker {cause}"))
        })
    }

    async fn load_and_start(
        &self,
        team: &[Placed],
        linger: Duration,
    ) -> Result<Vec<Started>, StartFailure> {
        let mut newcomers = Vec::new();
        for (member, placed) in team.iter().enumerate() {
            let loaded = self.load(placed, placed.job.run_config.clone()).await;
            newcomers.push(Newcomer {
                slot: placed.slot.clone(),
                loaded: loaded.map_err(|error| StartFailure {
                    member,
                    phase: StartPhase::Loading,
                    error,
                })?,
                transfer: placed.job.transfer,
                superseded: placed.superseded.clone(),
            });
        }
        let started = start::start(newcomers, linger, self.registry.clone()).await;
        started.map_err(|Failure { member, error }| StartFailure {
            member,
            phase: StartPhase::Initialising,
            error,
        })
    }

    async fn load(&self, placed: &Placed, run_config: RunConfig) -> Result<Loaded, LoadError> {
        let (status, name) = (Arc::downgrade(&self.status), placed.job.ticket.name.clone());
        let on_crash = Box::new(move |reason: &str| {
            if let Some(status) = status.upgrade() {
                status.crashed(&name, reason);
            }
        });
        let (built, superseded) = (placed.job.built.clone(), placed.superseded.clone());
        load::load(
            &placed.slot,
            &self.registry,
            built,
            run_config,
            on_crash,
            superseded,
        )
        .await
    }

    /// A mark that cannot be written or removed is no reason not to start.
    fn write_marks(&self, team: &[Placed], count: fn(u32) -> Option<u32>) {
        let Some(data_dir) = &self.registry.environment.data_dir else {
            return;
        };
        for Placed { job, .. } in team {
            if let Some(ended_runs) = job.ended_runs {
                let mark = Record::Mark(
                    Risk::Starting,
                    job.built.snapshot.revision(),
                    count(ended_runs),
                );
                let _ = tokio::task::block_in_place(|| {
                    mark.write(&RealDisk(data_dir.clone()), &job.ticket.name)
                });
            }
        }
    }
}
