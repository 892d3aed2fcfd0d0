//! The one loop that changes anything. It feeds the reconciler with reports and results, and
//! carries out its effects; all slow work runs in tasks that report back here.

mod announce;
mod jobs;
mod loops;
mod notes;
mod rules;
mod sources;
mod wants;

pub(crate) use jobs::{Jobs, Observer, owner};

use crate::policy::Policy;
use crate::reconciler::{Effect, Failure, Input, Needs, Reconciler, Standing, Ticket};
use crate::registry::handover::Started;
use crate::registry::{self, Draining, Generation, Program, Registry};
use crate::store::Store;
use crate::{CallError, Manifest, Metadata, Name, Plugin, Snapshot, Source};
use loops::LoopGuard;
use replug_compiler::Reuse;
use replug_watcher::Report;
use sources::{Offer, Sources};
use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use wants::{Judge, Version};

/// A request to start a plugin again, which is answered when it serves or has failed.
pub(crate) struct Reload {
    pub name: String,
    pub reset_state: bool,
    pub reuse: Reuse,
    pub reply: oneshot::Sender<Result<Plugin, CallError>>,
}

pub(crate) enum Message {
    Report {
        round: u64,
        index: usize,
        report: Report,
    },
    Policy(Box<Policy>),
    Manifest(PathBuf, Manifest),
    /// Shows that the loop is alive.
    Ping(oneshot::Sender<()>),
    SourcesOverdue,
    Built(Ticket, Box<Result<Program, jobs::Unbuilt>>),
    Started(Ticket, Name, Result<Started, Failure>),
    RetryDue(Ticket),
    /// A plugin that is held for a reload loop may be due for another try.
    HoldDue,
    Reload(Reload),
    Stop,
}

pub(crate) type OnProgress = Box<dyn Fn(&Plugin, usize, usize) + Send>;
pub(crate) type OnSkipped = Box<dyn Fn(&str, &str) + Send>;

#[derive(Default)]
pub(crate) struct Callbacks {
    pub on_progress: Option<OnProgress>,
    pub on_skipped: Option<OnSkipped>,
}

/// Runs the host's code, whose panic must not end the supervisor.
fn guarded(callback: impl FnOnce()) {
    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(callback));
}

pub(crate) struct Supervisor {
    judge: Judge,
    manifest_watch: JoinSet<()>,
    callbacks: Callbacks,
    reconciler: Reconciler<Version>,
    registry: Arc<Registry>,
    jobs: Arc<Jobs>,
    sources: Sources,
    store: Store,
    inbox: mpsc::UnboundedSender<Message>,
    offers: BTreeMap<Name, Offer>,
    work: HashMap<Ticket, Work>,
    serving: HashMap<Name, Serving>,
    /// Starts and retirements, which a stop waits for.
    tasks: JoinSet<()>,
    /// The requests that are not answered yet.
    reloads: Vec<Reload>,
    loops: LoopGuard,
    hold_timer: JoinSet<()>,
    /// The text of the failure that is being handled.
    coloured_error: Option<String>,
}

/// What a ticket has come to so far.
struct Work {
    name: Name,
    version: Version,
    began: Instant,
    /// Its build or its rest. A start is never aborted, as `#[shutdown]` must follow `#[init]`.
    task: AbortHandle,
    program: Option<Program>,
    /// How its build differs from cargo's.
    notices: Vec<String>,
    started: Option<Started>,
}

struct Serving {
    generation: Arc<Generation>,
    snapshot: Snapshot,
    loaded_at: u64,
    took: Duration,
    notices: Vec<String>,
    /// The files in which it differs from the version before it, for the log.
    changes: Option<String>,
}

impl Supervisor {
    pub fn new(
        sources: Vec<Box<dyn Source>>,
        store: Store,
        jobs: Jobs,
        callbacks: Callbacks,
        inbox: mpsc::UnboundedSender<Message>,
    ) -> Self {
        Self {
            judge: Judge::new(Policy::default(), 0),
            manifest_watch: JoinSet::new(),
            callbacks,
            reconciler: Reconciler::new(
                jobs.registry.environment.services.keys().cloned().collect(),
            ),
            registry: jobs.registry.clone(),
            jobs: Arc::new(jobs),
            sources: Sources::new(sources),
            store,
            inbox,
            offers: BTreeMap::new(),
            work: HashMap::new(),
            serving: HashMap::new(),
            tasks: JoinSet::new(),
            reloads: Vec::new(),
            loops: LoopGuard::default(),
            hold_timer: JoinSet::new(),
            coloured_error: None,
        }
    }

    pub async fn run(mut self, policy: Policy, mut messages: mpsc::UnboundedReceiver<Message>) {
        let relay = tokio::spawn(announce::relay(self.jobs.clone()));
        self.set_policy(policy);
        loop {
            tokio::select! {
                message = messages.recv() => match message {
                    Some(Message::Stop) | None => break,
                    Some(message) => self.handle(message),
                },
                Some(_) = self.tasks.join_next() => {}
            }
        }
        relay.abort();
        self.stop(messages).await;
    }

    fn handle(&mut self, message: Message) {
        match message {
            Message::Report { round, index, report } => {
                self.sources.report(round, index, report);
                self.look();
            }
            // Which directories hold executables is fixed at the start, as all sources are.
            Message::Policy(policy) => self.set_policy(Policy {
                executables: self.judge.policy.executables.clone(),
                ..*policy
            }),
            Message::Manifest(path, manifest) => self.set_manifest(&path, manifest),
            Message::Ping(reply) => drop(reply.send(())),
            Message::SourcesOverdue => {
                self.sources.give_up_on_the_silent();
                self.look();
            }
            Message::Built(ticket, built) => {
                let Some(work) = self.work.get_mut(&ticket) else { return };
                let outcome = built.map(|mut program| {
                    work.notices = std::mem::take(&mut program.notices);
                    let Metadata { requires, provides, .. } =
                        &work.program.insert(program).metadata;
                    Needs { requires: requires.clone(), provides: provides.clone() }
                });
                let outcome = outcome.map_err(|(failure, coloured)| {
                    self.coloured_error = coloured;
                    failure
                });
                self.step(Input::Built(ticket, outcome));
                self.coloured_error = None;
            }
            Message::Started(ticket, name, started) => {
                self.loops.started(&name, Instant::now());
                self.started(ticket, started);
            }
            Message::RetryDue(ticket) => self.step(Input::RetryDue(ticket)),
            Message::HoldDue => self.look(),
            Message::Reload(reload) => self.reload(reload),
            Message::Stop => {}
        }
    }

    fn started(&mut self, ticket: Ticket, started: Result<Started, Failure>) {
        match (self.work.get_mut(&ticket), started) {
            (Some(work), started) => {
                let outcome = started.map(|started| {
                    work.started.insert(started).generation.metadata.provides.clone()
                });
                self.step(Input::Started(ticket, outcome));
            }
            (None, Ok(outdated)) => drop(self.tasks.spawn(outdated.generation.clone().shut_down())),
            (None, Err(_)) => {}
        }
    }

    fn reload(&mut self, reload: Reload) {
        let Some(plugin) = self.jobs.board.plugin(&reload.name) else {
            let _ = reload.reply.send(Err(registry::unknown(&reload.name)));
            return;
        };
        if self.loops.release(&reload.name) {
            self.look();
        }
        self.reloads.push(reload);
        self.step(Input::Reload(plugin.info.name.clone()));
    }

    fn is_building(reconciler: &Reconciler<Version>, name: &str) -> bool {
        reconciler.plugin(name).is_some_and(|plugin| plugin.standing == Standing::Building)
    }

    /// Compares what the sources hold now with what is wanted so far.
    fn look(&mut self) {
        let manifest = self.judge.policy.trust.manifest.as_ref();
        if let Some(mut offers) = self.sources.merge(self.store.last_good(), manifest) {
            let is_ordered = manifest.is_some();
            let is_building = |name: &Name| Self::is_building(&self.reconciler, name);
            if let Some(due) = self.loops.filter(&mut offers, is_building, Instant::now()) {
                let inbox = self.inbox.clone();
                self.hold_timer = JoinSet::new();
                self.hold_timer.spawn(async move {
                    tokio::time::sleep_until(due.into()).await;
                    let _ = inbox.send(Message::HoldDue);
                });
            }
            let wishes = self.judge.decide(&mut offers, &mut self.store);
            let before = std::mem::replace(&mut self.offers, offers);
            self.step(Input::Listed { wishes, is_ordered });
            self.announce_offers_since(&before);
        }
        // Afterwards, so that whoever reads a source's position finds the plugins that far on.
        self.publish_sources();
    }

    fn publish_sources(&mut self) {
        self.sources.set_notes(&notes::of_plugins(&self.offers, &self.serving, &self.loops));
        self.jobs.board.set_sources(self.sources.health());
    }

    fn step(&mut self, input: Input<Version>) {
        for effect in self.reconciler.step(input) {
            match effect {
                Effect::Build(ticket, name, version) => self.build(ticket, name, version),
                Effect::Start(ticket) => self.start(ticket),
                Effect::RetryAfter(ticket, delay) => self.rest(ticket, delay),
                Effect::Cancel(ticket) => {
                    self.work.remove(&ticket).iter().for_each(|w| w.task.abort())
                }
                Effect::Commit(ticket) => self.commit(ticket),
                Effect::Retire(name) => {
                    self.serving.remove(&name);
                    self.retire(self.registry.swap(&name, None));
                }
                Effect::Announce(name, change) => self.announce(&name, change),
                Effect::FallbackFailed(name, why) => {
                    tracing::error!(
                        "{name}: its last good version cannot be restored: {}",
                        crate::text::one_line(&why)
                    );
                }
                Effect::Tried(name, done, total) => self.tried(&name, done, total),
                Effect::Settled => self.jobs.board.settle(),
            }
        }
        let is_over = |reload: &mut Reload| !Self::is_building(&self.reconciler, &reload.name);
        for Reload { name, reply, .. } in self.reloads.extract_if(.., is_over) {
            let _ =
                reply.send(self.jobs.board.plugin(&name).ok_or_else(|| registry::unknown(&name)));
        }
    }

    fn build(&mut self, ticket: Ticket, name: Name, version: Version) {
        let (jobs, inbox) = (self.jobs.clone(), self.inbox.clone());
        let (built_name, sourced) = (name.clone(), version.sourced.clone());
        let asks_for_rebuild =
            |reload: &Reload| reload.reuse == Reuse::Nothing && reload.name == *name;
        let reuse =
            if self.reloads.iter().any(asks_for_rebuild) { Reuse::Nothing } else { Reuse::Cache };
        let profile = version.placement.profile;
        let task = tokio::spawn(async move {
            let built = jobs.build(&built_name, &sourced, profile, reuse).await;
            let _ = inbox.send(Message::Built(ticket, Box::new(built)));
        });
        let work = Work {
            name,
            version,
            began: Instant::now(),
            task: task.abort_handle(),
            program: None,
            notices: Vec::new(),
            started: None,
        };
        self.work.insert(ticket, work);
    }

    fn start(&mut self, ticket: Ticket) {
        let work = self.work.get_mut(&ticket).expect("only live tickets are started");
        let program = work.program.take().expect("a start follows a build");
        let (jobs, inbox) = (self.jobs.clone(), self.inbox.clone());
        let (slot, placement) = (self.registry.list(&work.name), work.version.placement.clone());
        let name = work.name.clone();
        let reset_state =
            self.reloads.iter().any(|reload| reload.reset_state && reload.name == *name);
        let probe = self.loops.starting(&name);
        self.tasks.spawn(async move {
            let started = jobs.start(&slot, program, placement, reset_state).await;
            if let Some(probe) = probe {
                tokio::time::sleep(probe).await;
            }
            let _ = inbox.send(Message::Started(ticket, name, started));
        });
    }

    fn rest(&mut self, ticket: Ticket, delay: Duration) {
        let inbox = self.inbox.clone();
        let task = tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            let _ = inbox.send(Message::RetryDue(ticket));
        });
        self.work.entry(ticket).and_modify(|work| work.task = task.abort_handle());
    }

    fn commit(&mut self, ticket: Ticket) {
        let work = self.work.remove(&ticket).expect("only live tickets are committed");
        let generation =
            work.started.as_ref().expect("a commit follows a start").generation.clone();
        self.retire(self.registry.swap(&work.name, Some(generation.clone())));
        let snapshot = work.version.sourced.snapshot.clone();
        let before = self.serving.get(&work.name);
        let had_notices = before.is_some_and(|before| !before.notices.is_empty());
        let changes = before.and_then(|before| notes::changes(&before.snapshot, &snapshot));
        let serving = Serving {
            generation,
            snapshot,
            changes,
            notices: work.notices,
            loaded_at: crate::info::now_ms(),
            took: work.began.elapsed(),
        };
        self.store.set(&work.name, work.version.sourced);
        self.jobs.board.metrics.reloads.lock().add(serving.took);
        let has_news = had_notices || !serving.notices.is_empty();
        self.serving.insert(work.name, serving);
        if has_news {
            self.publish_sources();
        }
    }

    fn retire(&mut self, retired: Option<Draining>) {
        if let Some(retired) = retired {
            self.tasks.spawn(retired.finish());
        }
    }

    /// Ends all work, then drains and shuts down the plugins in the reverse of their start order.
    async fn stop(mut self, mut messages: mpsc::UnboundedReceiver<Message>) {
        self.sources.stop();
        self.manifest_watch.abort_all();
        self.work.drain().for_each(|(_, work)| work.task.abort());
        self.reloads.clear();
        let limits = self.registry.environment.limits;
        let patience = self.registry.longest_call() + limits.hook_timeout;
        let under_way = async {
            loop {
                // A start that has just ended may be holding calls for its hand-over.
                while let Ok(message) = messages.try_recv() {
                    if matches!(message, Message::Started(..)) {
                        self.handle(message);
                    }
                }
                if self.tasks.join_next().await.is_none() {
                    break;
                }
            }
        };
        let _ = tokio::time::timeout(patience, under_way).await;
        self.serving.clear();
        let order = self.reconciler.stopping_order();
        // What is queued is delivered while every plugin that its handlers may call still serves.
        if tokio::time::timeout(limits.hook_timeout, self.registry.flush()).await.is_err() {
            tracing::warn!(
                "some events are dropped: their subscribers did not take them in {:?}",
                limits.hook_timeout
            );
        }
        for name in order {
            if let Some(retired) = self.registry.swap(&name, None)
                && tokio::time::timeout(patience, retired.finish()).await.is_err()
            {
                tracing::warn!("{name} is left running: its calls did not finish in {patience:?}");
            }
        }
        self.registry.close();
    }
}
