//! The one record of a plugin, and the decisions that concern it alone.

use super::admission::Admission;
use super::attempt::{Attempt, Progress, Purpose};
use super::attempts::{Attempts, Reported, Situation};
use super::loops::LoopGuard;
use super::messages::{Change, Effect, Readied, Reload, StartJob, StartPhase, Step, Ticket};
use super::notes;
use super::standing::{Arrival, Standing};
use super::version::{Desired, Offer, Serving, Version, VersionStatus};
use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::model::error::LoadError;
use crate::model::health::Vitals;
use crate::storage::records::{Risk, Sourced, Stored};
use replug_watcher::{Digest, Name};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(super) type Plugins = BTreeMap<Name, Plugin>;

pub(crate) struct Plugin {
    name: Name,
    offer: Option<Offer>,
    /// What subscribers were last told of the offer.
    announced: Option<OfferSummary>,
    /// While the offer can be read.
    loop_guard: Option<LoopGuard>,
    desired: Desired,
    status: VersionStatus,
    attempts: Attempts,
    serving: Option<Serving>,
    standing: Standing,
    /// The last good version as it is to run now. `None` if the rules no longer allow it.
    fallback: Option<Version>,
    /// The rules no longer allow what serves. That stays only while a replacement is on its way.
    is_revoked: bool,
}

/// The moment at which the members of a team begin to serve.
pub(super) struct Switch {
    /// Counts them, for the order in which plugins stop.
    pub number: u64,
    pub team: Vec<Name>,
    pub probation: Duration,
}

type OfferSummary = (Option<Digest>, Option<Digest>, Arc<str>);

/// Looking at it.
impl Plugin {
    pub fn offer(&self) -> Option<&Offer> {
        self.offer.as_ref()
    }

    pub fn status(&self) -> &VersionStatus {
        &self.status
    }

    pub fn is_building(&self) -> bool {
        matches!(self.status, VersionStatus::Building)
    }

    pub fn serving(&self) -> Option<&Serving> {
        self.serving.as_ref()
    }

    /// Its name in its source.
    pub fn place(&self) -> Option<&Arc<str>> {
        let old = self.standing.last_good().map(|old| &old.place);
        self.offer().map(|offer| &offer.place).or(old)
    }

    pub(super) fn standing(&self) -> &Standing {
        &self.standing
    }

    pub(super) fn attempts(&self) -> &[Attempt] {
        self.attempts.all()
    }

    pub(super) fn attempt_with(&self, ticket: &Ticket) -> Option<&Attempt> {
        self.attempts()
            .iter()
            .find(|attempt| attempt.ticket == *ticket)
    }

    /// Whether it serves, under this name or as a service that it provides.
    pub(super) fn answers_to(&self, service: &Name) -> bool {
        self.serving()
            .is_some_and(|serving| self.name == *service || serving.provides.contains(service))
    }

    /// Once it has switched it is on its own again, also after a restart.
    pub(super) fn is_yet_to_switch(&self) -> bool {
        self.desired != Desired::Absent
            && (self.fallback.is_none() || self.fallback.as_ref() != self.desired.version())
    }

    pub(super) fn goes_back_with(&self, attempt: &Attempt) -> bool {
        situation(&self.serving, &self.standing, &self.fallback).goes_back_with(attempt)
    }

    /// Whether a kept library of the same version serves meanwhile, so that nothing need wait for it.
    pub(super) fn is_rebuilding(&self, attempt: &Attempt) -> bool {
        self.serving()
            .is_some_and(|serving| serving.built.is_kept && serving.version == attempt.version)
    }

    /// What an author should know although the plugin serves.
    pub(super) fn notes(&self) -> impl Iterator<Item = String> {
        let of_trust = self
            .offer()
            .and_then(|offer| Some(offer.narrowed.as_ref()?.notice.clone()));
        let of_build = self
            .serving()
            .into_iter()
            .flat_map(|serving| serving.built.notices.clone());
        let of_loop = self.loop_guard.as_ref().and_then(LoopGuard::note);
        let of_state = self
            .serving()
            .and_then(|serving| serving.vitals.checkpoint_failure.clone());
        let all = of_trust
            .into_iter()
            .chain(of_build)
            .chain(of_loop)
            .chain(of_state);
        all.map(|note| format!("{}: {note}", self.name))
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let retries = self.attempts().iter().filter_map(Attempt::retry_at);
        let hold = self.loop_guard.as_ref().and_then(LoopGuard::deadline);
        retries
            .chain(hold)
            .chain(self.standing.probation_ends())
            .min()
    }

    /// Whether there is nothing to remember.
    pub(super) fn is_blank(&self) -> bool {
        self.desired == Desired::Absent && self.standing.is_blank() && !self.attempts.has_marks()
    }
}

/// What is desired of it.
impl Plugin {
    pub(super) fn new(name: Name, stored: Stored, is_unread: bool) -> Self {
        Self {
            offer: None,
            announced: None,
            loop_guard: None,
            desired: Desired::Absent,
            status: VersionStatus::Removed,
            attempts: Attempts::new(name.clone()),
            serving: None,
            standing: Standing::new(name.clone(), stored, is_unread),
            fallback: None,
            is_revoked: false,
            name,
        }
    }

    pub(super) fn found_mark(&mut self, risk: Risk, revision: Digest, count: u32, step: &mut Step) {
        match risk {
            Risk::Starting => self.attempts.found_mark(revision, count),
            Risk::OnProbation => self.standing.found_mark(revision, count, step),
        }
    }

    pub(super) fn take_unread(&mut self, version: Option<Sourced>) -> bool {
        self.standing.take_unread(version, self.serving.is_some())
    }

    /// After a change that moves the last good version, the sources must be listed again.
    pub(super) fn standing_mut(&mut self) -> &mut Standing {
        &mut self.standing
    }

    pub(super) fn set_offer(&mut self, mut offer: Option<Offer>, now: Instant) {
        // New terms come from a push, and holding that would hide the end of a trial or split a team.
        let is_pushed =
            |(new, old): (&Offer, &Offer)| (new.trial, &new.together) != (old.trial, &old.together);
        if offer.as_ref().zip(self.offer()).is_some_and(is_pushed) {
            self.loop_guard = None;
        }
        let is_building = self.is_building();
        match offer.as_mut().and_then(|offer| offer.found.as_mut().ok()) {
            Some(newest) => {
                let guard = self
                    .loop_guard
                    .get_or_insert_with(|| LoopGuard::new(newest));
                guard.filter(newest, is_building, now);
            }
            None => self.loop_guard = None,
        }
        self.offer = offer;
    }

    pub(super) fn admit(&mut self, admission: &mut Admission, step: &mut Step) -> Desired {
        match &mut self.offer {
            Some(offer) => admission.admit(&self.name, offer, &mut self.standing, step),
            None => Desired::Refused("the manifest lists it, but no source has it".into()),
        }
    }

    /// Whether it counts towards `max-plugins`, if this is desired of it.
    pub(super) fn takes_a_place(&self, desired: &Desired, admission: &mut Admission) -> bool {
        let is_allowed = |old| admission.allowed(&self.name, old).is_some();
        desired.version().is_some() || self.standing.last_good().is_some_and(is_allowed)
    }

    pub(super) fn desire(&mut self, desired: Desired, admission: &mut Admission, step: &mut Step) {
        let fallback = self
            .standing
            .last_good()
            .and_then(|old| admission.allowed(&self.name, old));
        let taken_back = self.serving().filter(|_| self.standing.is_going_back());
        self.is_revoked = fallback.is_none()
            || taken_back.is_some_and(|serving| {
                admission
                    .allowed(&self.name, &serving.version.sourced)
                    .is_none()
            });
        // What is ready may have been taken back or withdrawn, and yet be asked for again.
        let is_undone = self.status == VersionStatus::Ready
            && (fallback.is_none() || self.standing.is_going_back());
        let is_changed = self.desired != desired || is_undone;
        if is_changed || self.fallback != fallback {
            self.attempts.allow_fallback_again();
        }
        self.attempts
            .follow(desired.version(), fallback.as_ref(), is_changed, step);
        (self.desired, self.fallback) = (desired, fallback);
        if is_changed {
            self.follow_desired(step);
        } else if self.announced != self.offer_summary() {
            // It is refused for the same reason as the last, or is the same version from another place.
            let is_skipped = matches!(self.status, VersionStatus::Skipped(_));
            self.announce(
                if is_skipped {
                    Change::Skipped
                } else {
                    Change::Status
                },
                step,
            );
        }
    }

    fn follow_desired(&mut self, step: &mut Step) {
        let serving = self.serving().filter(|serving| {
            !serving.built.is_kept && !self.standing.is_going_back() && self.fallback.is_some()
        });
        match self.desired.clone() {
            Desired::Version(version)
                if serving.is_some_and(|serving| serving.version == *version) =>
            {
                self.set_status(VersionStatus::Ready, Change::Status, step);
            }
            Desired::Version(version) => {
                // First, as it is in the cache as a rule.
                if self.fallback.as_ref() != Some(&version) {
                    self.fall_back(step);
                }
                self.try_desired(step);
            }
            Desired::Broken(why) => {
                self.set_status(
                    VersionStatus::Failed(LoadError::permanent(why)),
                    Change::Failed,
                    step,
                );
            }
            Desired::Refused(why) => {
                self.set_status(VersionStatus::Skipped(why), Change::Skipped, step)
            }
            Desired::Absent => {
                self.status = VersionStatus::Removed;
                if !self.retire(step) {
                    self.announce(Change::Status, step);
                }
            }
        }
    }

    /// Ends a hold for a reload loop. True if it had one.
    pub(super) fn release(&mut self) -> bool {
        self.loop_guard.as_mut().is_some_and(LoopGuard::release)
    }

    /// Starts the desired version again.
    pub(super) fn reload(&mut self, reload: Reload, step: &mut Step) {
        self.attempts.ask_for_reload(reload);
        self.try_desired(step);
    }

    /// Acts on the deadlines that have come. True if the sources must be listed again.
    pub(super) fn pass_time(&mut self, step: &mut Step) -> bool {
        self.attempts.retry_due(
            situation(&self.serving, &self.standing, &self.fallback),
            step,
        );
        if step.is_due(self.standing.probation_ends()) {
            self.standing.make_stable(step);
        }
        step.is_due(self.loop_guard.as_ref().and_then(LoopGuard::deadline)) && self.release()
    }

    /// Restores the last good version if that is needed, unless it is also the desired one.
    pub(super) fn ensure_a_version(&mut self, step: &mut Step) {
        let desired = self
            .attempts
            .of(Purpose::Desired)
            .map(|attempt| &attempt.version);
        if desired != self.fallback.as_ref() {
            self.fall_back(step);
        }
    }

    pub(super) fn end_stopgap(&mut self) -> bool {
        self.attempts
            .end_stopgap(situation(&self.serving, &self.standing, &self.fallback))
    }

    /// The last thing in each step.
    pub(super) fn tidy(&mut self, step: &mut Step) {
        let is_replaced = self.is_building()
            || self
                .attempts
                .of(Purpose::Fallback)
                .is_some_and(Attempt::is_under_way);
        if self.is_revoked && !is_replaced {
            self.retire(step);
        }
        if !self.is_building() {
            self.attempts.forget_reload();
        }
        if self.status == VersionStatus::Ready
            && self.offer().is_some_and(|offer| !offer.is_last_good)
        {
            self.standing.remove_other_marks(step);
        }
    }

    /// A clean stop says nothing against a version that is on probation.
    pub(super) fn stop(&mut self, step: &mut Step) {
        self.attempts.cancel(|_| true, step);
        self.standing.remove_marks(step);
    }

    /// Takes what is known of the version that serves. True if its notes have changed.
    pub(super) fn set_vitals(&mut self, vitals: Vitals, step: &mut Step) -> bool {
        let Some(serving) = &mut self.serving else {
            return false;
        };
        if vitals.is_lost {
            self.retire(step);
            // It must not go on being reported as ready.
            if self.status == VersionStatus::Ready {
                self.try_desired(step);
            }
            return true;
        }
        let is_news = serving.vitals.trouble != vitals.trouble;
        let have_notes_changed = serving.vitals.checkpoint_failure != vitals.checkpoint_failure;
        serving.vitals = vitals;
        if is_news {
            self.announce(Change::Status, step);
        }
        have_notes_changed
    }

    /// Keeps the library of what serves, unless that is a candidate.
    pub(super) fn keep_library(&self, step: &mut Step) {
        if let Some(serving) = self.serving().filter(|_| self.standing.trial().is_none()) {
            step.push(Effect::KeepLibrary(
                self.name.clone(),
                Box::new(serving.built.clone()),
            ));
        }
    }

    /// True if it was serving.
    fn retire(&mut self, step: &mut Step) -> bool {
        let was_serving = self.serving.take().is_some();
        if was_serving {
            step.push(Effect::Retire(self.name.clone()));
            self.announce(Change::Remove, step);
        }
        was_serving
    }

    fn set_status(&mut self, status: VersionStatus, change: Change, step: &mut Step) {
        self.status = status;
        self.announce(change, step);
    }

    fn announce(&mut self, change: Change, step: &mut Step) {
        self.announced = self.offer_summary();
        step.push(Effect::Announce(self.name.clone(), change));
    }

    fn offer_summary(&self) -> Option<OfferSummary> {
        self.offer()
            .map(|offer| (offer.digest(), offer.stands_for(), offer.source.clone()))
    }
}

/// Its attempts, as they change its status and what serves.
impl Plugin {
    fn try_desired(&mut self, step: &mut Step) {
        if let Some(version) = self.desired.version() {
            let situation = situation(&self.serving, &self.standing, &self.fallback);
            self.attempts
                .begin(version, Purpose::Desired, situation, step);
            self.set_status(VersionStatus::Building, Change::Building, step);
        }
    }

    pub(super) fn fall_back(&mut self, step: &mut Step) {
        self.attempts.fall_back(
            situation(&self.serving, &self.standing, &self.fallback),
            step,
        );
    }

    pub(super) fn built(
        &mut self,
        ticket: &Ticket,
        outcome: Result<BuiltPlugin, LoadError>,
        max_ended_runs: u32,
        step: &mut Step,
    ) {
        let situation = situation(&self.serving, &self.standing, &self.fallback);
        let failure = self
            .attempts
            .built(ticket, outcome, max_ended_runs, situation, step);
        self.report(failure, step);
    }

    pub(super) fn block(&mut self, ticket: &Ticket, reason: String, step: &mut Step) {
        let failure = self.attempts.block(ticket, reason);
        self.report(failure, step);
    }

    /// Also gives how long the start is to linger.
    pub(super) fn start(&mut self, ticket: &Ticket, step: &mut Step) -> (StartJob, Duration) {
        let desired = self.attempts.of(Purpose::Desired);
        if desired.is_some_and(|desired| {
            desired.ticket == *ticket && desired.progress == Progress::Blocked
        }) {
            self.set_status(VersionStatus::Building, Change::Building, step);
        }
        let linger = self
            .loop_guard
            .as_mut()
            .map_or(Duration::ZERO, LoopGuard::starting);
        let situation = situation(&self.serving, &self.standing, &self.fallback);
        (self.attempts.start(ticket, situation), linger)
    }

    /// A start has ended, however it went.
    pub(super) fn start_ended(&mut self, ticket: &Ticket, has_run_here: bool, step: &mut Step) {
        if let Some(guard) = &mut self.loop_guard {
            guard.started(step.now.instant);
        }
        self.attempts.start_ended(ticket, has_run_here, step);
    }

    pub(super) fn start_failed(
        &mut self,
        ticket: &Ticket,
        phase: StartPhase,
        error: LoadError,
        step: &mut Step,
    ) {
        let situation = situation(&self.serving, &self.standing, &self.fallback);
        let failure = self
            .attempts
            .start_failed(ticket, phase, error, situation, step);
        self.report(failure, step);
    }

    /// Makes the started version the one that serves.
    pub(super) fn commit(
        &mut self,
        ticket: &Ticket,
        readied: Readied,
        switch: &Switch,
        step: &mut Step,
    ) {
        let Attempt {
            version,
            built,
            began,
            ..
        } = self.attempts.take(ticket, step);
        let (built, old) = (built.expect("a start follows a build"), self.serving.take());
        let together = Vec::from_iter(
            switch
                .team
                .iter()
                .filter(|other| **other != self.name)
                .cloned(),
        );
        let arrival = Arrival {
            version: &version,
            old: old.as_ref(),
            offer: self.offer.as_ref(),
            together: &together,
            probation: switch.probation,
        };
        // Its mark comes first, as the new version could end the process with its very first call.
        let keeps_state = self.standing.succeed(&arrival, step);
        step.push(Effect::Commit {
            ticket: ticket.clone(),
            keeps_state,
        });
        if self.standing.trial().is_some() {
            step.push(Effect::SetOnTrial(self.name.clone(), true));
        }
        if self.attempts().is_empty() && self.desired.version() == Some(&version) && !built.is_kept
        {
            self.status = VersionStatus::Ready;
        }
        (self.fallback, self.is_revoked) = (Some(version.clone()), false);
        self.serving = Some(Serving {
            changes: old
                .as_ref()
                .and_then(|old| notes::changes(&old.built.snapshot, &built.snapshot)),
            position: old.as_ref().map_or(switch.number, |old| old.position),
            version,
            built,
            provides: readied.provides,
            set_aside: readied.set_aside,
            vitals: Vitals::default(),
            loaded_at: step.now.wall_ms,
            took: step.now.instant - began,
        });
        self.announce(
            if old.is_some() {
                Change::Update
            } else {
                Change::Add
            },
            step,
        );
        self.keep_library(step);
    }

    /// The same failure is told only once.
    fn report(&mut self, failure: Reported, step: &mut Step) {
        if let Some(status) = failure
            .map(VersionStatus::Failed)
            .filter(|status| *status != self.status)
        {
            self.set_status(status, Change::Failed, step);
        }
    }
}

/// It takes the fields one by one, so that the attempts can be changed meanwhile.
fn situation<'a>(
    serving: &Option<Serving>,
    standing: &'a Standing,
    fallback: &'a Option<Version>,
) -> Situation<'a> {
    Situation {
        serves: serving.is_some(),
        standing,
        fallback: fallback.as_ref(),
    }
}
