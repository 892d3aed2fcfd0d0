//! Makes every decision about a plugin's life. It does no I/O and reads no clock: an input and the
//! time go in, effects come out, and the driver carries those out in order.
//!
//! A step first notes its input, and then `settle`s: it compares what is with what should be, and
//! does whatever follows. So no decision depends on which input has led to a situation.

mod admission;
mod attempt;
mod attempts;
mod loops;
mod marks;
pub(crate) mod messages;
mod notes;
pub(crate) mod plugin;
mod probation;
mod requirements;
mod scheduler;
#[cfg(test)]
mod simulation;
mod sources;
mod standing;
mod teams;
pub(crate) mod version;

use super::policy::Policy;
use super::trust::manifest::Manifest;
use crate::control::trust::signature;
use crate::model::limits::Limits;
use crate::storage::records::{Records, Sourced, Stored};
use crate::storage::transitions::Transition;
use admission::Admission;
use messages::{Effect, Input, Now, Readied, Reload, StartFailure, StartPhase, Step, Ticket};
use plugin::{Plugin, Plugins, Switch};
use replug_watcher::{Name, Snapshot};
use scheduler::Scheduler;
use sources::{Outcome, Sources};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::Level;
use version::Desired;

/// Between tries at a last good version that could not be read.
const READ_AGAIN: Duration = Duration::from_secs(2);

/// What does not change while replug runs.
pub(crate) struct Setup {
    pub policy: Policy,
    pub limits: Limits,
    /// The ids of the sources, in the order in which they are searched.
    pub sources: Vec<Arc<str>>,
    /// What the host itself provides.
    pub services: BTreeSet<Name>,
    /// Whether a version that may have ended the process can be tried in a worker first.
    pub has_workers: bool,
}

pub(crate) struct Machine {
    plugins: Plugins,
    sources: Sources,
    admission: Admission,
    scheduler: Scheduler,
    limits: Limits,
    max_ended_starts: u32,
    step: Step,
    switches: u64,
    read_again_at: Instant,
    /// Something has changed that decides what is desired.
    needs_listing: bool,
    /// Something has changed that the sources' notes tell of.
    needs_publishing: bool,
    is_stopped: bool,
}

impl Machine {
    /// Takes up what the last run has left. The effects of that come with the first step.
    pub fn new(setup: Setup, records: Records, now: Now) -> Self {
        let Records {
            plugins: mut stored,
            unread,
            newest_signatures,
            marks,
        } = records;
        let (mut plugins, mut step) = (Plugins::new(), Step::new(now));
        for name in unread.iter().chain(marks.iter().map(|(name, ..)| name)) {
            stored.entry(name.clone()).or_default();
        }
        for (name, stored) in stored {
            let is_unread = unread.contains(&name);
            plugins.insert(name.clone(), Plugin::new(name, stored, is_unread));
        }
        for (name, risk, revision, count) in marks {
            let plugin = plugins.get_mut(&name).expect("it was just added");
            plugin.found_mark(risk, revision, count, &mut step);
        }
        Self {
            plugins,
            sources: Sources::new(setup.sources, now.instant),
            admission: Admission::new(setup.policy, newest_signatures),
            scheduler: Scheduler::new(setup.services),
            limits: setup.limits,
            max_ended_starts: if setup.has_workers { 3 } else { 2 },
            step,
            switches: 0,
            read_again_at: now.instant + READ_AGAIN,
            needs_listing: false,
            needs_publishing: false,
            is_stopped: false,
        }
    }

    pub fn step(&mut self, now: Now, input: Input) -> Vec<Effect> {
        self.step.now = now;
        if !self.is_stopped {
            self.note(input);
        }
        if !self.is_stopped {
            self.settle();
        }
        std::mem::take(&mut self.step.effects)
    }

    /// When the machine next needs an [`Input::Tick`].
    pub fn deadline(&self) -> Option<Instant> {
        let own = [
            self.sources.deadline(),
            self.admission.deadline(),
            self.read_again_deadline(),
        ];
        let of_plugins = self.plugins.values().map(Plugin::deadline);
        of_plugins.chain(own).flatten().min()
    }

    pub fn plugin(&self, name: &str) -> Option<&Plugin> {
        self.plugins.get(name)
    }

    /// The versions that a restart would begin from.
    pub fn stable_versions(&self) -> Vec<&Sourced> {
        stable_versions(&self.plugins)
    }

    /// Whether this version lacks a signature that the keys in force require. A pin that has moved on
    /// from it is an ordinary update.
    pub fn is_revoked(&self, snapshot: &Snapshot) -> bool {
        let keys = &self.admission.policy().rules.trusted_keys;
        !keys.is_empty() && signature::verify(snapshot, keys).is_err()
    }

    /// The id of a source that keeps the node from being ready.
    pub fn unread_source(&self) -> Option<&str> {
        self.sources.first_unread()
    }

    pub fn stopping_order(&self) -> Vec<Name> {
        requirements::stopping_order(&self.plugins)
    }

    fn note(&mut self, input: Input) {
        let step = &mut self.step;
        match input {
            Input::Rules(rules) => {
                let folders = rules.manifest.as_ref().map(Manifest::folders);
                self.sources
                    .watch(folders.unwrap_or(vec![String::new()]), step);
                self.admission.set_rules(*rules);
                (self.needs_listing, self.needs_publishing) = (true, true);
            }
            Input::Report {
                round,
                index,
                report,
            } => {
                self.sources.report(round, index, report, step);
                (self.needs_listing, self.needs_publishing) = (true, true);
            }
            Input::LastGoodRead(name, version) => {
                if let Some(plugin) = self.plugins.get_mut(&name)
                    && plugin.take_unread(version)
                {
                    step.log(
                        Level::INFO,
                        format!("{name}: its last good version can be read again"),
                    );
                    // The sources have reported without knowing of it, so an empty mount point may
                    // have passed for an empty source. They must look again before anything is erased.
                    self.sources.watch_again(step);
                    self.needs_listing = true;
                }
            }
            Input::StandInFound(ticket) => {
                if let Some(plugin) = self.plugins.get_mut(&ticket.name)
                    && plugin.attempt_with(&ticket).is_some()
                {
                    plugin.fall_back(step);
                }
            }
            Input::Built(ticket, outcome) => {
                if let Some(plugin) = self.plugins.get_mut(&ticket.name) {
                    plugin.built(&ticket, *outcome, self.max_ended_starts, step);
                }
            }
            Input::Started(team, outcome) => self.started(team, outcome),
            Input::Vitals(name, vitals) => {
                if let Some(plugin) = self.plugins.get_mut(&name) {
                    self.needs_publishing |= plugin.set_vitals(vitals, step);
                }
            }
            Input::Reload(name, reload) => self.reload(&name, reload),
            Input::Tick => self.pass_time(),
            Input::Stop => {
                self.plugins
                    .values_mut()
                    .for_each(|plugin| plugin.stop(step));
                self.is_stopped = true;
            }
        }
    }

    fn started(&mut self, team: Vec<Ticket>, outcome: Result<Vec<Readied>, StartFailure>) {
        let step = &mut self.step;
        let has_run_here = !outcome
            .as_ref()
            .is_err_and(|failure| failure.phase == StartPhase::Preparing);
        let mut is_wanted = true;
        for ticket in &team {
            let plugin = self.plugins.get_mut(&ticket.name);
            is_wanted &= plugin
                .as_ref()
                .is_some_and(|plugin| plugin.attempt_with(ticket).is_some());
            if let Some(plugin) = plugin {
                plugin.start_ended(ticket, has_run_here, step);
            }
        }
        match outcome {
            Ok(readied) if is_wanted => {
                self.switches += 1;
                let switch = Switch {
                    number: self.switches,
                    team: team.iter().map(|ticket| ticket.name.clone()).collect(),
                    probation: self.limits.probation,
                };
                let mut members = Vec::from_iter(team.into_iter().zip(readied));
                // The others' calls wait for their own swaps. One that is new has no calls to hold.
                members.sort_by_key(|(ticket, _)| self.plugins[&ticket.name].serving().is_some());
                for (ticket, readied) in members {
                    let plugin = self.plugins.get_mut(&ticket.name).expect("it is wanted");
                    let notes = Vec::from_iter(plugin.notes());
                    plugin.commit(&ticket, readied, &switch, step);
                    self.needs_publishing |= !plugin.notes().eq(notes);
                }
            }
            // A newer source has come meanwhile.
            Ok(_) => {}
            Err(StartFailure {
                member,
                phase,
                error,
            }) => {
                if let Some(plugin) = self.plugins.get_mut(&team[member].name) {
                    plugin.start_failed(&team[member], phase, error, step);
                }
            }
        }
    }

    /// A reload also gives another chance to a plugin that is held, or whose team was taken back.
    fn reload(&mut self, name: &Name, reload: Reload) {
        let Some(plugin) = self.plugins.get_mut(name) else {
            return;
        };
        self.needs_listing |= plugin.release();
        let together = plugin
            .offer()
            .map_or(Vec::new(), |offer| offer.together.clone());
        for member in together.iter().chain([name]) {
            let plugin = self.plugins.get_mut(member);
            self.needs_listing |=
                plugin.is_some_and(|plugin| plugin.standing_mut().clear_rejection());
        }
        self.list_if_needed();
        if let Some(plugin) = self.plugins.get_mut(name) {
            plugin.reload(reload, &mut self.step);
        }
    }

    fn pass_time(&mut self) {
        let is_read_due = self.step.is_due(self.read_again_deadline());
        let step = &mut self.step;
        for (name, plugin) in &mut self.plugins {
            self.needs_listing |= plugin.pass_time(step);
            if is_read_due && plugin.standing().is_unread() {
                self.read_again_at = step.now.instant + READ_AGAIN;
                step.push(Effect::ReadLastGood(name.clone()));
            }
        }
        self.needs_listing |= self.admission.pass_time(step.now.instant);
        if step.is_due(self.sources.deadline()) {
            let manifest = self.admission.policy().rules.manifest.as_ref();
            self.sources
                .give_up_waiting(&stable_versions(&self.plugins), manifest, step);
            self.needs_listing = true;
        }
    }

    fn read_again_deadline(&self) -> Option<Instant> {
        let is_any_unread = self
            .plugins
            .values()
            .any(|plugin| plugin.standing().is_unread());
        is_any_unread.then_some(self.read_again_at)
    }

    fn settle(&mut self) {
        self.list_if_needed();
        // Going back needs a listing, to find what is desired instead.
        if self.sources.have_reported() {
            self.needs_listing |=
                probation::review(&mut self.plugins, &mut self.admission, &mut self.step);
            self.list_if_needed();
        }
        let (step, mut transition) = (&mut self.step, Transition::default());
        for plugin in self.plugins.values_mut() {
            plugin.ensure_a_version(step);
        }
        self.scheduler.start_ready(&mut self.plugins, step);
        // Afterwards, as a desired version may only now have turned out to be blocked.
        let mut has_stopgap_ended = false;
        for plugin in self.plugins.values_mut() {
            has_stopgap_ended |= plugin.end_stopgap();
        }
        if has_stopgap_ended {
            self.scheduler.start_ready(&mut self.plugins, step);
        }
        self.plugins.retain(|_, plugin| {
            plugin.tidy(step);
            plugin.standing_mut().store(&mut transition);
            !plugin.is_blank()
        });
        if !transition.records().is_empty() {
            step.push(Effect::Store(transition));
        }
        self.publish();
    }

    /// Compares what the sources hold now with what is desired so far.
    fn list_if_needed(&mut self) {
        if !self.needs_listing || !self.sources.have_reported() {
            return;
        }
        (self.needs_listing, self.needs_publishing) = (false, true);
        let (plugins, step, policy) = (&mut self.plugins, &mut self.step, self.admission.policy());
        let manifest = policy.rules.manifest.as_ref();
        let mut offers = self.sources.merge(&stable_versions(plugins), manifest);
        let names: Vec<Name> = match manifest {
            Some(manifest) => manifest
                .entries()
                .iter()
                .map(|entry| entry.name.clone())
                .collect(),
            None => offers.keys().cloned().collect(),
        };
        self.scheduler.listed(&names, manifest.is_some(), step);
        for name in &names {
            let new = || Plugin::new(name.clone(), Stored::default(), false);
            plugins.entry(name.clone()).or_insert_with(new);
        }
        for (name, plugin) in plugins.iter_mut() {
            plugin.set_offer(offers.remove(name), step.now.instant);
            if plugin.offer().is_none() && !policy.trust().is_required(name) {
                plugin.standing_mut().forget(step);
            }
        }
        let max_plugins = self.limits.max_plugins;
        self.admission.for_one_listing(|admission| {
            probation::follow_trials(plugins, admission, step);
            let mut desired = admit_all(&names, plugins, max_plugins, admission, step);
            let unlisted = Vec::from_iter(
                plugins
                    .keys()
                    .filter(|name| !desired.contains_key(*name))
                    .cloned(),
            );
            for name in unlisted.iter().chain(&names) {
                let plugin = plugins.get_mut(name).expect("it has a record");
                plugin.desire(
                    desired.remove(name).unwrap_or(Desired::Absent),
                    admission,
                    step,
                );
            }
        });
    }

    /// This comes last, so that whoever reads a source's position finds the plugins that far on.
    fn publish(&mut self) {
        let offered = || {
            self.plugins
                .values()
                .filter_map(|plugin| Some((&*plugin.offer()?.source, plugin)))
        };
        if std::mem::take(&mut self.needs_publishing) {
            let notes = offered()
                .flat_map(|(source, plugin)| plugin.notes().map(move |note| (source, note)));
            self.sources.publish(&Vec::from_iter(notes), &mut self.step);
        }
        if self.sources.have_reported() {
            self.sources.account_for(|id| {
                let outcome = |(_, plugin): (_, &Plugin)| Outcome {
                    serves: plugin.serving().is_some(),
                    is_building: plugin.is_building(),
                };
                offered()
                    .filter(|(source, _)| *source == id)
                    .map(outcome)
                    .collect()
            });
        }
        self.scheduler.follow_first_scan(
            &self.plugins,
            self.admission.policy().trust(),
            &mut self.step,
        );
    }
}

fn stable_versions(plugins: &Plugins) -> Vec<&Sourced> {
    plugins
        .values()
        .filter_map(|plugin| plugin.standing().stable())
        .collect()
}

/// What is desired of each plugin. When there are too many, those that have served keep their places.
fn admit_all(
    names: &[Name],
    plugins: &mut Plugins,
    max_plugins: usize,
    admission: &mut Admission,
    step: &mut Step,
) -> BTreeMap<Name, Desired> {
    let is_new = |plugin: &Plugin| plugin.standing().last_good().is_none();
    let mut names = names.to_vec();
    names.sort_by_key(|name| is_new(&plugins[name]));
    let (mut all, mut taken) = (BTreeMap::new(), 0);
    for name in names {
        let plugin = plugins.get_mut(&name).expect("it has a record");
        let desired = if taken >= max_plugins && is_new(plugin) && plugin.offer().is_some() {
            Desired::Refused(format!(
                "there are more than {max_plugins} plugins: remove some, or raise max-plugins"
            ))
        } else {
            plugin.admit(admission, step)
        };
        taken += usize::from(plugin.takes_a_place(&desired, admission));
        all.insert(name, desired);
    }
    all
}
