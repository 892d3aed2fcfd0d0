//! The invariants that hold after every input, from what has gone into the machine and come out of it.

use super::code::{Code, Id, PLUGINS};
use super::disk::{OnDisk, SimulatedDisk};
use super::ensure;
use super::world::{Entries, Entry, PROBATION, SimulatedRules};
use crate::control::machine::Machine;
use crate::control::machine::attempt::{Attempt, Progress};
use crate::control::machine::messages::{Change, Effect, Input, StartJob, Ticket};
use crate::control::machine::plugin::Plugin;
use crate::control::machine::version::VersionStatus;
use crate::model::state::StateTransfer;
use crate::storage::disk::Disk;
use crate::storage::records::Record;
use crate::storage::transitions::Transition;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

#[derive(Default)]
pub struct Model {
    plugins: [Facts; 3],
    /// What each source has listed in this round of watching.
    listings: [Option<Entries>; 2],
    /// The versions that have been offered with no trial, and those that have served.
    released: BTreeSet<(Id, Code)>,
    served: BTreeSet<(Id, Code)>,
    live: BTreeSet<Ticket>,
    /// Those that this input has shown to be started, and that are to be committed in this step.
    started: BTreeSet<Ticket>,
    /// The plugins of which this input has shown that they are at fault, or are lost.
    failing: BTreeSet<Id>,
    lost: Option<Id>,
    first_scans: u32,
    is_stopped: bool,
}

/// Of one plugin, in this run.
#[derive(Default)]
struct Facts {
    serving: Option<Code>,
    is_believed_to_serve: bool,
    /// The last good version, and what that may go back to.
    last_good: Option<Code>,
    previous: Option<Code>,
    /// The end of a probation that it must have, with `previous` to go back to.
    probation: Option<Instant>,
    /// A source has named it together with others.
    has_team: bool,
    /// The last run has ended during its probation.
    is_interrupted: bool,
    is_unfit: bool,
    /// Its stored version could not be read at the start, and has not been since.
    is_unread: bool,
    /// Something has happened for which it may go back, and give up state to do so.
    may_go_back: bool,
    is_reset_asked: bool,
    /// The version that has been given an error which is not tried again.
    failed: BTreeSet<Code>,
    attempts: BTreeMap<Ticket, Code>,
}

/// What a restart must find, however few of a transition's writes were made.
pub struct Promise {
    /// The plugins that it puts on probation.
    on_probation: Vec<(Id, Code)>,
    /// Those that it rejects, with the last good version of each from then on.
    taken_back: Vec<(Id, Option<Code>)>,
}

impl Promise {
    pub fn check(&self, before: [OnDisk; 3], after: [OnDisk; 3]) {
        for &(id, code) in &self.on_probation {
            let (before, after) = (before[id as usize], after[id as usize]);
            let is_new = after.last_good == Some(code) && before.last_good != Some(code);
            let has_way_back = after.previous.is_some_and(|previous| previous != code);
            ensure!(
                !is_new || has_way_back,
                "a kill has left {id:?} on {code:?} with no way back"
            );
        }
        let is_rejected = |(id, _): &(Id, _)| {
            after[*id as usize].is_rejected && !before[*id as usize].is_rejected
        };
        let has_gone_back = |(id, previous): &(Id, _)| after[*id as usize].last_good == *previous;
        ensure!(
            !self.taken_back.iter().any(is_rejected) || self.taken_back.iter().all(has_gone_back),
            "a kill has left a version that was taken back to serve, and a rejection that keeps it so"
        );
    }
}

impl Model {
    pub fn serving(&self, id: Id) -> Option<Code> {
        self.plugins[id as usize].serving
    }

    pub fn previous(&self, id: Id) -> Option<Code> {
        self.plugins[id as usize].previous
    }

    pub fn has_failed(&self, id: Id, code: Code) -> bool {
        self.plugins[id as usize].failed.contains(&code)
    }

    pub fn has_looped(&self, id: Id) -> bool {
        [Code::Loops1, Code::Loops2]
            .iter()
            .any(|code| self.released.contains(&(id, *code)))
    }

    pub fn is_live(&self, ticket: &Ticket) -> bool {
        self.live.contains(ticket)
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped
    }

    pub fn first_scans(&self) -> u32 {
        self.first_scans
    }

    pub fn restart(&mut self, disk: &SimulatedDisk) {
        let (released, served) = (
            std::mem::take(&mut self.released),
            std::mem::take(&mut self.served),
        );
        *self = Self {
            released,
            served,
            ..Self::default()
        };
        let marks = disk.list("on-probation").unwrap();
        for (id, on_disk) in PLUGINS.into_iter().zip(disk.plugins()) {
            if let Some(code) = on_disk.last_good {
                ensure!(
                    self.served.contains(&(id, code)),
                    "{id:?} is stored as {code:?}, which has never served"
                );
                ensure!(
                    self.released.contains(&(id, code)),
                    "{id:?} is stored as {code:?}, which is only a candidate"
                );
            }
            let facts = &mut self.plugins[id as usize];
            (facts.last_good, facts.previous) = (on_disk.last_good, on_disk.previous);
            facts.may_go_back = on_disk.previous.is_some();
            facts.is_interrupted = !disk.is_unreadable
                && on_disk.previous.is_some()
                && on_disk.previous != on_disk.last_good;
            facts.is_unread = disk.is_unreadable && on_disk.last_good.is_some();
            // The runs that have ended may count against it.
            self.failing
                .extend(marks.iter().any(|mark| Id::of(mark) == id).then_some(id));
        }
    }

    /// `None` for a source that is down.
    pub fn reported(&mut self, index: usize, entries: Option<&Entries>) {
        if let Some(entries) = entries {
            let plain = entries.iter().filter(|(_, entry)| entry.trial.is_none());
            self.released
                .extend(plain.filter_map(|(id, entry)| Some((*id, entry.code?))));
            for (id, entry) in entries {
                self.plugins[*id as usize].has_team |= !entry.together.is_empty();
                for other in &entry.together {
                    self.plugins[*other as usize].has_team = true;
                }
            }
            self.listings[index] = Some(entries.clone());
        }
    }

    /// `None` also if a source that has not listed anything yet may have it.
    fn listed(&self, id: Id) -> Option<&Entry> {
        let [first, second] = &self.listings;
        first
            .as_ref()?
            .get(&id)
            .or(second.as_ref().and_then(|second| second.get(&id)))
    }

    pub fn before(&mut self, input: &Input) {
        self.lost = None;
        match input {
            Input::Started(team, Ok(_)) if team.iter().all(|ticket| self.is_live(ticket)) => {
                self.started.extend(team.clone())
            }
            Input::Started(team, Err(failure)) if !failure.error.is_transient => {
                self.fail(&team[failure.member])
            }
            Input::Vitals(name, vitals) => {
                let id = Id::of(name);
                let is_unfit = vitals
                    .trouble
                    .as_ref()
                    .is_some_and(|trouble| trouble.own_fault.is_some());
                self.plugins[id as usize].is_unfit = is_unfit;
                self.failing
                    .extend((is_unfit || vitals.evidence.is_some()).then_some(id));
                self.lost = vitals.is_lost.then_some(id);
            }
            Input::Reload(name, reload) => {
                self.plugins[Id::of(name) as usize].is_reset_asked |=
                    reload.transfer == StateTransfer::Reset
            }
            Input::Stop => self.is_stopped = true,
            _ => {}
        }
    }

    fn fail(&mut self, ticket: &Ticket) {
        let facts = &mut self.plugins[Id::of(&ticket.name) as usize];
        facts.failed.extend(facts.attempts.get(ticket).copied());
    }

    pub fn effect(
        &mut self,
        effect: &Effect,
        rules: &SimulatedRules,
        machine: &Machine,
        now: Instant,
    ) {
        match effect {
            Effect::Watch { .. } => self.listings = Default::default(),
            Effect::Build(job) => {
                self.begin(&job.ticket, Code::of(&job.sourced.snapshot), rules, machine)
            }
            Effect::Start { team, .. } => {
                for job in team {
                    self.begin(&job.ticket, Code::of(&job.built.snapshot), rules, machine);
                    self.check_start(job, team, machine);
                }
            }
            Effect::Cancel(ticket) => {
                self.live.remove(ticket);
                self.plugins[Id::of(&ticket.name) as usize]
                    .attempts
                    .remove(ticket);
            }
            Effect::Commit { ticket, .. } => self.commit(ticket, machine, now),
            Effect::Retire(name) => {
                let (id, code) = (
                    Id::of(name),
                    self.plugins[Id::of(name) as usize].serving.take(),
                );
                ensure!(code.is_some(), "{id:?} is retired, and did not serve");
                let may_stay = machine
                    .plugin(name)
                    .and_then(last_good)
                    .is_some_and(|last| rules.allow(id, last));
                let is_allowed = code.is_some_and(|code| rules.allow(id, code));
                ensure!(
                    !may_stay
                        || !is_allowed
                        || self.lost == Some(id)
                        || !machine.sources.have_reported(),
                    "{id:?} is retired for no reason"
                );
            }
            Effect::Announce(name, change @ (Change::Add | Change::Update | Change::Remove)) => {
                let facts = &mut self.plugins[Id::of(name) as usize];
                let was_believed =
                    std::mem::replace(&mut facts.is_believed_to_serve, *change != Change::Remove);
                ensure!(
                    was_believed == (*change != Change::Add),
                    "{change:?} of {name} does not follow from the events before"
                );
                ensure!(
                    facts.is_believed_to_serve == facts.serving.is_some(),
                    "{change:?} of {name} is told before it happens"
                );
            }
            Effect::Tried { name, .. } => {
                let is_deferred = |attempt: &Attempt| attempt.progress == Progress::Deferred;
                let attempts = machine.plugin(name).map_or(&[][..], Plugin::attempts);
                ensure!(
                    !attempts.iter().any(is_deferred),
                    "{name} counts as tried, and its last good version has not been"
                );
            }
            Effect::FirstScanDone => self.first_scans += 1,
            _ => {}
        }
    }

    fn begin(&mut self, ticket: &Ticket, code: Code, rules: &SimulatedRules, machine: &Machine) {
        let id = Id::of(&ticket.name);
        // New rules apply once the sources have reported. What is withdrawn in the same step does not run.
        let is_wanted = machine
            .plugin(&ticket.name)
            .is_some_and(|plugin| plugin.attempt_with(ticket).is_some());
        ensure!(
            rules.allow(id, code) || !is_wanted || !machine.sources.have_reported(),
            "{id:?} runs {code:?}, which the rules do not allow"
        );
        self.live.insert(ticket.clone());
        self.plugins[id as usize]
            .attempts
            .insert(ticket.clone(), code);
        self.plugins[id as usize].failed.remove(&code);
    }

    fn check_start(&self, job: &StartJob, team: &[StartJob], machine: &Machine) {
        let (id, code) = (Id::of(&job.ticket.name), Code::of(&job.built.snapshot));
        let members = BTreeMap::from_iter(
            team.iter()
                .map(|job| (Id::of(&job.ticket.name), Code::of(&job.built.snapshot))),
        );
        let facts = &self.plugins[id as usize];
        if let Some(service) = code.requires(id) {
            let answers = |other: Id| {
                [self.serving(other), members.get(&other).copied()]
                    .into_iter()
                    .flatten()
                    .any(|code| code.answers_to(other, service))
            };
            ensure!(
                PLUGINS.into_iter().any(answers),
                "{id:?} starts before {service} serves"
            );
        }
        let is_way_back =
            facts.may_go_back && machine.plugin(id.name()).and_then(last_good) == Some(code);
        ensure!(
            job.transfer.carries() || facts.is_reset_asked || is_way_back,
            "{id:?} gives up its state for no reason"
        );
        let is_new =
            |id: Id, entry: &Entry| entry.code != machine.plugin(id.name()).and_then(last_good);
        let Some(entry) = self
            .listed(id)
            .filter(|entry| entry.code == Some(code) && is_new(id, entry))
        else {
            return;
        };
        for other in entry
            .together
            .iter()
            .filter(|_| machine.sources.have_reported())
        {
            let is_in_same_source = self.listings[0]
                .as_ref()
                .is_some_and(|first| first.contains_key(other));
            let must_switch = self.listed(*other).is_some_and(|entry| {
                is_new(*other, entry) && entry.code.and_then(Code::rewrites_to).is_none()
            });
            ensure!(
                !is_in_same_source || !must_switch || members.contains_key(other),
                "{id:?} switches without {other:?}"
            );
        }
    }

    fn commit(&mut self, ticket: &Ticket, machine: &Machine, now: Instant) {
        let id = Id::of(&ticket.name);
        ensure!(
            self.started.remove(ticket) && self.live.remove(ticket),
            "{id:?} is committed, and has not just started"
        );
        let entry = self.listed(id).cloned();
        let is_known = entry.is_some() && machine.sources.have_reported();
        let facts = &mut self.plugins[id as usize];
        let code = facts.attempts.remove(ticket).unwrap();
        if std::mem::take(&mut facts.is_interrupted) && facts.last_good == Some(code) {
            facts.probation = Some(now + PROBATION);
        } else if facts.last_good != Some(code) {
            let is_plain = entry.as_ref().is_some_and(|entry| entry.trial.is_none());
            let is_simple = is_known
                && is_plain
                && !facts.is_unfit
                && !facts.may_go_back
                && facts.last_good.is_some();
            (facts.previous, facts.probation) =
                (facts.last_good, is_simple.then_some(now + PROBATION));
        }
        let is_on_trial = machine
            .plugin(id.name())
            .is_some_and(|plugin| plugin.standing().trial().is_some());
        facts.may_go_back = is_on_trial || (facts.may_go_back && facts.serving.is_none());
        (facts.serving, facts.last_good, facts.is_unfit) = (Some(code), Some(code), false);
        self.served.insert((id, code));
    }

    pub fn promise(&mut self, transition: &Transition) -> Promise {
        let (mut on_probation, mut taken_back) = (Vec::new(), BTreeMap::new());
        for (name, record) in transition.records() {
            let (id, facts) = (Id::of(name), &self.plugins[Id::of(name) as usize]);
            let goes_back = |(other, record): &(_, Record)| {
                other == name && matches!(record, Record::Rejection(Some(_)))
            };
            match record {
                Record::LastGood(version) if transition.records().iter().any(goes_back) => {
                    taken_back.insert(
                        id,
                        version.as_ref().map(|version| Code::of(&version.snapshot)),
                    );
                }
                Record::LastGood(Some(version))
                    if facts.probation.is_some()
                        && facts.last_good == Some(Code::of(&version.snapshot)) =>
                {
                    on_probation.push((id, Code::of(&version.snapshot)));
                }
                Record::Rejection(Some(_)) => {
                    let is_to_blame =
                        self.failing.contains(&id) || (facts.has_team && !self.failing.is_empty());
                    ensure!(
                        is_to_blame,
                        "{id:?} is rejected with no evidence against it"
                    );
                }
                _ => {}
            }
        }
        Promise {
            on_probation,
            taken_back: Vec::from_iter(taken_back),
        }
    }

    pub fn after(&mut self, machine: &Machine, rules: &SimulatedRules, now: Instant) {
        if self.is_stopped {
            return;
        }
        ensure!(
            self.started.is_empty(),
            "a start that is wanted is not committed at once, and may be holding calls"
        );
        for id in PLUGINS {
            self.check_plugin(id, machine, rules, now);
        }
        if machine.sources.have_reported() {
            self.failing
                .retain(|id| self.plugins[*id as usize].is_unfit);
        }
    }

    fn check_plugin(&mut self, id: Id, machine: &Machine, rules: &SimulatedRules, now: Instant) {
        let (plugin, has_reported) = (machine.plugin(id.name()), machine.sources.have_reported());
        let is_listed = self.listed(id).is_some();
        let is_surely_offered = is_listed && self.listings.iter().all(Option::is_some);
        let (is_failing, is_any_failing) = (self.failing.contains(&id), !self.failing.is_empty());
        let facts = &mut self.plugins[id as usize];
        let serving = plugin
            .and_then(Plugin::serving)
            .map(|serving| Code::of(&serving.built.snapshot));
        ensure!(
            serving == facts.serving && serving.is_some() == facts.is_believed_to_serve,
            "{id:?} is not what is reported"
        );
        let now_good = plugin.and_then(last_good);
        facts.probation = facts.probation.filter(|until| now < *until);
        if facts.is_unfit
            && facts.probation.is_some()
            && has_reported
            && !facts.has_team
            && serving.is_some()
        {
            let previous = facts.previous.filter(|previous| rules.allow(id, *previous));
            ensure!(
                previous.is_none() || !is_surely_offered || now_good == previous,
                "{id:?} fails its probation, and stays"
            );
            facts.probation = None;
        }
        facts.probation = facts.probation.filter(|_| !facts.is_unfit);
        if now_good != facts.last_good && facts.is_unread {
            facts.last_good = now_good;
        }
        facts.is_unread &= plugin.is_some_and(|plugin| plugin.standing().is_unread());
        if now_good != facts.last_good {
            let has_cause = facts.may_go_back || is_failing || (facts.has_team && is_any_failing);
            ensure!(
                has_cause || (now_good.is_none() && !is_surely_offered),
                "{id:?} has lost its last good version"
            );
            (facts.last_good, facts.probation, facts.may_go_back) =
                (now_good, None, now_good.is_some());
            facts.is_interrupted = false;
        }
        let Some(plugin) = plugin else { return };
        facts.is_reset_asked &= plugin.is_building();
        if *plugin.status() == VersionStatus::Ready && has_reported {
            let offered = plugin
                .offer()
                .and_then(|offer| offer.found.as_ref().ok())
                .map(Code::of);
            ensure!(
                serving.is_some() && serving == offered && serving == now_good,
                "{id:?} is ready, and its source does not serve"
            );
        }
        let is_replaced = plugin.is_building() || !plugin.attempts().is_empty();
        ensure!(
            serving.is_none_or(|code| rules.allow(id, code)) || is_replaced || !has_reported,
            "{id:?} serves on, although it is revoked"
        );
    }
}

pub fn last_good(plugin: &Plugin) -> Option<Code> {
    plugin
        .standing()
        .last_good()
        .map(|version| Code::of(&version.snapshot))
}
