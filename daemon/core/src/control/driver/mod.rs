//! The one loop that changes anything. It gives the machine what has happened and carries out its
//! effects, and decides nothing itself. All slow work runs in tasks that report back to its `inbox`.

pub(crate) mod announce;
pub(crate) mod building;
pub(crate) mod inbox;
mod starting;
pub(crate) mod watching;

use super::machine::messages::{
    Effect, Input, Now, Readied, StartFailure, StartJob, StartPhase, Ticket,
};
use super::machine::plugin::Plugin;
use super::machine::{Machine, Setup};
use super::policy::{Policy, Rules};
use super::status::StatusStore;
use crate::dispatch::generation::Generation;
use crate::dispatch::lifecycle::monitor;
use crate::dispatch::lifecycle::start::{self, Started};
use crate::dispatch::registry::Registry;
use crate::dispatch::slot::Retired;
use crate::model::error::CallError;
use crate::model::info::Status;
use crate::model::time::{FOREVER, now_ms};
use crate::runner::{memory, worker};
use crate::storage::data_dir::DataDir;
use crate::storage::records::{self, Record, Records};
use announce::{Announcer, Callbacks};
use building::Builds;
use inbox::{DriverMessage, Inbox, Received, Reply};
use replug_watcher::Name;
use replug_watcher::text::one_line;
use starting::{Placed, Starts};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tokio::time::{sleep_until, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;
use tracing::Level;
use watching::Watching;

/// What a driver is made of.
pub(crate) struct Parts {
    pub policy: Policy,
    pub records: Records,
    pub data_dir: Option<DataDir>,
    pub watching: Watching,
    pub builds: Builds,
    pub callbacks: Callbacks,
    pub registry: Arc<Registry>,
    pub status: Arc<StatusStore>,
}

struct Driver {
    machine: Machine,
    data_dir: Option<DataDir>,
    watching: Watching,
    builds: Arc<Builds>,
    starts: Arc<Starts>,
    announcer: Announcer,
    registry: Arc<Registry>,
    status: Arc<StatusStore>,
    inbox: Inbox,
    /// Dropping one ends that ticket's build or start.
    work: BTreeMap<Ticket, DropGuard>,
    /// The team that the machine is being told of, until it commits them.
    started: BTreeMap<Ticket, Started>,
    /// One for each generation that serves.
    monitors: HashMap<Name, AbortOnDropHandle<()>>,
    /// The requests to reload that are not answered yet.
    replies: Vec<(Name, Reply)>,
    /// Starts and retirements, which a stop waits for.
    tasks: JoinSet<()>,
}

/// Runs until it is told to stop, and all has been shut down.
pub(crate) async fn run(parts: Parts, mut messages: Received) {
    let relay = tokio::spawn(announce::relay(
        parts.status.clone(),
        parts.registry.clone(),
    ));
    let rules = parts.policy.rules.clone();
    let mut driver = Driver::new(parts);
    driver.set_rules(rules);
    loop {
        // The machine has every wait in its records, so the earliest is the only timer.
        let deadline = driver
            .machine
            .deadline()
            .unwrap_or_else(|| Instant::now() + FOREVER);
        tokio::select! {
            message = messages.recv() => match message {
                Some(DriverMessage::Stop) | None => break,
                Some(message) => driver.handle(message),
            },
            () = sleep_until(deadline.into()) => driver.step(Input::Tick),
            Some(_) = driver.tasks.join_next() => {}
        }
    }
    relay.abort();
    driver.stop(messages).await;
}

impl Driver {
    fn new(
        Parts {
            policy,
            records,
            data_dir,
            watching,
            builds,
            callbacks,
            registry,
            status,
        }: Parts,
    ) -> Self {
        let setup = Setup {
            policy,
            limits: *registry.limits(),
            sources: watching.source_ids(),
            services: registry.environment.services.keys().cloned().collect(),
            has_workers: worker::is_available(),
        };
        Self {
            machine: Machine::new(setup, records, now()),
            data_dir,
            watching,
            starts: Arc::new(Starts::new(registry.clone(), status.clone())),
            announcer: Announcer {
                status: status.clone(),
                callbacks,
                observer: builds.observer.clone(),
            },
            inbox: builds.inbox.clone(),
            builds: Arc::new(builds),
            registry,
            status,
            work: BTreeMap::new(),
            started: BTreeMap::new(),
            monitors: HashMap::new(),
            replies: Vec::new(),
            tasks: JoinSet::new(),
        }
    }

    fn handle(&mut self, message: DriverMessage) {
        match message {
            DriverMessage::Input(input) => self.step(input),
            DriverMessage::Rules(rules) => self.set_rules(*rules),
            DriverMessage::Manifest(manifest) => {
                if let Some(rules) = self.watching.rules_with(manifest) {
                    self.set_rules(rules);
                }
            }
            DriverMessage::Started(team, outcome) => self.started(team, outcome),
            DriverMessage::Vitals(name) => self.report_vitals(&name),
            DriverMessage::Reload(name, reload, reply) => match self.status.plugin(&name) {
                Some(plugin) => {
                    self.replies.push((plugin.info.name.clone(), reply));
                    self.step(Input::Reload(plugin.info.name.clone(), reload));
                }
                None => drop(reply.send(Err(CallError::unknown_plugin(&name)))),
            },
            DriverMessage::Ping(reply) => drop(reply.send(())),
            DriverMessage::Stop => {}
        }
    }

    /// Gives the machine one input, and does all that follows from it.
    fn step(&mut self, input: Input) {
        for effect in self.machine.step(now(), input) {
            self.carry_out(effect);
        }
        self.status.set_unread(self.machine.unread_source());
        let is_over = |(name, _): &mut (Name, Reply)| {
            !self.machine.plugin(name).is_some_and(Plugin::is_building)
        };
        for (name, reply) in self.replies.extract_if(.., is_over) {
            let _ = reply.send(
                self.status
                    .plugin(&name)
                    .ok_or_else(|| CallError::unknown_plugin(&name)),
            );
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Watch { round, folders } => {
                let stable = self.machine.stable_versions();
                self.watching
                    .watch(round, &folders, &stable, self.data_dir.as_ref());
            }
            Effect::ReadLastGood(name) => {
                if let Some(data_dir) = &self.data_dir
                    && let Ok(version) = records::read_last_good(data_dir.disk(), &name)
                {
                    self.inbox
                        .send(DriverMessage::Input(Input::LastGoodRead(name, version)));
                }
            }
            Effect::Build(job) => {
                let cancelled = self.begin_work(&job.ticket);
                self.builds.spawn(*job, cancelled);
            }
            Effect::Start { team, linger } => self.start(team, linger),
            Effect::Cancel(ticket) => drop(self.work.remove(&ticket)),
            Effect::Commit {
                ticket,
                keeps_state,
            } => self.commit(&ticket, keeps_state),
            Effect::SetOnTrial(name, is_on_trial) => {
                if let Ok(generation) = self.registry.slot(&name).serving() {
                    generation.set_on_trial(is_on_trial);
                }
            }
            Effect::Retire(name) => {
                self.monitors.remove(&name);
                self.retire(self.registry.swap(&name, None));
            }
            Effect::Store(transition) => {
                if let Some(data_dir) = &self.data_dir {
                    data_dir.store(transition);
                }
            }
            Effect::WriteNow(name, record) => self.write_now(&name, &record),
            Effect::KeepLibrary(name, built) => {
                if let Some(data_dir) = &self.data_dir
                    && let Some(library) = built.library_to_keep()
                {
                    data_dir.keep_library(&name, built.snapshot.revision(), library);
                }
            }
            Effect::Announce(name, change) => {
                let plugin = self.machine.plugin(&name);
                let record = announce::describe(self.registry.slot(&name), plugin);
                if record.info.status == Status::Removed {
                    self.registry.remove(&name);
                }
                self.announcer.announce(change, record, plugin);
            }
            Effect::SourcesChanged(sources) => self.status.set_sources(sources),
            Effect::FirstScanBegun(names) => self.registry.expect_only(|name| names.contains(name)),
            Effect::Tried {
                name,
                nth,
                total,
                is_required,
            } => {
                self.registry.expect_only(|other| *other != name);
                self.announcer.tried(&name, nth, total, is_required);
            }
            Effect::FirstScanDone => {
                self.status.set_unread(self.machine.unread_source());
                self.status.finish_first_scan();
                tokio::task::spawn_blocking(memory::trim);
            }
            Effect::Log(Level::ERROR, line) => tracing::error!("{line}"),
            Effect::Log(Level::WARN, line) => tracing::warn!("{line}"),
            Effect::Log(_, line) => tracing::info!("{line}"),
        }
    }

    fn set_rules(&mut self, rules: Rules) {
        self.watching.set_rules(&rules);
        self.status.set_manifest(rules.manifest.as_ref());
        let configured = rules
            .overrides
            .iter()
            .map(|(name, own)| (name.clone(), own.settings.clone()));
        self.registry
            .environment
            .configured
            .store(Arc::new(configured.collect()));
        for name in self.monitors.keys() {
            let slot = self.registry.slot(name);
            if let Ok(generation) = slot.serving()
                && let Err(error) = slot
                    .resources()
                    .settings
                    .review(&generation.metadata().settings)
            {
                tracing::error!("{name}: {}", one_line(&error.to_string()));
            }
        }
        self.step(Input::Rules(Box::new(rules)));
        self.monitors
            .keys()
            .for_each(|name| self.end_revoked_streams(name));
    }

    /// Of the plugin's old versions. The machine knows only the one that serves.
    fn end_revoked_streams(&self, name: &Name) {
        let is_revoked = |old: &Generation| self.machine.is_revoked(old.source());
        self.registry.slot(name).end_old_streams(is_revoked);
    }

    fn begin_work(&mut self, ticket: &Ticket) -> CancellationToken {
        let token = CancellationToken::new();
        self.work.insert(ticket.clone(), token.clone().drop_guard());
        token
    }

    fn start(&mut self, team: Vec<StartJob>, linger: Duration) {
        let tickets = Vec::from_iter(team.iter().map(|job| job.ticket.clone()));
        let place = |job: StartJob| Placed {
            slot: self.registry.slot(&job.ticket.name),
            superseded: self.begin_work(&job.ticket),
            job,
        };
        let team = Vec::from_iter(team.into_iter().map(place));
        let (start, inbox) = (
            tokio::spawn(self.starts.clone().start(team, linger)),
            self.inbox.clone(),
        );
        self.tasks.spawn(async move {
            let (member, phase) = (0, StartPhase::Initialising);
            let outcome = start.await.unwrap_or_else(|panic| {
                Err(StartFailure {
                    member,
                    phase,
                    error: panic.into(),
                })
            });
            inbox.send(DriverMessage::Started(tickets, outcome));
        });
    }

    fn started(&mut self, team: Vec<Ticket>, outcome: Result<Vec<Started>, StartFailure>) {
        // Where there is to go back to depends on how the old versions have fared up to this moment.
        for ticket in &team {
            self.report_vitals(&ticket.name);
        }
        let outcome = outcome.map(|all| {
            let readied = |started: &Started| Readied {
                provides: started.generation().metadata().provides.clone(),
                set_aside: started.set_aside().cloned(),
            };
            let readied = all.iter().map(readied).collect();
            self.started.extend(team.iter().cloned().zip(all));
            readied
        });
        self.step(Input::Started(team, outcome));
        if !self.started.is_empty() {
            let unwanted = std::mem::take(&mut self.started).into_values().collect();
            self.tasks.spawn(start::abandon(unwanted));
        }
    }

    fn commit(&mut self, ticket: &Ticket, keeps_state: bool) {
        let started = self
            .started
            .remove(ticket)
            .expect("a commit follows a start");
        let (name, generation, inbox) = (
            ticket.name.clone(),
            started.generation().clone(),
            self.inbox.clone(),
        );
        self.work.remove(ticket);
        self.monitors.remove(&name);
        self.retire(started.commit(keeps_state, &self.registry));
        self.end_revoked_streams(&name);
        if let Some(serving) = self.machine.plugin(&name).and_then(Plugin::serving) {
            self.builds.recorder.record_reload(serving.took);
        }
        let slot = self.registry.slot(&name);
        let monitor = monitor::monitor(slot, generation, move || {
            inbox.send(DriverMessage::Vitals(name.clone()))
        });
        self.monitors.insert(
            ticket.name.clone(),
            AbortOnDropHandle::new(tokio::spawn(monitor)),
        );
    }

    /// They are read only now, so that they are never those of a generation that has gone.
    fn report_vitals(&mut self, name: &Name) {
        if self.monitors.contains_key(name)
            && let Ok(generation) = self.registry.slot(name).serving()
        {
            self.step(Input::Vitals(name.clone(), generation.vitals()));
        }
    }

    fn retire(&mut self, retired: Option<Retired>) {
        if let Some(retired) = retired {
            self.tasks.spawn(retired.finish());
        }
    }

    fn write_now(&self, name: &Name, record: &Record) {
        // A mark that cannot be written or removed is no reason not to go on.
        if let Some(data_dir) = &self.data_dir
            && let (Err(error), Record::NewestSignature(_)) =
                (record.write(data_dir.disk(), name), record)
        {
            tracing::warn!(
                "{name}: after a restart a downgrade may go unnoticed: cannot record its signature: {error}"
            );
        }
    }

    /// Ends all work, then drains and shuts down the plugins in the reverse of their start order.
    async fn stop(mut self, mut messages: Received) {
        self.watching.stop();
        self.registry.environment.stopping.cancel();
        self.registry.expect_only(|_| false);
        self.replies.clear();
        self.step(Input::Stop);
        let hook_timeout = self.registry.limits().hook_timeout;
        let drain_timeout = self.registry.longest_call_timeout() + hook_timeout;
        let _ = timeout(drain_timeout, self.finish_tasks(&mut messages)).await;
        // Each takes a last checkpoint as it is shut down.
        self.monitors.clear();
        // What is queued is delivered while every plugin that its handlers may call still serves.
        if timeout(hook_timeout, self.registry.flush_events())
            .await
            .is_err()
        {
            tracing::warn!(
                "some events are dropped: their subscribers did not take them in {hook_timeout:?}"
            );
        }
        for name in self.machine.stopping_order() {
            let Some(retired) = self.registry.swap(&name, None) else {
                continue;
            };
            if timeout(drain_timeout, retired.drained()).await.is_ok() {
                retired.finish().await;
            } else {
                retired.leave_running().await;
                tracing::warn!(
                    "{name} is left running: its calls did not finish in {drain_timeout:?}"
                );
            }
        }
    }

    /// Waits for the starts and retirements that are under way.
    async fn finish_tasks(&mut self, messages: &mut Received) {
        loop {
            // A start that has just ended may be holding calls for its hand-over.
            while let Ok(message) = messages.try_recv() {
                if let DriverMessage::Started(team, outcome) = message {
                    self.started(team, outcome);
                }
            }
            if self.tasks.join_next().await.is_none() {
                return;
            }
        }
    }
}

fn now() -> Now {
    Now {
        instant: Instant::now(),
        wall_ms: now_ms(),
    }
}
