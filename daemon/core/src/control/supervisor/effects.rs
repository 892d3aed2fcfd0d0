//! Carries out what the reconciler decides, and gives it the results.

use super::admission::Version;
use super::building::{BuildJob, KeptLibrary};
use super::inbox::{Reload, SupervisorMessage};
use super::starting::StartJob;
use super::{Supervisor, notes};
use crate::control::reconciler::order::Needs;
use crate::control::reconciler::{Built, Effect, Input, Purpose, Ticket};
use crate::dispatch::generation::Generation;
use crate::dispatch::lifecycle::load::BuiltPlugin;
use crate::dispatch::lifecycle::monitor;
use crate::dispatch::lifecycle::start::{Start, StateTransfer};
use crate::dispatch::lifecycle::team::{self, Failure};
use crate::dispatch::slot::Retired;
use crate::model::error::LoadError;
use crate::model::time::now_ms;
use crate::runner::memory;
use replug_compiler::Reuse;
use replug_watcher::Name;
use replug_watcher::text::one_line;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinError, JoinSet};

/// What a ticket has come to so far.
pub(super) struct Work {
    name: Name,
    version: Version,
    purpose: Purpose,
    began: Instant,
    /// Its build, or its back-off.
    pub task: AbortHandle,
    /// A start is not aborted, as `#[shutdown]` must follow `#[init]`. Dropping this tells it to end.
    is_wanted: watch::Sender<()>,
    built: Option<BuiltPlugin>,
    started: Option<Start>,
}

/// The version of a plugin that serves.
pub(super) struct Serving {
    pub generation: Arc<Generation>,
    pub built: BuiltPlugin,
    pub loaded_at: u64,
    /// From noticing its source until it served.
    pub took: Duration,
    /// The files in which it differs from the version before it, for the log.
    pub changes: Option<String>,
    /// Ends when this is dropped.
    _monitor: JoinSet<()>,
}

impl Supervisor {
    pub(super) fn carry_out(&mut self, effect: Effect<Version>) {
        match effect {
            Effect::Build(ticket, name, version, purpose) => {
                self.build(ticket, name, version, purpose)
            }
            Effect::Start(team) => self.start(&team),
            Effect::RetryAfter(ticket, delay) => {
                if let Some(work) = self.work.get_mut(&ticket) {
                    let backoff = self
                        .inbox
                        .send_after(delay, SupervisorMessage::RetryDue(ticket));
                    work.task = tokio::spawn(backoff).abort_handle();
                }
            }
            Effect::Cancel(ticket) => {
                if let Some(work) = self.work.remove(&ticket) {
                    work.task.abort();
                }
            }
            Effect::Commit(ticket) => self.commit(ticket),
            Effect::Retire(name) => {
                self.serving.remove(&name);
                self.retire(self.registry.swap(&name, None));
            }
            Effect::Announce(name, change) => self.announce(&name, change),
            Effect::FallbackFailed(name, error) => {
                tracing::error!(
                    "{name}: its last good version cannot be restored: {}",
                    one_line(&error.message)
                );
            }
            Effect::Tried { name, nth, total } => {
                self.registry.expect_only(|other| *other != name);
                self.tried(&name, nth, total);
            }
            Effect::FirstScanDone => {
                self.publish_unread();
                self.status.finish_first_scan();
                tokio::task::spawn_blocking(memory::trim);
            }
        }
    }

    fn build(&mut self, ticket: Ticket, name: Name, version: Version, purpose: Purpose) {
        let is_rebuild = self
            .reloads_of(&name)
            .any(|reload| reload.reuse == Reuse::Nothing);
        let reuse = if is_rebuild {
            Reuse::Nothing
        } else {
            Reuse::Cache
        };
        let (jobs, inbox) = (self.jobs.clone(), self.inbox.clone());
        let kept = match purpose {
            _ if self.serving.contains_key(&name) => KeptLibrary::Ignore,
            Purpose::Fallback => KeptLibrary::Use,
            Purpose::Desired => {
                let inbox = inbox.clone();
                KeptLibrary::Report(Box::new(move || {
                    inbox.send(SupervisorMessage::StandInFound(ticket))
                }))
            }
        };
        let job = BuildJob {
            name: name.clone(),
            sourced: version.sourced.clone(),
            run_config: version.run_config.clone(),
            reuse,
            kept,
        };
        let kept_ready = self.kept_ready(&name, version.sourced.snapshot.revision());
        let build = self.jobs.build_runtime.spawn(async move {
            match kept_ready {
                Some(built) => Ok(built),
                None => jobs.build(job).await,
            }
        });
        let task = build.abort_handle();
        tokio::spawn(async move {
            inbox.send(SupervisorMessage::Built(
                ticket,
                Box::new(build.await.unwrap_or_else(|error| Err(panicked(&error)))),
            ));
        });
        let work = Work {
            name,
            version,
            purpose,
            began: Instant::now(),
            task,
            is_wanted: watch::Sender::default(),
            built: None,
            started: None,
        };
        self.work.insert(ticket, work);
    }

    pub(super) fn built(&mut self, ticket: Ticket, built: Result<BuiltPlugin, LoadError>) {
        let Some(work) = self.work.get_mut(&ticket) else {
            return;
        };
        let outcome = match built {
            Ok(built) => {
                let needs = Needs {
                    requires: built.metadata.requires.clone(),
                    provides: built.metadata.provides.clone(),
                };
                let is_stand_in = built.is_kept;
                work.built = Some(built);
                Ok(Built { needs, is_stand_in })
            }
            Err(error) => Err(error),
        };
        self.step(Input::Built(ticket, outcome));
    }

    fn start(&mut self, tickets: &[Ticket]) {
        let start_jobs = Vec::from_iter(tickets.iter().map(|ticket| self.start_job(*ticket)));
        let team = Vec::from_iter(
            tickets
                .iter()
                .map(|ticket| (*ticket, self.work[ticket].name.clone())),
        );
        let probe = team
            .iter()
            .filter_map(|(_, name)| self.loops.starting(name))
            .max();
        let (jobs, inbox) = (self.jobs.clone(), self.inbox.clone());
        self.tasks.spawn(async move {
            let started = tokio::spawn(async move { jobs.start(start_jobs).await }).await;
            let started = started.unwrap_or_else(|error| {
                Err(Failure {
                    member: 0,
                    error: panicked(&error),
                })
            });
            if let Some(probe) = probe {
                tokio::time::sleep(probe).await;
            }
            inbox.send(SupervisorMessage::Started(team, started));
        });
    }

    fn start_job(&self, ticket: Ticket) -> StartJob {
        let work = &self.work[&ticket];
        let built = work.built.clone().expect("a start follows a build");
        // A reload is of the newest source. It must not reset the state of a last good version.
        let reloads = || {
            self.reloads_of(&work.name)
                .filter(|_| work.purpose == Purpose::Desired)
        };
        let is_reset = reloads().any(|reload| reload.transfer == StateTransfer::Reset);
        // After a canary's restart, the candidate may be about to serve again, and needs its state.
        let is_candidate =
            |other: &Work| other.name == work.name && other.purpose == Purpose::Desired;
        let is_stopgap = work.purpose == Purpose::Fallback
            && !self.serving.contains_key(&work.name)
            && self.work.values().any(is_candidate);
        StartJob {
            slot: self.registry.slot(&work.name),
            run_config: work.version.run_config.clone(),
            purpose: work.purpose,
            transfer: if is_reset {
                StateTransfer::Reset
            } else {
                StateTransfer::Carry
            },
            is_reload: reloads().next().is_some(),
            is_going_back: self.is_going_back_to(&work.name, built.snapshot.revision())
                && !is_stopgap,
            superseded: work.is_wanted.subscribe(),
            built,
        }
    }

    pub(super) fn started(
        &mut self,
        team: Vec<(Ticket, Name)>,
        started: Result<Vec<Start>, Failure>,
    ) {
        for (_, name) in &team {
            self.loops.started(name, Instant::now());
        }
        match started {
            Ok(starts)
                if team
                    .iter()
                    .all(|(ticket, _)| self.work.contains_key(ticket)) =>
            {
                // The others' calls wait for their own swaps. One that is new has no calls to hold.
                let mut members = Vec::from_iter(team.into_iter().zip(starts));
                members.sort_by_key(|((_, name), _)| self.serving.contains_key(name));
                for ((ticket, _), start) in members {
                    let provides = start.generation.metadata.provides.clone();
                    if let Some(work) = self.work.get_mut(&ticket) {
                        work.started = Some(start);
                        self.step(Input::Started(ticket, Ok(provides)));
                    }
                }
                return;
            }
            // A newer source has come meanwhile.
            Ok(outdated) => drop(self.tasks.spawn(team::abandon(outdated))),
            Err(Failure { member, error }) => {
                if self.work.contains_key(&team[member].0) {
                    self.step(Input::Started(team[member].0, Err(error)));
                }
            }
        }
        for (ticket, _) in team {
            if self.work.contains_key(&ticket) {
                self.step(Input::NotStarted(ticket));
            }
        }
    }

    fn commit(&mut self, ticket: Ticket) {
        let work = self
            .work
            .remove(&ticket)
            .expect("only live tickets are committed");
        let (Some(start), Some(built)) = (work.started, work.built) else {
            unreachable!("a commit follows a build and a start");
        };
        let (name, generation, took) = (work.name, start.generation.clone(), work.began.elapsed());
        let before = self.serving.remove(&name);
        // First, as the new version could end the process with its very first call.
        self.record_version(&name, work.version.sourced, &built, &start, before.as_ref());
        self.retire(self.registry.swap(&name, Some(generation.clone())));
        drop(start);
        self.jobs.recorder.record_reload(took);
        let before = before.map(|before| before.built);
        let have_notes_changed =
            before.as_ref().map_or(&[][..], |before| &before.notices) != built.notices;
        let (inbox, own_name, mut watching) = (self.inbox.clone(), name.clone(), JoinSet::new());
        watching.spawn(monitor::monitor(generation.clone(), move || {
            inbox.send(SupervisorMessage::Health(own_name.clone()))
        }));
        let serving = Serving {
            generation,
            loaded_at: now_ms(),
            took,
            changes: before.and_then(|before| notes::changes(&before.snapshot, &built.snapshot)),
            built,
            _monitor: watching,
        };
        self.serving.insert(name, serving);
        if have_notes_changed {
            self.publish_sources();
        }
    }

    fn retire(&mut self, retired: Option<Retired>) {
        if let Some(retired) = retired {
            self.tasks.spawn(retired.finish());
        }
    }

    fn reloads_of(&self, name: &str) -> impl Iterator<Item = &Reload> {
        self.reloads
            .iter()
            .filter(move |reload| reload.name == name)
    }
}

/// A task that panics, as in the host's observer, fails its version rather than leave it building.
fn panicked(error: &JoinError) -> LoadError {
    LoadError::transient(format!("replug's own work on it failed: {error}"))
}
