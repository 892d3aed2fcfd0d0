//! Keeps the previous version ready for a while after an update, and goes back to it if the new one
//! turns out not to work. A canary's candidate is on probation for as long as its trial lasts.

use super::Supervisor;
use super::effects::Serving;
use super::inbox::SupervisorMessage;
use super::sources::{self, Candidate};
use crate::control::reconciler::Input;
use crate::dispatch::lifecycle::load::BuiltPlugin;
use crate::dispatch::lifecycle::start::Start;
use crate::storage::data_dir::Sourced;
use crate::storage::rejection::Rejection;
use replug_watcher::rollout::Trial;
use replug_watcher::text::one_line;
use replug_watcher::{Digest, Name};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

/// How often the time and a trial's calls are looked at. A change of health is seen at once.
const INTERVAL: Duration = Duration::from_millis(250);
/// In-process, a crash ends the run. So many of those in a row reject a version.
const MAX_ENDED_RUNS: u32 = 3;

pub(super) struct Probation {
    /// Of the version that is on probation.
    revision: Digest,
    /// `None` for a plugin that is new, and so is removed if it fails.
    previous: Option<Previous>,
    trial: Option<Trial>,
    /// The plugins that switched with it, and go back with it.
    together: Vec<Name>,
    stage: Stage,
}

#[derive(Clone)]
struct Previous {
    sourced: Sourced,
    /// `None` if it has not served in this run.
    built: Option<BuiltPlugin>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// It was under way when the last run ended, and begins anew when the version serves.
    Interrupted,
    Since(Instant),
    /// The previous version is on its way.
    GoingBack,
}

impl Probation {
    fn goes_back_to(&self, revision: Digest) -> Option<&Previous> {
        let previous = self
            .previous
            .as_ref()
            .filter(|_| self.stage == Stage::GoingBack);
        previous.filter(|previous| previous.sourced.snapshot.revision() == revision)
    }
}

impl Supervisor {
    /// Takes up what the last run left.
    pub(super) fn resume_probations(&mut self) {
        for (name, sourced) in self.data_dir.take_previous() {
            let Some(revision) = self.last_good_revision(&name) else {
                self.data_dir.set_previous(&name, None);
                continue;
            };
            // Then a candidate was serving, or a version that was being taken back. The durable state
            // may be one that only that can read.
            let stage = if sourced.snapshot.revision() == revision {
                Stage::GoingBack
            } else {
                Stage::Interrupted
            };
            let previous = Some(Previous {
                sourced,
                built: None,
            });
            let probation = Probation {
                revision,
                previous,
                trial: None,
                together: Vec::new(),
                stage,
            };
            self.probations.insert(name, probation);
        }
        for (name, revision) in self.jobs.probation_marks.with_at_least(MAX_ENDED_RUNS) {
            self.jobs.probation_marks.end(&name, revision);
            let cause =
                format!("replug ended {MAX_ENDED_RUNS} times in a row while it served in-process");
            tracing::error!("{name} is taken back: {cause}");
            // A canary's candidate is not the last good version on disk, and needs no going back from.
            if self.last_good_revision(&name) == Some(revision) {
                let previous = self
                    .probations
                    .get(&name)
                    .and_then(|probation| probation.previous.clone());
                self.end_probation(&name);
                self.data_dir
                    .set_last_good_for_now(&name, previous.map(|previous| previous.sourced));
                self.data_dir.store_last_good(&name);
            }
            self.data_dir.reject(
                &name,
                Rejection::new(revision, None, taken_back(&name, &cause)),
            );
        }
    }

    /// A clean stop says nothing against the versions that are on probation.
    pub(super) fn suspend_probations(&mut self) {
        for (name, probation) in self.probations.drain() {
            self.jobs.probation_marks.end(&name, probation.revision);
        }
    }

    /// Whether a start of this revision is the way back from a version on probation.
    pub(super) fn is_going_back_to(&self, name: &Name, revision: Digest) -> bool {
        self.probations
            .get(name)
            .and_then(|probation| probation.goes_back_to(revision))
            .is_some()
    }

    /// The library of that revision, if it was kept ready for that.
    pub(super) fn kept_ready(&self, name: &Name, revision: Digest) -> Option<BuiltPlugin> {
        self.probations
            .get(name)?
            .goes_back_to(revision)?
            .built
            .clone()
    }

    /// Records a version that has just begun to serve in the place of `old`: as the last good one, and
    /// as on probation.
    pub(super) fn record_version(
        &mut self,
        name: &Name,
        sourced: Sourced,
        built: &BuiltPlugin,
        start: &Start,
        old: Option<&Serving>,
    ) {
        let (revision, new) = (sourced.snapshot.revision(), &start.generation);
        let probation = match self.probations.remove(name) {
            Some(same) if same.revision == revision && same.stage != Stage::GoingBack => Some(same),
            earlier => {
                if let Some(earlier) = &earlier {
                    self.jobs.probation_marks.end(name, earlier.revision);
                }
                let had_one = earlier.is_some();
                let next = self.next_probation(name, revision, earlier, start, old);
                let stored = next
                    .as_ref()
                    .and_then(|next| Some(next.previous.as_ref()?.sourced.clone()));
                if had_one || stored.is_some() {
                    self.data_dir.set_previous(name, stored);
                }
                next
            }
        };
        let is_on_trial = probation
            .as_ref()
            .is_some_and(|probation| probation.trial.is_some());
        new.set_on_trial(is_on_trial);
        if is_on_trial {
            self.data_dir.set_last_good_for_now(name, Some(sourced));
        } else {
            self.data_dir.set_last_good(name, sourced);
            self.keep_library(name, built);
        }
        if let Some(mut probation) = probation {
            if new.instance.library().is_some() {
                self.jobs.probation_marks.begin(name, revision);
            }
            if probation.stage == Stage::Interrupted {
                probation.together = sources::together_with(name, &self.candidates);
                probation.stage = Stage::Since(Instant::now());
            }
            self.probations.insert(name.clone(), probation);
            self.schedule_review();
        }
    }

    fn next_probation(
        &self,
        name: &Name,
        revision: Digest,
        earlier: Option<Probation>,
        start: &Start,
        old: Option<&Serving>,
    ) -> Option<Probation> {
        let last_good = self.data_dir.last_good().get(name);
        if last_good.is_some_and(|last| last.snapshot.revision() == revision) {
            return None;
        }
        let does_not_work = |old: &Serving| {
            old.generation.unfitness().is_some() || old.generation.has_only_failed()
        };
        let trial = self
            .candidates
            .get(name)
            .and_then(|candidate| candidate.terms.trial);
        let previous = match earlier {
            Some(earlier)
                if earlier.trial.is_some()
                    || earlier.stage == Stage::GoingBack
                    || old.is_some_and(does_not_work) =>
            {
                earlier.previous
            }
            // It is no better to go back to. But a canary has to return to the stable version.
            _ if trial.is_none() && old.is_some_and(|old| old.generation.unfitness().is_some()) => {
                return None;
            }
            _ => {
                start.keep_state_from_before();
                let built = old.map(|old| old.built.clone());
                last_good
                    .cloned()
                    .map(|sourced| Previous { sourced, built })
            }
        };
        let together = sources::together_with(name, &self.candidates);
        let can_go_back = match &previous {
            Some(previous) => previous.sourced.snapshot.revision() != revision,
            None => !together.is_empty(),
        };
        let is_wanted =
            trial.is_some() || (can_go_back && !self.registry.limits().probation.is_zero());
        is_wanted.then(|| Probation {
            revision,
            previous,
            trial,
            together,
            stage: Stage::Since(Instant::now()),
        })
    }

    fn keep_library(&self, name: &Name, built: &BuiltPlugin) {
        if let Some(library) = built.library_to_keep() {
            self.data_dir
                .keep_library(name, built.snapshot.revision(), library);
        }
    }

    /// Acts on the trials that the sources have ended, by promoting a candidate or by withdrawing it.
    pub(super) fn follow_trials(&mut self, candidates: &BTreeMap<Name, Candidate>) {
        let mut withdrawn = Vec::new();
        for name in Vec::from_iter(self.probations.keys().cloned()) {
            let Some(candidate) = candidates.get(&name) else {
                self.end_probation(&name);
                continue;
            };
            let probation = self.probations.get_mut(&name).expect("it was just listed");
            // One trial may have followed another of the same source before this node looked.
            let offered = candidate.found.as_ref().ok();
            if probation.trial.is_some()
                && candidate.terms.trial.is_some()
                && offered.is_some_and(|offered| offered.revision() == probation.revision)
            {
                probation.trial = candidate.terms.trial;
            }
            let probation = &self.probations[&name];
            let has_ended = probation.trial.is_some()
                && candidate.terms.trial.is_none()
                && probation.stage != Stage::GoingBack;
            if !has_ended {
                continue;
            }
            let offered = offered.and_then(|offered| self.admission.part_to_build(&name, offered));
            if offered == Some(probation.revision) {
                self.promote(&name);
            } else {
                // Also if a third version has come: the candidate must not serve while that is built.
                withdrawn.push(name);
            }
        }
        while let Some(name) = withdrawn.pop() {
            let together = self.probations[&name].together.clone();
            let mut team =
                Vec::from_iter(withdrawn.extract_if(.., |other| together.contains(other)));
            team.push(name);
            self.go_back(team);
        }
    }

    fn promote(&mut self, name: &Name) {
        self.end_probation(name);
        self.data_dir.store_last_good(name);
        if let Some(serving) = self.serving.get(name) {
            serving.generation.set_on_trial(false);
            self.keep_library(name, &serving.built);
        }
    }

    pub(super) fn review_probations(&mut self) {
        self.probation_timer = JoinSet::new();
        for name in Vec::from_iter(self.probations.keys().cloned()) {
            self.review_probation(&name);
        }
        self.schedule_review();
    }

    fn schedule_review(&mut self) {
        let is_running = |probation: &Probation| matches!(probation.stage, Stage::Since(_));
        if self.probation_timer.is_empty() && self.probations.values().any(is_running) {
            self.probation_timer.spawn(
                self.inbox
                    .send_after(INTERVAL, SupervisorMessage::ProbationDue),
            );
        }
    }

    pub(super) fn review_probation(&mut self, name: &Name) {
        let Some(Probation {
            stage: Stage::Since(since),
            trial,
            ..
        }) = self.probations.get(name)
        else {
            return;
        };
        let generation = self.serving.get(name).map(|serving| &serving.generation);
        let failed_calls = || {
            let evidence = generation?.evidence()?;
            trial
                .as_ref()?
                .has_clearly_failed(&evidence)
                .then(|| evidence.to_string())
        };
        if trial.is_none() && since.elapsed() >= self.registry.limits().probation {
            self.end_probation(name);
        } else if let Some(cause) = generation
            .and_then(|generation| generation.unfitness())
            .or_else(failed_calls)
        {
            self.take_back(name, &cause);
        }
    }

    /// Rejects the version that serves as `name`, and those that switched with it.
    fn take_back(&mut self, name: &Name, cause: &str) {
        let is_running = |other: &Name| {
            self.probations
                .get(other)
                .is_some_and(|probation| matches!(probation.stage, Stage::Since(_)))
        };
        let mut team = self.probations[name].together.clone();
        team.retain(is_running);
        team.push(name.clone());
        for member in &team {
            let probation = &self.probations[member];
            let is_possible = match &probation.previous {
                Some(previous) => self.admission.allows(member, &previous.sourced.snapshot),
                // Plugins that are all new have nothing better to make way for.
                None => {
                    probation.trial.is_some()
                        || team
                            .iter()
                            .any(|other| self.probations[other].previous.is_some())
                }
            };
            if !is_possible {
                tracing::warn!(
                    "{name} fails its probation, but there is no earlier version of {member} that may serve"
                );
                return self.end_probation(name);
            }
        }
        tracing::error!("{name} is taken back: {}", one_line(cause));
        for member in &team {
            let Probation {
                revision, trial, ..
            } = &self.probations[member];
            let cause = if member == name {
                cause.to_owned()
            } else {
                format!("it switched together with {name}, which failed: {cause}")
            };
            let reason = match trial {
                Some(_) => format!("the canary took it back: {cause}"),
                None => taken_back(member, &cause),
            };
            self.data_dir.reject(
                member,
                Rejection::new(*revision, trial.map(|trial| trial.version), reason),
            );
        }
        self.go_back(team);
        self.reconcile();
    }

    /// The next listing then brings the previous versions back.
    fn go_back(&mut self, team: Vec<Name>) {
        for name in &team {
            let probation = self.probations.get_mut(name).expect("it is on probation");
            probation.stage = Stage::GoingBack;
            self.jobs.probation_marks.end(name, probation.revision);
            let previous = probation.previous.clone();
            self.data_dir.set_last_good_for_now(
                name,
                previous.as_ref().map(|previous| previous.sourced.clone()),
            );
            self.data_dir.store_last_good(name);
            if previous.is_none() {
                self.end_probation(name);
            }
        }
        self.step(Input::GoBack(team));
    }

    fn end_probation(&mut self, name: &Name) {
        if let Some(probation) = self.probations.remove(name) {
            self.jobs.probation_marks.end(name, probation.revision);
            self.data_dir.set_previous(name, None);
        }
    }

    fn last_good_revision(&self, name: &Name) -> Option<Digest> {
        Some(self.data_dir.last_good().get(name)?.snapshot.revision())
    }
}

fn taken_back(name: &Name, cause: &str) -> String {
    format!(
        "it was taken back during its probation: {cause}; mend it, or run `replug reload {name}` to try it again"
    )
}
