//! Stands in for the driver, the sources, the compiler and the plugins.

use super::code::{self, Code, Id, PLUGINS, SIGNED_AT};
use super::disk::SimulatedDisk;
use super::ensure;
use super::model::{Model, Promise};
use super::schedules::Schedules;
use super::steps::Node;
use crate::control::machine::messages::*;
use crate::control::machine::{Machine, Setup};
use crate::control::policy::{Policy, Rules};
use crate::model::error::LoadError;
use crate::model::health::Vitals;
use crate::model::limits::Limits;
use crate::model::run_config::Isolation;
use crate::model::state::StateTransfer;
use crate::storage::records::{self, Record, Records, Risk};
use crate::storage::transitions::{Transition, WriteQueue};
use parking_lot::Mutex;
use replug_compiler::Reuse;
use replug_watcher::rollout::{Terms, Trial};
use replug_watcher::{Listing, Report, Snapshot};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub const PROBATION: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Luck {
    Good,
    /// The work fails for a reason that lies outside the version.
    Bad,
    /// Likewise, but replug cannot tell: `#[init]` does not find its database.
    NoDatabase,
}

/// One plugin in one source.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// `None` if it cannot be read.
    pub code: Option<Code>,
    pub together: Vec<Id>,
    /// The trial's number, and what an abort brings back.
    pub trial: Option<(u64, Option<Box<Entry>>)>,
}

pub type Entries = BTreeMap<Id, Entry>;

#[derive(Clone, Default)]
pub struct SimulatedRules {
    pub is_in_process: bool,
    pub needs_signatures: bool,
    pub revoked: BTreeSet<(Id, Code)>,
    /// Whether it names another folder.
    pub manifest: Option<bool>,
}

/// Work that is under way.
enum Job {
    Report {
        round: u64,
        index: usize,
    },
    Build(Box<BuildJob>),
    Start {
        team: Vec<StartJob>,
        linger: Duration,
    },
    Deliver(Input),
}

/// What ends with the process.
struct Process {
    machine: Machine,
    jobs: Vec<Job>,
    round: u64,
    transitions: VecDeque<(Transition, Promise)>,
    queue: WriteQueue,
    /// What the rules' validator refuses.
    revoked: Arc<Mutex<BTreeSet<(Id, Code)>>>,
}

pub struct World {
    pub node: Node,
    pub rules: SimulatedRules,
    pub disk: SimulatedDisk,
    pub cache: BTreeSet<(Id, Code)>,
    pub schedules: Schedules,
    pub model: Model,
    process: Process,
    now: Now,
    started_at: Instant,
    /// Each with whether it is down.
    sources: [(Entries, bool); 2],
    trials: u64,
    kept_libraries: BTreeMap<Id, Code>,
    /// The plugins whose state only `Code::ChangesState` can read.
    changed_states: BTreeSet<Id>,
}

impl Entry {
    pub fn plain(code: Option<Code>) -> Self {
        Self {
            code,
            together: Vec::new(),
            trial: None,
        }
    }
}

impl SimulatedRules {
    pub fn allow(&self, id: Id, code: Code) -> bool {
        let lacks_signature = self.needs_signatures && code == Code::Unsigned;
        !lacks_signature && !self.revoked.contains(&(id, code))
    }
}

impl Process {
    fn new(node: Node, disk: &SimulatedDisk, now: Now) -> Self {
        let revoked = Arc::new(Mutex::new(BTreeSet::new()));
        let refused = revoked.clone();
        let validator = move |name: &str, snapshot: &Snapshot| match refused
            .lock()
            .contains(&(Id::of(name), Code::of(snapshot)))
        {
            true => Err("it is revoked".into()),
            false => Ok(()),
        };
        let setup = Setup {
            policy: Policy {
                validator: Some(Arc::new(validator)),
                ..Policy::default()
            },
            limits: Limits {
                probation: PROBATION,
                max_plugins: node.max_plugins,
                ..Limits::default()
            },
            sources: vec!["first".into(), "second".into()],
            services: BTreeSet::new(),
            has_workers: node.has_workers,
        };
        Self {
            machine: Machine::new(setup, Records::read(disk).unwrap(), now),
            jobs: Vec::new(),
            round: 0,
            transitions: VecDeque::new(),
            queue: WriteQueue::default(),
            revoked,
        }
    }
}

impl World {
    pub fn new(node: Node) -> Self {
        let (disk, now) = (
            SimulatedDisk::default(),
            Now {
                instant: Instant::now(),
                wall_ms: SIGNED_AT * 1000,
            },
        );
        let mut world = Self {
            node,
            rules: SimulatedRules {
                is_in_process: node.is_in_process,
                needs_signatures: node.needs_signatures,
                ..SimulatedRules::default()
            },
            process: Process::new(node, &disk, now),
            disk,
            cache: BTreeSet::new(),
            schedules: Schedules::default(),
            model: Model::default(),
            now,
            started_at: now.instant,
            sources: Default::default(),
            trials: 0,
            kept_libraries: BTreeMap::new(),
            changed_states: BTreeSet::new(),
        };
        world.change_rules(|_, _| {});
        world
    }

    pub fn machine(&self) -> &Machine {
        &self.process.machine
    }

    /// From the first source that has it.
    pub fn offered(&self, id: Id) -> Option<&Entry> {
        self.sources
            .iter()
            .find_map(|(entries, _)| entries.get(&id))
    }

    pub fn state_fits(&self, id: Id, code: Code) -> bool {
        code == Code::ChangesState || !self.changed_states.contains(&id)
    }

    pub fn is_idle(&self) -> bool {
        self.process.jobs.is_empty()
            && self.process.transitions.is_empty()
            && self.process.queue.is_empty()
    }

    pub fn restart_if_killed(&mut self) {
        if self.disk.is_killed.take() {
            self.disk.writes_left.set(None);
            self.model.restart(&self.disk);
            (self.process, self.schedules) = (
                Process::new(self.node, &self.disk, self.now),
                Schedules::default(),
            );
            self.change_rules(|_, _| {});
        }
    }

    /// Gives the machine an input, carries out its effects, and checks the invariants.
    pub fn input(&mut self, input: Input) {
        if self.disk.is_killed.get() {
            return;
        }
        self.model.before(&input);
        for effect in self.process.machine.step(self.now, input) {
            self.model.effect(
                &effect,
                &self.rules,
                &self.process.machine,
                self.now.instant,
            );
            self.carry_out(effect);
            if self.disk.is_killed.get() {
                return;
            }
        }
        self.model
            .after(&self.process.machine, &self.rules, self.now.instant);
    }

    fn carry_out(&mut self, effect: Effect) {
        let process = &mut self.process;
        match effect {
            Effect::Watch { round, .. } => {
                process.round = round;
                process
                    .jobs
                    .extend([0, 1].map(|index| Job::Report { round, index }));
            }
            Effect::ReadLastGood(name) => {
                let read = records::read_last_good(&self.disk, &name).ok();
                process
                    .jobs
                    .extend(read.map(|version| Job::Deliver(Input::LastGoodRead(name, version))));
            }
            Effect::Build(job) => {
                if job.kept == KeptLibrary::Report && self.has_only_kept(&job) {
                    self.process
                        .jobs
                        .push(Job::Deliver(Input::StandInFound(job.ticket.clone())));
                }
                self.process.jobs.push(Job::Build(job));
            }
            Effect::Start { team, linger } => process.jobs.push(Job::Start { team, linger }),
            Effect::Commit { ticket, .. } => {
                let id = Id::of(&ticket.name);
                self.changed_states.remove(&id);
                self.changed_states
                    .extend((self.model.serving(id) == Some(Code::ChangesState)).then_some(id));
                self.schedules.reload();
            }
            Effect::Store(transition) => {
                let promise = self.model.promise(&transition);
                process.transitions.push_back((transition, promise));
            }
            Effect::WriteNow(name, record) => drop(record.write(&self.disk, &name)),
            Effect::KeepLibrary(name, built) => drop(
                self.kept_libraries
                    .insert(Id::of(&name), Code::of(&built.snapshot)),
            ),
            _ => {}
        }
    }

    fn has_only_kept(&self, job: &BuildJob) -> bool {
        let (id, code) = (Id::of(&job.ticket.name), Code::of(&job.sourced.snapshot));
        self.kept_libraries.get(&id) == Some(&code) && !self.cache.contains(&(id, code))
    }

    /// Has the background thread store so many transitions, and try again what has failed.
    pub fn store(&mut self, count: usize) {
        self.process.queue.flush(&self.disk);
        for _ in 0..count {
            let Some((transition, promise)) = self.process.transitions.pop_front() else {
                return;
            };
            // Only a kill can leave a transition half done for a restart to find.
            let before = self.disk.writes_left.get().map(|_| self.disk.plugins());
            let was_behind = !self.process.queue.is_empty();
            self.process.queue.push(transition);
            self.process.queue.flush(&self.disk);
            if self.disk.is_killed.get() {
                if let Some(before) = before.filter(|_| !was_behind) {
                    promise.check(before, self.disk.plugins());
                }
                return;
            }
        }
    }

    pub fn wait(&mut self, time: Duration) {
        let end = self.now.instant + time;
        while let Some(due) = self
            .machine()
            .deadline()
            .filter(|due| *due <= end && !self.disk.is_killed.get() && !self.model.is_stopped())
        {
            self.advance_to(due.max(self.now.instant));
            self.input(Input::Tick);
            let is_over = self.disk.is_killed.get()
                || self
                    .machine()
                    .deadline()
                    .is_none_or(|next| next > self.now.instant);
            ensure!(
                is_over,
                "a deadline stays in the past, so the driver would spin"
            );
        }
        self.advance_to(end);
        self.schedules.look(self.now.wall_ms);
    }

    fn advance_to(&mut self, instant: Instant) {
        self.now.wall_ms += (instant - self.now.instant).as_millis() as u64;
        self.now.instant = instant;
    }

    pub fn set_clock(&mut self, seconds_ahead: i64) {
        let right = SIGNED_AT * 1000 + (self.now.instant - self.started_at).as_millis() as u64;
        self.now.wall_ms = right.saturating_add_signed(seconds_ahead * 1000);
        self.schedules.look(self.now.wall_ms);
    }

    pub fn change_rules(&mut self, change: impl FnOnce(&mut SimulatedRules, &Model)) {
        change(&mut self.rules, &self.model);
        self.process.revoked.lock().clone_from(&self.rules.revoked);
        let manifest = |has_folder| {
            let more = if has_folder {
                r#",{"name":"d","path":"more"}"#
            } else {
                ""
            };
            format!(r#"{{"plugins":[{{"name":"c"}},{{"name":"b"}},{{"name":"a"}}{more}]}}"#)
                .parse()
                .unwrap()
        };
        self.input(Input::Rules(Box::new(Rules {
            isolation: if self.rules.is_in_process {
                Isolation::InProcess
            } else {
                Isolation::Process
            },
            trusted_keys: Vec::from_iter(self.rules.needs_signatures.then(code::trusted_key)),
            manifest: self.rules.manifest.map(manifest),
            ..Rules::default()
        })));
    }

    /// Changes a source, which reports that some time later.
    pub fn edit(&mut self, index: usize, edit: impl FnOnce(&mut Entries)) {
        edit(&mut self.sources[index].0);
        self.process.jobs.push(Job::Report {
            round: self.process.round,
            index,
        });
    }

    pub fn set_outage(&mut self, index: usize, is_down: bool) {
        if std::mem::replace(&mut self.sources[index].1, is_down) != is_down {
            self.edit(index, |_| {});
        }
    }

    pub fn push(&mut self, codes: &[(Id, Code)], is_trial: bool) {
        self.trials += 1;
        let number = self.trials;
        self.edit(0, |entries| {
            for (id, code) in codes {
                let stable = entries.remove(id).and_then(without_trial).map(Box::new);
                let together = codes
                    .iter()
                    .map(|(other, _)| *other)
                    .filter(|other| other != id)
                    .collect();
                entries.insert(
                    *id,
                    Entry {
                        code: Some(*code),
                        together,
                        trial: is_trial.then_some((number, stable)),
                    },
                );
            }
        });
    }

    pub fn abort(&mut self) {
        self.edit(0, |entries| {
            let all = std::mem::take(entries).into_iter();
            entries.extend(all.filter_map(|(id, entry)| Some((id, without_trial(entry)?))));
        });
    }

    pub fn reload(&mut self, id: Id, transfer: StateTransfer) {
        self.input(Input::Reload(
            id.name().clone(),
            Reload {
                transfer,
                reuse: Reuse::Cache,
            },
        ));
    }

    pub fn report_vitals(&mut self, id: Id, vitals: Vitals) {
        if self.model.serving(id).is_some() {
            self.input(Input::Vitals(id.name().clone(), vitals));
        }
    }

    /// Finishes the oldest jobs, up to so many.
    pub fn finish_many(&mut self, count: usize) {
        for _ in 0..count {
            if self.process.jobs.is_empty() || self.disk.is_killed.get() {
                return;
            }
            self.finish(0, Luck::Good);
        }
    }

    pub fn finish(&mut self, which: usize, luck: Luck) {
        let jobs = &mut self.process.jobs;
        match which
            .checked_rem(jobs.len())
            .map(|index| jobs.remove(index))
        {
            Some(Job::Report { round, index }) => self.report(round, index),
            Some(Job::Build(job)) => self.finish_build(&job, luck),
            Some(Job::Start { team, linger }) => self.finish_start(team, linger, luck),
            Some(Job::Deliver(input)) => self.input(input),
            None => {}
        }
    }

    fn report(&mut self, round: u64, index: usize) {
        let ((entries, is_down), mut listing) = (&self.sources[index], Listing::default());
        for (id, entry) in entries {
            let place = Arc::<str>::from(&**id.name());
            let found = entry
                .code
                .map(|code| code.snapshot(*id))
                .ok_or("it cannot be read".into());
            let trial = |(version, _): &(u64, _)| Trial {
                version: *version,
                min_calls: 20,
                max_error_rate: 0.01,
            };
            let together = entry
                .together
                .iter()
                .map(|other| other.name().clone())
                .collect();
            listing.plugins.insert(place.clone(), found);
            listing.terms.insert(
                place,
                Terms {
                    together,
                    trial: entry.trial.as_ref().map(trial),
                },
            );
        }
        if round == self.process.round {
            self.model
                .reported(index, Some(entries).filter(|_| !is_down));
        }
        let report = if *is_down {
            Report::Unavailable("it is down".into())
        } else {
            Report::Listing(listing)
        };
        self.input(Input::Report {
            round,
            index,
            report,
        });
    }

    fn finish_build(&mut self, job: &BuildJob, luck: Luck) {
        let (id, code) = (Id::of(&job.ticket.name), Code::of(&job.sourced.snapshot));
        let mut built = code.built(id);
        built.is_kept = job.kept == KeptLibrary::Use && self.has_only_kept(job);
        let outcome = match (luck, code) {
            (Luck::Bad, _) => Err(LoadError::transient("out of memory")),
            (_, Code::DoesNotCompile) => Err(LoadError::permanent("it does not compile")),
            _ => {
                self.cache.extend((!built.is_kept).then_some((id, code)));
                Ok(built)
            }
        };
        self.input(Input::Built(job.ticket.clone(), Box::new(outcome)));
    }

    fn finish_start(&mut self, team: Vec<StartJob>, linger: Duration, luck: Luck) {
        let member = |job: &StartJob| (Id::of(&job.ticket.name), Code::of(&job.built.snapshot));
        let crasher = team
            .iter()
            .position(|job| member(job).1 == Code::CrashesAtStart);
        let tickets = Vec::from_iter(team.iter().map(|job| job.ticket.clone()));
        if let Some(member) =
            crasher.filter(|crasher| self.node.has_workers && team[*crasher].ended_runs > Some(0))
        {
            let (phase, error) = (
                StartPhase::Preparing,
                LoadError::permanent("it crashes in a worker too"),
            );
            return self.input(Input::Started(
                tickets,
                Err(StartFailure {
                    member,
                    phase,
                    error,
                }),
            ));
        }
        self.write_marks(&team, |ended_runs| Some(ended_runs + 1));
        if crasher.is_some_and(|crasher| team[crasher].ended_runs.is_some()) {
            self.disk.is_killed.set(true);
        }
        self.write_marks(&team, |_| None);
        let failure = team.iter().enumerate().find_map(|(position, job)| {
            let (id, code) = member(job);
            let error = match code {
                _ if luck == Luck::Bad => LoadError::transient("out of descriptors"),
                _ if !self.model.is_live(&job.ticket) => {
                    LoadError::permanent("a newer version has come")
                }
                _ if luck == Luck::NoDatabase => LoadError::permanent("#[init] failed"),
                Code::FailsToStart | Code::CrashesAtStart => LoadError::permanent("#[init] failed"),
                _ if job.transfer.carries() && !self.state_fits(id, code) => {
                    LoadError::permanent("the state does not fit").about_state()
                }
                _ => return None,
            };
            Some(StartFailure {
                member: position,
                phase: StartPhase::Initialising,
                error,
            })
        });
        for (id, code) in team.iter().map(member) {
            // Only a directory can be written to, and that has no teams or trials.
            let is_own_file = self.sources[0].0.get(&id) == Some(&Entry::plain(Some(code)));
            if let Some(next) = code
                .rewrites_to()
                .filter(|_| is_own_file && luck == Luck::Good)
            {
                self.edit(0, |entries| {
                    drop(entries.insert(id, Entry::plain(Some(next))))
                });
                if !linger.is_zero() {
                    self.report(self.process.round, 0);
                }
            }
        }
        let readied = |job: &StartJob| Readied {
            provides: job.built.metadata.provides.clone(),
            set_aside: None,
        };
        let outcome = failure.map_or_else(|| Ok(team.iter().map(readied).collect()), Err);
        self.input(Input::Started(tickets, outcome));
    }

    fn write_marks(&self, team: &[StartJob], count: fn(u32) -> Option<u32>) {
        for job in team {
            if let Some(ended_runs) = job.ended_runs {
                let mark = Record::Mark(
                    Risk::Starting,
                    job.built.snapshot.revision(),
                    count(ended_runs),
                );
                let _ = mark.write(&self.disk, &job.ticket.name);
            }
        }
    }

    /// Has the versions that crash once they serve do so. True if any had not yet.
    pub fn call_all(&mut self) -> bool {
        let crashing = PLUGINS
            .into_iter()
            .filter(|id| self.model.serving(*id) == Some(Code::CrashesLater));
        // Nothing can help one that has no probation, so it is not called.
        let is_watched = |id: &Id| {
            self.machine().plugins[id.name()]
                .standing()
                .way_back()
                .is_some()
        };
        let Some(id) = crashing.into_iter().find(is_watched) else {
            return false;
        };
        if self.rules.is_in_process {
            self.disk.is_killed.set(true);
        } else {
            self.report_vitals(id, super::steps::sick(true));
        }
        true
    }
}

/// What a source has once the entry's trial is aborted.
fn without_trial(entry: Entry) -> Option<Entry> {
    match entry.trial {
        Some((_, stable)) => stable.map(|stable| *stable),
        None => Some(entry),
    }
}
