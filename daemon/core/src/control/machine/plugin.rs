//! The one record of a plugin, and the decisions that concern it alone.

use super::admission::Admission;
use super::attempt::{Attempt, Progress, Purpose};
use super::loops::LoopGuard;
use super::marks::Marks;
use super::messages::{
    BuildJob, Change, Effect, KeptLibrary, Readied, Reload, StartJob, StartPhase, Step, Ticket,
};
use super::notes;
use super::standing::Standing;
use super::version::{Desired, Offer, Serving, Version, VersionStatus};
use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::model::error::LoadError;
use crate::model::health::Vitals;
use crate::model::state::StateTransfer;
use crate::storage::records::{Risk, Stored};
use replug_compiler::Reuse;
use replug_watcher::text::one_line;
use replug_watcher::{Digest, Name};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::Level;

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
    /// A request that is not answered yet.
    reload: Option<Reload>,
    /// At most one for each [`Purpose`].
    attempts: Vec<Attempt>,
    serving: Option<Serving>,
    standing: Standing,
    /// The last good version as it is to run now. `None` if the rules no longer allow it.
    fallback: Option<Version>,
    /// It is not tried again until something changes.
    has_fallback_failed: bool,
    /// The rules no longer allow what serves. That stays only while a replacement is on its way.
    is_revoked: bool,
    start_marks: Marks,
    is_kept_library_unloadable: bool,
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
        &self.attempts
    }

    pub(super) fn attempt(&self, purpose: Purpose) -> Option<&Attempt> {
        self.attempts
            .iter()
            .find(|attempt| attempt.purpose == purpose)
    }

    pub(super) fn attempt_with(&self, ticket: &Ticket) -> Option<&Attempt> {
        self.attempts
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
        self.standing.is_going_back() && self.fallback.as_ref() == Some(&attempt.version)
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
        let retries = self.attempts.iter().filter_map(Attempt::retry_at);
        let hold = self.loop_guard.as_ref().and_then(LoopGuard::deadline);
        retries
            .chain(hold)
            .chain(self.standing.probation_ends())
            .min()
    }

    /// Whether there is nothing to remember.
    pub(super) fn is_blank(&self) -> bool {
        self.desired == Desired::Absent && self.standing.is_blank() && self.start_marks.is_empty()
    }

    fn lacks_a_version(&self) -> bool {
        self.serving.is_none() || self.standing.is_going_back()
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
            reload: None,
            attempts: Vec::new(),
            serving: None,
            standing: Standing::new(name.clone(), stored, is_unread),
            fallback: None,
            has_fallback_failed: false,
            is_revoked: false,
            start_marks: Marks::new(name.clone(), Risk::Starting),
            is_kept_library_unloadable: false,
            name,
        }
    }

    pub(super) fn found_mark(&mut self, risk: Risk, revision: Digest, count: u32, step: &mut Step) {
        match risk {
            Risk::Starting => self.start_marks.found(revision, count),
            Risk::OnProbation => self.standing.found_mark(revision, count, step),
        }
    }

    /// After a change that moves the last good version, the sources must be listed again.
    pub(super) fn standing_mut(&mut self) -> &mut Standing {
        &mut self.standing
    }

    pub(super) fn set_offer(&mut self, mut offer: Option<Offer>, now: Instant) {
        let trial = |offer: &Option<Offer>| Some(offer.as_ref()?.trial?.version);
        // No plugin begins or ends a trial by itself, and holding it then would hide that.
        if trial(&offer) != trial(&self.offer) {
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
        let is_changed = self.desired != desired;
        self.has_fallback_failed &= !is_changed && self.fallback == fallback;
        let is_outdated = |attempt: &Attempt| match attempt.purpose {
            Purpose::Desired => is_changed,
            Purpose::Fallback => {
                fallback.as_ref() != Some(&attempt.version)
                    || (is_changed && desired.version() == Some(&attempt.version))
            }
        };
        self.cancel(is_outdated, step);
        (self.desired, self.fallback) = (desired, fallback);
        // A version that is on its way is stored as it is offered now, as with a new signature.
        for attempt in &mut self.attempts {
            let newest = match attempt.purpose {
                Purpose::Desired => self.desired.version(),
                Purpose::Fallback => self.fallback.as_ref(),
            };
            attempt
                .version
                .clone_from(newest.expect("it would have been cancelled"));
        }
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
        let serving = self
            .serving()
            .filter(|serving| !serving.built.is_kept && !self.standing.is_going_back());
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

    /// Starts the desired version again. Requests that overlap are answered by one start.
    pub(super) fn reload(&mut self, mut reload: Reload, step: &mut Step) {
        if let Some(earlier) = self.reload {
            if reload.transfer == StateTransfer::Carry {
                reload.transfer = earlier.transfer;
            }
            if reload.reuse == Reuse::Cache {
                reload.reuse = earlier.reuse;
            }
        }
        self.reload = Some(reload);
        self.try_desired(step);
    }

    /// Acts on the deadlines that have come. True if the sources must be listed again.
    pub(super) fn pass_time(&mut self, step: &mut Step) -> bool {
        for index in 0..self.attempts.len() {
            if step.is_due(self.attempts[index].retry_at()) {
                self.build(index, step);
            }
        }
        if step.is_due(self.standing.probation_ends()) {
            self.standing.make_stable(step);
        }
        step.is_due(self.loop_guard.as_ref().and_then(LoopGuard::deadline)) && self.release()
    }

    /// Restores the last good version if that is needed, unless it is also the desired one.
    pub(super) fn ensure_a_version(&mut self, step: &mut Step) {
        let desired = self
            .attempt(Purpose::Desired)
            .map(|attempt| &attempt.version);
        if self.lacks_a_version() && desired != self.fallback.as_ref() {
            self.fall_back(step);
        }
    }

    /// The last thing in each step.
    pub(super) fn tidy(&mut self, step: &mut Step) {
        let is_replaced = self.is_building()
            || self
                .attempt(Purpose::Fallback)
                .is_some_and(Attempt::is_under_way);
        if self.is_revoked && !is_replaced {
            self.retire(step);
        }
        if !self.is_building() {
            self.reload = None;
        }
    }

    /// A clean stop says nothing against a version that is on probation.
    pub(super) fn stop(&mut self, step: &mut Step) {
        self.cancel(|_| true, step);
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

/// Its attempts, from the build to the commit.
impl Plugin {
    fn try_desired(&mut self, step: &mut Step) {
        if let Some(version) = self.desired.version().cloned() {
            self.cancel(|attempt| attempt.purpose == Purpose::Desired, step);
            self.begin(version, Purpose::Desired, step);
            self.set_status(VersionStatus::Building, Change::Building, step);
        }
    }

    fn fall_back(&mut self, step: &mut Step) {
        if self.lacks_a_version()
            && !self.has_fallback_failed
            && self.attempt(Purpose::Fallback).is_none()
            && let Some(version) = self.fallback.clone()
        {
            self.begin(version, Purpose::Fallback, step);
        }
    }

    fn begin(&mut self, version: Version, purpose: Purpose, step: &mut Step) {
        self.attempts
            .push(Attempt::new(&self.name, version, purpose, step));
        self.build(self.attempts.len() - 1, step);
    }

    fn build(&mut self, index: usize, step: &mut Step) {
        let attempt = &mut self.attempts[index];
        let reuse = self.reload.map_or(Reuse::Cache, |reload| reload.reuse);
        attempt.began = step.now.instant;
        attempt.built = self
            .standing
            .kept_ready(&attempt.version)
            .filter(|_| reuse == Reuse::Cache)
            .cloned();
        if attempt.built.is_some() {
            attempt.progress = Progress::Waiting;
            return;
        }
        attempt.progress = Progress::Building;
        let kept = match attempt.purpose {
            _ if self.serving.is_some() => KeptLibrary::Ignore,
            Purpose::Desired => KeptLibrary::Report,
            Purpose::Fallback if self.is_kept_library_unloadable => KeptLibrary::LastResort,
            Purpose::Fallback => KeptLibrary::Use,
        };
        let (
            ticket,
            Version {
                sourced,
                run_config,
            },
        ) = (attempt.ticket.clone(), attempt.version.clone());
        step.push(Effect::Build(Box::new(BuildJob {
            ticket,
            sourced,
            run_config,
            reuse,
            kept,
        })));
    }

    pub(super) fn stand_in_found(&mut self, ticket: &Ticket, step: &mut Step) {
        if self.attempt_with(ticket).is_some() {
            self.fall_back(step);
        }
    }

    /// A version that has ended `max_ended_runs` runs by starting starts only if somebody asks for it.
    pub(super) fn built(
        &mut self,
        ticket: &Ticket,
        outcome: Result<BuiltPlugin, LoadError>,
        max_ended_runs: u32,
        step: &mut Step,
    ) {
        let Some(index) = self.index_of(ticket) else {
            return;
        };
        let ended_runs = self.ended_runs(&self.attempts[index].version).unwrap_or(0);
        let attempt = &mut self.attempts[index];
        let is_asked_for = self.reload.is_some() && attempt.purpose == Purpose::Desired;
        match outcome {
            Ok(_) if ended_runs >= max_ended_runs && !is_asked_for => {
                let message = format!(
                    "replug ended while this version was starting in-process, {ended_runs} times in a \
                     row: mend it, use process isolation, or run `replug reload {}` to try it again",
                    self.name
                );
                self.fail(index, LoadError::permanent(message), step);
            }
            Ok(built) => (attempt.built, attempt.progress) = (Some(built), Progress::Waiting),
            Err(error) => self.fail(index, error, step),
        }
    }

    /// Reports why a version that is built cannot start.
    pub(super) fn block(&mut self, ticket: &Ticket, message: String, step: &mut Step) {
        let Some(index) = self.index_of(ticket) else {
            return;
        };
        self.attempts[index].progress = Progress::Blocked;
        if self.attempts[index].purpose == Purpose::Desired {
            self.report_failure(LoadError::permanent(message), step);
        }
    }

    /// Also gives how long the start is to linger.
    pub(super) fn start(&mut self, ticket: &Ticket, step: &mut Step) -> (StartJob, Duration) {
        let index = self
            .index_of(ticket)
            .expect("only live attempts are started");
        let ended_runs = self.ended_runs(&self.attempts[index].version);
        let attempt = &mut self.attempts[index];
        let was_blocked =
            std::mem::replace(&mut attempt.progress, Progress::Starting) == Progress::Blocked;
        // A reload is of the newest source. It must not reset the state of a last good version.
        let is_desired = attempt.purpose == Purpose::Desired;
        let asked = self.reload.map(|reload| reload.transfer);
        let asked = asked.filter(|asked| is_desired && *asked != StateTransfer::Carry);
        let job = StartJob {
            ticket: ticket.clone(),
            built: attempt.built.clone().expect("a start follows a build"),
            run_config: attempt.version.run_config.clone(),
            transfer: asked.unwrap_or(attempt.transfer),
            ended_runs,
        };
        if was_blocked && is_desired {
            self.set_status(VersionStatus::Building, Change::Building, step);
        }
        (
            job,
            self.loop_guard
                .as_mut()
                .map_or(Duration::ZERO, LoopGuard::starting),
        )
    }

    /// A start has ended, however it went. The attempt waits again, unless it is then committed or failed.
    pub(super) fn start_ended(&mut self, ticket: &Ticket, has_run_here: bool, step: &mut Step) {
        if let Some(guard) = &mut self.loop_guard {
            guard.started(step.now.instant);
        }
        let Some(index) = self.index_of(ticket) else {
            return;
        };
        let attempt = &mut self.attempts[index];
        attempt.progress = Progress::Waiting;
        if has_run_here {
            self.start_marks
                .remove(|revision| revision == attempt.version.revision(), step);
        }
    }

    pub(super) fn start_failed(
        &mut self,
        ticket: &Ticket,
        phase: StartPhase,
        mut error: LoadError,
        step: &mut Step,
    ) {
        let Some(index) = self.index_of(ticket) else {
            return;
        };
        let (name, attempt) = (&self.name, &self.attempts[index]);
        let is_kept = attempt.built.as_ref().is_some_and(|built| built.is_kept);
        self.is_kept_library_unloadable |=
            is_kept && phase == StartPhase::Loading && !error.is_transient;
        // After a canary's restart, the candidate may be about to serve again, and needs its state.
        let is_stopgap = attempt.purpose == Purpose::Fallback
            && self.serving.is_none()
            && self.attempt(Purpose::Desired).is_some();
        let is_asked = self
            .reload
            .is_some_and(|reload| reload.transfer != StateTransfer::Carry);
        let may_give_up_state = self.goes_back_with(attempt) && !is_stopgap && !is_asked;
        // It has started before, so what it lacks now, such as a database, may only be late.
        let is_last_good =
            self.lacks_a_version() && self.fallback.as_ref() == Some(&attempt.version);
        if error.is_about_state {
            if may_give_up_state && self.attempts[index].give_up_state() {
                let cause = one_line(&error.message);
                let line = format!(
                    "{name}: its previous version goes on without the present state: {cause}"
                );
                return step.log(Level::WARN, line);
            }
            error = error.reworded(|cause| {
                format!("{cause}; to start it afresh, without that state, run `replug reload {name} --reset-state`")
            });
        }
        error.is_transient |= is_last_good;
        self.fail(index, error, step);
    }

    /// Makes the started version the one that serves. If the plugin is new, it gets this `position`.
    pub(super) fn commit(
        &mut self,
        ticket: &Ticket,
        readied: Readied,
        probation: Duration,
        position: u64,
        step: &mut Step,
    ) {
        let index = self
            .index_of(ticket)
            .expect("only live attempts are committed");
        let Attempt {
            version,
            purpose,
            built,
            began,
            ..
        } = self.attempts.remove(index);
        let built = built.expect("a start follows a build");
        self.cancel(|attempt| attempt.purpose == Purpose::Fallback, step);
        if purpose == Purpose::Desired {
            self.start_marks.remove(|_| true, step);
        }
        let old = self.serving.take();
        // Its mark comes first, as the new version could end the process with its very first call.
        let keeps_state =
            self.standing
                .succeed(&version, old.as_ref(), self.offer.as_ref(), probation, step);
        step.push(Effect::Commit {
            ticket: ticket.clone(),
            keeps_state,
        });
        if self.standing.trial().is_some() {
            step.push(Effect::SetOnTrial(self.name.clone(), true));
        }
        if self.attempts.is_empty() && self.desired.version() == Some(&version) && !built.is_kept {
            self.status = VersionStatus::Ready;
        }
        (self.fallback, self.has_fallback_failed, self.is_revoked) =
            (Some(version.clone()), false, false);
        self.serving = Some(Serving {
            changes: old
                .as_ref()
                .and_then(|old| notes::changes(&old.built.snapshot, &built.snapshot)),
            position: old.as_ref().map_or(position, |old| old.position),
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

    fn fail(&mut self, index: usize, error: LoadError, step: &mut Step) {
        let (purpose, lacks_a_version) = (self.attempts[index].purpose, self.lacks_a_version());
        if error.is_transient {
            self.attempts[index].back_off(step.now.instant);
        } else {
            let attempt = self.attempts.remove(index);
            self.has_fallback_failed |=
                lacks_a_version && self.fallback.as_ref() == Some(&attempt.version);
            step.push(Effect::Cancel(attempt.ticket));
        }
        match purpose {
            Purpose::Desired => self.report_failure(error, step),
            Purpose::Fallback => {
                let cause = one_line(&error.message);
                step.log(
                    Level::ERROR,
                    format!(
                        "{}: its last good version cannot be restored: {cause}",
                        self.name
                    ),
                );
            }
        }
    }

    /// The same failure is told only once.
    fn report_failure(&mut self, error: LoadError, step: &mut Step) {
        let status = VersionStatus::Failed(error);
        if self.status != status {
            self.set_status(status, Change::Failed, step);
        }
    }

    fn cancel(&mut self, which: impl Fn(&Attempt) -> bool, step: &mut Step) {
        for attempt in self.attempts.extract_if(.., |attempt| which(attempt)) {
            step.push(Effect::Cancel(attempt.ticket));
        }
    }

    fn index_of(&self, ticket: &Ticket) -> Option<usize> {
        self.attempts
            .iter()
            .position(|attempt| attempt.ticket == *ticket)
    }

    fn ended_runs(&self, version: &Version) -> Option<u32> {
        version
            .can_end_the_process()
            .then(|| self.start_marks.ended_runs(version.revision()))
    }
}
