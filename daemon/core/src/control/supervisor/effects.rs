//! Carries out what the reconciler decides, and gives it the results.

use super::admission::Version;
use super::inbox::{Reload, SupervisorMessage};
use super::{Supervisor, notes};
use crate::control::reconciler::order::Needs;
use crate::control::reconciler::{Effect, Input, Ticket};
use crate::dispatch::gate::Draining;
use crate::dispatch::generation::Generation;
use crate::dispatch::handover::{Started, StateTransfer};
use crate::dispatch::load::BuiltPlugin;
use crate::model::error::LoadError;
use crate::model::time::now_ms;
use replug_compiler::Reuse;
use replug_watcher::text::one_line;
use replug_watcher::{Name, Snapshot};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::AbortHandle;

/// What a ticket has come to so far.
pub(super) struct Work {
    name: Name,
    version: Version,
    began: Instant,
    /// Its build, or its back-off. A start is never aborted, as `#[shutdown]` must follow `#[init]`.
    pub task: AbortHandle,
    built: Option<BuiltPlugin>,
    notices: Vec<String>,
    started: Option<Started>,
}

/// The version of a plugin that serves.
pub(super) struct Serving {
    pub generation: Arc<Generation>,
    pub snapshot: Snapshot,
    pub loaded_at: u64,
    /// From noticing its source until it served.
    pub took: Duration,
    /// How its build differs from cargo's.
    pub notices: Vec<String>,
    /// The files in which it differs from the version before it, for the log.
    pub changes: Option<String>,
}

impl Supervisor {
    pub(super) fn carry_out(&mut self, effect: Effect<Version>) {
        match effect {
            Effect::Build(ticket, name, version) => self.build(ticket, name, version),
            Effect::Start(ticket) => self.start(ticket),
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
            Effect::Tried { name, nth, total } => self.tried(&name, nth, total),
            Effect::FirstScanDone => self.status.finish_first_scan(),
        }
    }

    fn build(&mut self, ticket: Ticket, name: Name, version: Version) {
        let is_rebuild = self
            .reloads_of(&name)
            .any(|reload| reload.reuse == Reuse::Nothing);
        let reuse = if is_rebuild {
            Reuse::Nothing
        } else {
            Reuse::Cache
        };
        let (jobs, inbox) = (self.jobs.clone(), self.inbox.clone());
        let (own_name, sourced, profile) = (
            name.clone(),
            version.sourced.clone(),
            version.run_config.profile,
        );
        let task = tokio::spawn(async move {
            let built = jobs.build(&own_name, &sourced, profile, reuse).await;
            inbox.send(SupervisorMessage::Built(ticket, Box::new(built)));
        });
        let work = Work {
            name,
            version,
            began: Instant::now(),
            task: task.abort_handle(),
            built: None,
            notices: Vec::new(),
            started: None,
        };
        self.work.insert(ticket, work);
    }

    pub(super) fn built(&mut self, ticket: Ticket, built: Result<BuiltPlugin, LoadError>) {
        let Some(work) = self.work.get_mut(&ticket) else {
            return;
        };
        let outcome = match built {
            Ok(mut built) => {
                let (requires, provides) = (
                    built.metadata.requires.clone(),
                    built.metadata.provides.clone(),
                );
                work.notices = std::mem::take(&mut built.notices);
                work.built = Some(built);
                Ok(Needs { requires, provides })
            }
            Err(error) => Err(error),
        };
        self.step(Input::Built(ticket, outcome));
    }

    fn start(&mut self, ticket: Ticket) {
        let work = self
            .work
            .get_mut(&ticket)
            .expect("only live tickets are started");
        let built = work.built.take().expect("a start follows a build");
        let (name, run_config) = (work.name.clone(), work.version.run_config.clone());
        let is_reset = self
            .reloads_of(&name)
            .any(|reload| reload.transfer == StateTransfer::Reset);
        let transfer = if is_reset {
            StateTransfer::Reset
        } else {
            StateTransfer::Carry
        };
        let (jobs, inbox, slot) = (
            self.jobs.clone(),
            self.inbox.clone(),
            self.registry.slot(&name),
        );
        let probe = self.loops.starting(&name);
        self.tasks.spawn(async move {
            let started = jobs.start(&slot, built, run_config, transfer).await;
            if let Some(probe) = probe {
                tokio::time::sleep(probe).await;
            }
            inbox.send(SupervisorMessage::Started(ticket, name, started));
        });
    }

    pub(super) fn started(
        &mut self,
        ticket: Ticket,
        name: &Name,
        started: Result<Started, LoadError>,
    ) {
        self.loops.started(name, Instant::now());
        match (self.work.get_mut(&ticket), started) {
            (Some(work), Ok(started)) => {
                let provides = started.generation.metadata.provides.clone();
                work.started = Some(started);
                self.step(Input::Started(ticket, Ok(provides)));
            }
            (Some(_), Err(error)) => self.step(Input::Started(ticket, Err(error))),
            // A newer source has come meanwhile.
            (None, Ok(outdated)) => drop(self.tasks.spawn(outdated.generation.clone().shut_down())),
            (None, Err(_)) => {}
        }
    }

    fn commit(&mut self, ticket: Ticket) {
        let work = self
            .work
            .remove(&ticket)
            .expect("only live tickets are committed");
        let generation = work
            .started
            .as_ref()
            .expect("a commit follows a start")
            .generation
            .clone();
        self.retire(self.registry.swap(&work.name, Some(generation.clone())));
        let (snapshot, took) = (work.version.sourced.snapshot.clone(), work.began.elapsed());
        let before = self.serving.get(&work.name);
        let changes = before.and_then(|before| notes::changes(&before.snapshot, &snapshot));
        let have_notes_changed = before.map_or(&[][..], |before| &before.notices) != work.notices;
        self.data_dir
            .set_last_good(&work.name, work.version.sourced);
        self.jobs.recorder.record_reload(took);
        let serving = Serving {
            generation,
            snapshot,
            loaded_at: now_ms(),
            took,
            notices: work.notices,
            changes,
        };
        self.serving.insert(work.name, serving);
        if have_notes_changed {
            self.publish_sources();
        }
    }

    fn retire(&mut self, retired: Option<Draining>) {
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
