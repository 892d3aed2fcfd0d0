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
use crate::dispatch::slot::Retired;
use crate::model::error::LoadError;
use crate::model::time::now_ms;
use crate::runner::memory;
use crate::runner::native::image::Image;
use replug_compiler::Reuse;
use replug_watcher::text::one_line;
use replug_watcher::{Kind, Name, Snapshot};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinHandle, JoinSet};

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
    /// What is to be kept in the data directory if it serves.
    library: Option<Arc<Image>>,
    notices: Vec<String>,
    started: Option<Start>,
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
    /// Ends when this is dropped.
    _monitor: JoinSet<()>,
}

impl Supervisor {
    pub(super) fn carry_out(&mut self, effect: Effect<Version>) {
        match effect {
            Effect::Build(ticket, name, version, purpose) => {
                self.build(ticket, name, version, purpose)
            }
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
            profile: version.run_config.profile,
            reuse,
            kept,
        };
        let build = self
            .jobs
            .build_runtime
            .spawn(async move { jobs.build(job).await });
        let task = build.abort_handle();
        tokio::spawn(async move {
            inbox.send(SupervisorMessage::Built(
                ticket,
                Box::new(outcome_of(build).await),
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
            library: None,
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
                let needs = Needs {
                    requires: built.metadata.requires.clone(),
                    provides: built.metadata.provides.clone(),
                };
                let is_stand_in = built.is_kept;
                // A prebuilt plugin's source is its library.
                if !built.is_kept && built.snapshot.kind() != Kind::Prebuilt {
                    work.library = built.image.clone();
                }
                work.notices = std::mem::take(&mut built.notices);
                work.built = Some(built);
                Ok(Built { needs, is_stand_in })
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
        let name = work.name.clone();
        let mut job = StartJob {
            slot: self.registry.slot(&name),
            built: work.built.take().expect("a start follows a build"),
            run_config: work.version.run_config.clone(),
            purpose: work.purpose,
            transfer: StateTransfer::Carry,
            is_reload: false,
            superseded: work.is_wanted.subscribe(),
        };
        // A reload is of the newest source. It must not reset the state of a last good version.
        if job.purpose == Purpose::Desired {
            for reload in self.reloads_of(&name) {
                job.is_reload = true;
                if reload.transfer == StateTransfer::Reset {
                    job.transfer = StateTransfer::Reset;
                }
            }
        }
        let (jobs, inbox) = (self.jobs.clone(), self.inbox.clone());
        let probe = self.loops.starting(&name);
        self.tasks.spawn(async move {
            let started = outcome_of(tokio::spawn(async move { jobs.start(job).await })).await;
            if let Some(probe) = probe {
                tokio::time::sleep(probe).await;
            }
            inbox.send(SupervisorMessage::Started(ticket, name, Box::new(started)));
        });
    }

    pub(super) fn started(
        &mut self,
        ticket: Ticket,
        name: &Name,
        started: Result<Start, LoadError>,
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
            (None, Ok(outdated)) => drop(self.tasks.spawn(outdated.abandon())),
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
        if let Some(Ok(library)) = work.library.map(|image| image.bytes()) {
            self.data_dir
                .keep_library(&work.name, snapshot.revision(), library);
        }
        self.jobs.recorder.record_reload(took);
        let (inbox, name, mut watching) = (self.inbox.clone(), work.name.clone(), JoinSet::new());
        watching.spawn(monitor::monitor(generation.clone(), move || {
            inbox.send(SupervisorMessage::Health(name.clone()))
        }));
        let serving = Serving {
            generation,
            snapshot,
            loaded_at: now_ms(),
            took,
            notices: work.notices,
            changes,
            _monitor: watching,
        };
        self.serving.insert(work.name, serving);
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
async fn outcome_of<T>(task: JoinHandle<Result<T, LoadError>>) -> Result<T, LoadError> {
    task.await.unwrap_or_else(|error| {
        Err(LoadError::transient(format!(
            "replug's own work on it failed: {error}"
        )))
    })
}
