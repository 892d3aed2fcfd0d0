//! A plugin's attempts, from the build to the end of the start.

use super::attempt::{Attempt, Progress, Purpose};
use super::marks::Marks;
use super::messages::{BuildJob, Effect, KeptLibrary, Reload, StartJob, StartPhase, Step, Ticket};
use super::standing::Standing;
use super::version::Version;
use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::model::error::LoadError;
use crate::model::state::StateTransfer;
use crate::storage::records::Risk;
use replug_compiler::Reuse;
use replug_watcher::text::one_line;
use replug_watcher::{Digest, Name};
use tracing::Level;

pub(super) struct Attempts {
    name: Name,
    /// At most one for each [`Purpose`].
    all: Vec<Attempt>,
    /// A request that is not answered yet.
    reload: Option<Reload>,
    marks: Marks,
    /// The last good version is not tried again until something changes.
    has_fallback_failed: bool,
    is_kept_library_unloadable: bool,
}

/// What the attempts need to know of their plugin.
#[derive(Clone, Copy)]
pub(super) struct Situation<'a> {
    pub serves: bool,
    pub standing: &'a Standing,
    /// The last good version, if the rules allow it.
    pub fallback: Option<&'a Version>,
}

/// The failure of the desired version, which is to be reported.
pub(super) type Reported = Option<LoadError>;

impl Situation<'_> {
    /// Whether nothing serves that may stay.
    pub fn lacks_a_version(self) -> bool {
        !self.serves || self.standing.is_going_back()
    }

    /// Whether the plugin lacks a version, and this attempt would bring its last good one.
    fn depends_on(self, attempt: &Attempt) -> bool {
        self.lacks_a_version() && self.fallback == Some(&attempt.version)
    }

    pub fn goes_back_with(self, attempt: &Attempt) -> bool {
        self.standing.is_going_back() && self.depends_on(attempt)
    }
}

impl Attempts {
    pub fn new(name: Name) -> Self {
        Self {
            marks: Marks::new(name.clone(), Risk::Starting),
            name,
            all: Vec::new(),
            reload: None,
            has_fallback_failed: false,
            is_kept_library_unloadable: false,
        }
    }

    pub fn found_mark(&mut self, revision: Digest, count: u32) {
        self.marks.found(revision, count);
    }

    pub fn has_marks(&self) -> bool {
        !self.marks.is_empty()
    }

    pub fn all(&self) -> &[Attempt] {
        &self.all
    }

    pub fn of(&self, purpose: Purpose) -> Option<&Attempt> {
        self.all.iter().find(|attempt| attempt.purpose == purpose)
    }

    /// Requests that overlap are answered by one start.
    pub fn ask_for_reload(&mut self, mut reload: Reload) {
        if let Some(earlier) = self.reload {
            if reload.transfer == StateTransfer::Carry {
                reload.transfer = earlier.transfer;
            }
            if reload.reuse == Reuse::Cache {
                reload.reuse = earlier.reuse;
            }
        }
        self.reload = Some(reload);
    }

    pub fn forget_reload(&mut self) {
        self.reload = None;
    }

    /// Cancels the attempts that a new listing has made pointless. The others take their versions as
    /// they are offered now, as with a new signature.
    pub fn follow(
        &mut self,
        desired: Option<&Version>,
        fallback: Option<&Version>,
        is_desired_new: bool,
        step: &mut Step,
    ) {
        let newest = |attempt: &Attempt| match attempt.purpose {
            Purpose::Desired => desired.filter(|_| !is_desired_new),
            Purpose::Fallback if is_desired_new && desired == fallback => None,
            Purpose::Fallback => fallback.filter(|fallback| **fallback == attempt.version),
        };
        self.cancel(|attempt| newest(attempt).is_none(), step);
        for attempt in &mut self.all {
            if let Some(newest) = newest(attempt) {
                attempt.version.clone_from(newest);
            }
        }
    }

    pub fn allow_fallback_again(&mut self) {
        self.has_fallback_failed = false;
    }

    /// Begins to restore the last good version, if that is needed and there is one.
    pub fn fall_back(&mut self, situation: Situation<'_>, step: &mut Step) {
        if situation.lacks_a_version()
            && !self.has_fallback_failed
            && self.of(Purpose::Fallback).is_none()
            && let Some(version) = situation.fallback
        {
            self.begin(version, Purpose::Fallback, situation, step);
        }
    }

    /// It takes the place of any other for that purpose.
    pub fn begin(
        &mut self,
        version: &Version,
        purpose: Purpose,
        situation: Situation<'_>,
        step: &mut Step,
    ) {
        self.cancel(|attempt| attempt.purpose == purpose, step);
        self.all
            .push(Attempt::new(&self.name, version.clone(), purpose, step));
        self.build(self.all.len() - 1, situation, step);
    }

    /// Once the desired version has failed, there is nothing to keep the state whole for. True if the
    /// last good version can now start as usual.
    pub fn end_stopgap(&mut self, situation: Situation<'_>) -> bool {
        let is_over = |attempt: &Attempt| {
            attempt.transfer == StateTransfer::CarryWhole
                && attempt.progress != Progress::Starting
                && !self.is_stopgap(attempt, situation)
        };
        let Some(index) = self.all.iter().position(is_over) else {
            return false;
        };
        (self.all[index].transfer, self.all[index].progress) =
            (StateTransfer::Carry, Progress::Waiting);
        true
    }

    pub fn retry_due(&mut self, situation: Situation<'_>, step: &mut Step) {
        for index in 0..self.all.len() {
            if step.is_due(self.all[index].retry_at()) {
                self.build(index, situation, step);
            }
        }
    }

    fn build(&mut self, index: usize, situation: Situation<'_>, step: &mut Step) {
        let attempt = &mut self.all[index];
        let reuse = self.reload.map_or(Reuse::Cache, |reload| reload.reuse);
        let may_reuse = |built: &&BuiltPlugin| {
            reuse == Reuse::Cache && (!built.is_kept || attempt.purpose == Purpose::Fallback)
        };
        attempt.built = situation
            .standing
            .kept_ready(&attempt.version)
            .filter(may_reuse)
            .cloned();
        attempt.began = step.now.instant;
        if attempt.built.is_some() {
            attempt.progress = Progress::Waiting;
            return;
        }
        attempt.progress = Progress::Building;
        let kept = match attempt.purpose {
            _ if situation.serves => KeptLibrary::Ignore,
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

    /// A version that has ended `max_ended_runs` runs by starting starts only if somebody asks for it.
    pub fn built(
        &mut self,
        ticket: &Ticket,
        outcome: Result<BuiltPlugin, LoadError>,
        max_ended_runs: u32,
        situation: Situation<'_>,
        step: &mut Step,
    ) -> Reported {
        let index = self.index_of(ticket)?;
        let ended_runs = self.ended_runs(&self.all[index].version).unwrap_or(0);
        let attempt = &mut self.all[index];
        let is_asked_for = self.reload.is_some() && attempt.purpose == Purpose::Desired;
        let error = match outcome {
            Ok(built) if ended_runs < max_ended_runs || is_asked_for => {
                (attempt.built, attempt.progress) = (Some(built), Progress::Waiting);
                return None;
            }
            Ok(_) => LoadError::permanent(format!(
                "replug ended while this version was starting in-process, {ended_runs} times in a \
                 row: mend it, use process isolation, or run `replug reload {}` to try it again",
                self.name
            )),
            Err(error) => error,
        };
        self.fail(index, error, situation, step)
    }

    /// For a version that is built, and cannot start for this reason.
    pub fn block(&mut self, ticket: &Ticket, reason: String) -> Reported {
        let index = self.index_of(ticket)?;
        self.all[index].progress = Progress::Blocked;
        (self.all[index].purpose == Purpose::Desired).then(|| LoadError::permanent(reason))
    }

    pub fn start(&mut self, ticket: &Ticket, situation: Situation<'_>) -> StartJob {
        let index = self
            .index_of(ticket)
            .expect("only live attempts are started");
        self.all[index].progress = Progress::Starting;
        if self.is_stopgap(&self.all[index], situation) {
            self.all[index].transfer = StateTransfer::CarryWhole;
        }
        let attempt = &self.all[index];
        StartJob {
            ticket: ticket.clone(),
            built: attempt.built.clone().expect("a start follows a build"),
            run_config: attempt.version.run_config.clone(),
            transfer: self.asked_transfer(attempt).unwrap_or(attempt.transfer),
            ended_runs: self.ended_runs(&attempt.version),
        }
    }

    /// The attempt waits again, unless it is then taken or failed.
    pub fn start_ended(&mut self, ticket: &Ticket, has_run_here: bool, step: &mut Step) {
        let Some(index) = self.index_of(ticket) else {
            return;
        };
        let attempt = &mut self.all[index];
        attempt.progress = Progress::Waiting;
        if has_run_here {
            self.marks
                .remove(|revision| revision == attempt.version.revision(), step);
        }
    }

    pub fn start_failed(
        &mut self,
        ticket: &Ticket,
        phase: StartPhase,
        mut error: LoadError,
        situation: Situation<'_>,
        step: &mut Step,
    ) -> Reported {
        let index = self.index_of(ticket)?;
        let (name, attempt) = (&self.name, &self.all[index]);
        let is_kept = attempt.built.as_ref().is_some_and(|built| built.is_kept);
        self.is_kept_library_unloadable |=
            is_kept && phase == StartPhase::Loading && !error.is_transient;
        let may_give_up_state =
            situation.goes_back_with(attempt) && self.asked_transfer(attempt).is_none();
        // It has started before, so what it lacks now, such as a database, may only be late.
        error.is_transient |= situation.depends_on(attempt);
        if let Some(copy) = self.asked_transfer(attempt).and_then(StateTransfer::copy) {
            error = error.reworded(|cause| {
                format!("copy {copy} was not put back: {cause}; `replug reload {name}` goes on with the present state")
            });
        } else if error.is_about_state {
            if attempt.transfer == StateTransfer::CarryWhole {
                let cause = one_line(&error.message);
                step.log(Level::WARN, format!("{name}: its last good version does not stand in for its newest source: {cause}"));
                self.all[index].progress = Progress::Deferred;
                return None;
            }
            if may_give_up_state && self.all[index].give_up_state() {
                let cause = one_line(&error.message);
                step.log(
                    Level::WARN,
                    format!(
                        "{name}: its previous version goes on without the present state: {cause}"
                    ),
                );
                return None;
            }
            error = error.reworded(|cause| {
                format!("{cause}; to start it afresh, without that state, run `replug reload {name} --reset-state`")
            });
        }
        self.fail(index, error, situation, step)
    }

    /// Gives up the attempt that has succeeded. No last good version is needed then.
    pub fn take(&mut self, ticket: &Ticket, step: &mut Step) -> Attempt {
        let attempt = self
            .all
            .remove(self.index_of(ticket).expect("only live attempts succeed"));
        self.cancel(|other| other.purpose == Purpose::Fallback, step);
        self.has_fallback_failed = false;
        if attempt.purpose == Purpose::Desired {
            self.marks.remove(|_| true, step);
        }
        attempt
    }

    pub fn cancel(&mut self, which: impl Fn(&Attempt) -> bool, step: &mut Step) {
        for attempt in self.all.extract_if(.., |attempt| which(attempt)) {
            step.push(Effect::Cancel(attempt.ticket));
        }
    }

    fn fail(
        &mut self,
        index: usize,
        error: LoadError,
        situation: Situation<'_>,
        step: &mut Step,
    ) -> Reported {
        let purpose = self.all[index].purpose;
        if error.is_transient {
            self.all[index].back_off(step.now.instant);
        } else {
            self.has_fallback_failed |= situation.depends_on(&self.all[index]);
            self.cancel(|attempt| attempt.purpose == purpose, step);
        }
        if purpose == Purpose::Fallback {
            let (name, cause) = (&self.name, one_line(&error.message));
            step.log(
                Level::ERROR,
                format!("{name}: its last good version cannot be restored: {cause}"),
            );
            return None;
        }
        Some(error)
    }

    /// Whether it is only to serve until other code has started. After a canary's restart, that is the
    /// candidate, which needs all of its state.
    fn is_stopgap(&self, attempt: &Attempt, situation: Situation<'_>) -> bool {
        let is_coming = |desired: &Attempt| {
            desired.is_under_way() && desired.version.revision() != attempt.version.revision()
        };
        !situation.serves && self.of(Purpose::Desired).is_some_and(is_coming)
    }

    /// A reload is of the newest source. It must not reset the state of a last good version.
    fn asked_transfer(&self, attempt: &Attempt) -> Option<StateTransfer> {
        let asked = self.reload?.transfer;
        (attempt.purpose == Purpose::Desired && asked != StateTransfer::Carry).then_some(asked)
    }

    fn index_of(&self, ticket: &Ticket) -> Option<usize> {
        self.all
            .iter()
            .position(|attempt| attempt.ticket == *ticket)
    }

    fn ended_runs(&self, version: &Version) -> Option<u32> {
        version
            .can_end_the_process()
            .then(|| self.marks.ended_runs(version.revision()))
    }
}
