//! The one loop that changes anything. It feeds the reconciler with reports and results, and
//! carries out its effects. All slow work runs in tasks that report back to its `inbox`.
//!
//! A report passes through `sources` (which source's plugin counts), `loops` (is it reloading
//! itself) and `admission` (may it load) to the reconciler. `effects` then starts the `jobs`, swaps
//! in what they give, and has `announce` tell of it.

mod admission;
mod announce;
mod building;
mod effects;
pub(crate) mod inbox;
pub(crate) mod jobs;
mod loops;
mod notes;
mod probation;
mod rules;
mod sources;
mod starting;
mod stop;
mod unread;

use super::policy::Policy;
use super::reconciler::{Input, Reconciler, StartOrder, Ticket};
use super::status::{PluginRecord, StatusStore};
use crate::dispatch::registry::Registry;
use crate::model::error::CallError;
use crate::storage::data_dir::DataDir;
use admission::{Admission, Version};
use effects::{Serving, Work};
use inbox::{Inbox, Received, Reload, SupervisorMessage};
use jobs::Jobs;
use loops::LoopGuard;
use probation::Probation;
use replug_watcher::{Name, Source};
use sources::{Candidate, Sources};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;
use tokio::task::JoinSet;

pub(crate) type OnProgress = Box<dyn Fn(Arc<PluginRecord>, usize, usize) + Send>;
pub(crate) type OnSkipped = Box<dyn Fn(&str, &str) + Send>;

#[derive(Default)]
pub(crate) struct Callbacks {
    pub on_progress: Option<OnProgress>,
    pub on_skipped: Option<OnSkipped>,
}

/// Runs the host's code, whose panic must not end the supervisor.
fn catch_panic(callback: impl FnOnce()) {
    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(callback));
}

pub(crate) struct Supervisor {
    sources: Sources,
    loops: LoopGuard,
    admission: Admission,
    reconciler: Reconciler<Version>,
    jobs: Arc<Jobs>,
    registry: Arc<Registry>,
    status: Arc<StatusStore>,
    data_dir: DataDir,
    callbacks: Callbacks,
    inbox: Inbox,
    /// Each plugin's newest source.
    candidates: BTreeMap<Name, Candidate>,
    work: HashMap<Ticket, Work>,
    serving: HashMap<Name, Serving>,
    probations: HashMap<Name, Probation>,
    /// The requests that are not answered yet.
    reloads: Vec<Reload>,
    /// Starts and retirements, which a stop waits for.
    tasks: JoinSet<()>,
    /// Each holds one task at most, which ends when the set is replaced.
    manifest_watch: JoinSet<()>,
    hold_timer: JoinSet<()>,
    probation_timer: JoinSet<()>,
}

impl Supervisor {
    pub fn new(
        sources: Vec<Box<dyn Source>>,
        policy: Policy,
        data_dir: DataDir,
        jobs: Jobs,
        callbacks: Callbacks,
        inbox: Inbox,
    ) -> Self {
        let (registry, status) = (jobs.registry.clone(), jobs.status.clone());
        Self {
            sources: Sources::new(sources),
            loops: LoopGuard::default(),
            admission: Admission::new(policy, registry.limits().max_plugins),
            reconciler: Reconciler::new(registry.environment.services.keys().cloned().collect()),
            jobs: Arc::new(jobs),
            registry,
            status,
            data_dir,
            callbacks,
            inbox,
            candidates: BTreeMap::new(),
            work: HashMap::new(),
            serving: HashMap::new(),
            probations: HashMap::new(),
            reloads: Vec::new(),
            tasks: JoinSet::new(),
            manifest_watch: JoinSet::new(),
            hold_timer: JoinSet::new(),
            probation_timer: JoinSet::new(),
        }
    }

    pub async fn run(mut self, mut messages: Received) {
        let relay = tokio::spawn(announce::relay(self.status.clone(), self.registry.clone()));
        self.resume_probations();
        self.apply_rules();
        self.schedule_unread();
        loop {
            tokio::select! {
                message = messages.recv() => match message {
                    Some(SupervisorMessage::Stop) | None => break,
                    Some(message) => self.handle(message),
                },
                Some(_) = self.tasks.join_next() => {}
            }
        }
        relay.abort();
        self.stop(messages).await;
    }

    fn handle(&mut self, message: SupervisorMessage) {
        match message {
            SupervisorMessage::Report {
                round,
                index,
                report,
            } => {
                self.sources.report(round, index, report);
                self.reconcile();
            }
            SupervisorMessage::SourcesOverdue => {
                let manifest = self.admission.policy.rules.manifest.as_ref();
                self.sources.mark_silent_as_unavailable(
                    self.data_dir.last_good(),
                    manifest,
                    &self.inbox,
                );
                self.reconcile();
            }
            SupervisorMessage::Rules(rules) => self.set_rules(*rules),
            SupervisorMessage::Manifest(manifest) => self.set_manifest(manifest),
            SupervisorMessage::Built(ticket, built) => self.built(ticket, *built),
            SupervisorMessage::Started(team, started) => self.started(team, started),
            SupervisorMessage::ProbationDue => self.review_probations(),
            SupervisorMessage::StandInFound(ticket) => self.step(Input::StandInFound(ticket)),
            SupervisorMessage::Health(name) => self.health_changed(name),
            SupervisorMessage::RetryDue(ticket) => self.step(Input::RetryDue(ticket)),
            SupervisorMessage::HoldDue => self.reconcile(),
            SupervisorMessage::UnreadDue => self.read_unread(),
            SupervisorMessage::Reload(reload) => self.reload(reload),
            SupervisorMessage::Ping(reply) => drop(reply.send(())),
            SupervisorMessage::Stop => {}
        }
    }

    /// Compares what the sources hold now with what is desired so far.
    fn reconcile(&mut self) {
        let manifest = self.admission.policy.rules.manifest.as_ref();
        let order = if manifest.is_some() {
            StartOrder::AsListed
        } else {
            StartOrder::Any
        };
        if let Some(mut candidates) = self.sources.merge(self.data_dir.last_good(), manifest) {
            self.hold_loops(&mut candidates);
            self.follow_trials(&candidates);
            let plugins = self.admission.decide(&mut candidates, &mut self.data_dir);
            let before = std::mem::replace(&mut self.candidates, candidates);
            let listed = BTreeSet::from_iter(plugins.iter().map(|plugin| &plugin.name));
            self.registry.expect_only(|name| listed.contains(name));
            self.step(Input::Listed { plugins, order });
            self.announce_candidates_since(&before);
        }
        // Afterwards, so that whoever reads a source's position finds the plugins that far on.
        self.publish_sources();
    }

    fn hold_loops(&mut self, candidates: &mut BTreeMap<Name, Candidate>) {
        let now = Instant::now();
        if let Some(due) =
            self.loops
                .filter(candidates, |name| self.reconciler.is_building(name), now)
        {
            let delay = due.saturating_duration_since(now);
            self.hold_timer = JoinSet::new();
            self.hold_timer
                .spawn(self.inbox.send_after(delay, SupervisorMessage::HoldDue));
        }
    }

    fn publish_sources(&mut self) {
        self.sources.set_notes(&notes::of_plugins(
            &self.candidates,
            &self.serving,
            &self.loops,
        ));
        self.status.set_sources(self.sources.health());
    }

    /// Says which source, if any, keeps the node from being ready.
    fn publish_unread(&mut self) {
        let serves = |name: &Name| self.serving.contains_key(name);
        let is_tried = |name: &Name| serves(name) || !self.reconciler.is_building(name);
        self.status.set_unread(
            self.sources
                .first_unread(&self.candidates, serves, is_tried),
        );
    }

    fn reload(&mut self, reload: Reload) {
        let Some(plugin) = self.status.plugin(&reload.name) else {
            let _ = reload
                .reply
                .send(Err(CallError::unknown_plugin(&reload.name)));
            return;
        };
        let mut has_changed = self.loops.release(&reload.name);
        let name = &plugin.info.name;
        for name in sources::together_with(name, &self.candidates)
            .iter()
            .chain([name])
        {
            has_changed |= self.data_dir.clear_rejection(name);
        }
        if has_changed {
            self.reconcile();
        }
        self.reloads.push(reload);
        self.step(Input::Reload(plugin.info.name.clone()));
    }

    /// Gives the reconciler one input, and does all that follows from it.
    fn step(&mut self, input: Input<Version>) {
        for effect in self.reconciler.step(input) {
            self.carry_out(effect);
        }
        self.publish_unread();
        let is_over = |reload: &mut Reload| !self.reconciler.is_building(&reload.name);
        for Reload { name, reply, .. } in self.reloads.extract_if(.., is_over) {
            let _ = reply.send(
                self.status
                    .plugin(&name)
                    .ok_or_else(|| CallError::unknown_plugin(&name)),
            );
        }
    }
}
