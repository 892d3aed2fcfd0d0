//! Which version of a plugin is the last good one, and how far that is trusted yet.
//!
//! What is stored follows from this at the end of each step. No decision writes a file itself.

use super::marks::Marks;
use super::messages::{Effect, Step};
use super::version::{Offer, Serving, Version};
use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::storage::records::{Rejection, Risk, Sourced, Stored};
use crate::storage::transitions::Transition;
use replug_watcher::rollout::Trial;
use replug_watcher::{Digest, Name};
use std::time::{Duration, Instant};
use tracing::Level;

/// In-process, a crash ends the run. So many of those in a row reject a version.
const MAX_ENDED_RUNS: u32 = 3;

pub(super) enum Stage {
    Stable,
    /// Without a time it was interrupted by the end of the last run, and begins anew when the
    /// version serves.
    OnProbation(WayBack, Option<Instant>),
    /// It is a canary's candidate. That lasts until its source ends the trial.
    OnTrial(WayBack, Trial),
    /// The last good version is to take over again. What serves stays until then.
    GoingBack(WayBack),
}

/// What is needed to go back.
#[derive(Default)]
pub(super) struct WayBack {
    /// `None` for a plugin that is new, and so is removed if it fails.
    pub previous: Option<Sourced>,
    /// The plugins that switched with it, and go back with it.
    pub together: Vec<Name>,
    /// The previous version's library, if that has served in this run.
    built: Option<Box<(Version, BuiltPlugin)>>,
}

/// A version that begins to serve.
pub(super) struct Arrival<'a> {
    pub version: &'a Version,
    pub old: Option<&'a Serving>,
    pub offer: Option<&'a Offer>,
    /// The other plugins that switch at this moment.
    pub together: &'a [Name],
    pub probation: Duration,
}

pub(super) struct Standing {
    name: Name,
    /// The version that has most lately begun to serve, and has not been taken back.
    last_good: Option<Sourced>,
    stage: Stage,
    rejection: Option<Rejection>,
    /// The rejection is of a candidate that ended the last run, and so does not name its trial yet.
    lacks_its_trial: bool,
    marks: Marks,
    /// What storage has been given.
    stored: Stored,
    /// An I/O error has kept the last good version from being read so far.
    is_unread: bool,
}

impl Standing {
    /// Takes up what the last run has left.
    pub fn new(name: Name, stored: Stored, is_unread: bool) -> Self {
        let way_back = WayBack {
            previous: stored.previous.clone(),
            ..WayBack::default()
        };
        let stage = match (&stored.last_good, &stored.previous) {
            // Then a candidate was serving, or a version that was being taken back. The durable state
            // may be one that only that can read.
            (Some(last), Some(previous)) if last.revision() == previous.revision() => {
                Stage::GoingBack(way_back)
            }
            (Some(_), Some(_)) => Stage::OnProbation(way_back, None),
            _ => Stage::Stable,
        };
        Self {
            marks: Marks::new(name.clone(), Risk::OnProbation),
            name,
            last_good: stored.last_good.clone(),
            stage,
            rejection: stored.rejection.clone(),
            lacks_its_trial: false,
            stored,
            is_unread,
        }
    }

    /// Takes note of a probation's mark, and rejects a version that has ended too many runs.
    pub fn found_mark(&mut self, revision: Digest, ended_runs: u32, step: &mut Step) {
        self.marks.found(revision, ended_runs);
        if ended_runs < MAX_ENDED_RUNS {
            return;
        }
        let cause =
            format!("replug ended {MAX_ENDED_RUNS} times in a row while it served in-process");
        step.log(
            Level::ERROR,
            format!("{} is taken back: {cause}", self.name),
        );
        self.rejection = Some(Rejection::new(revision, None, self.taken_back(&cause)));
        // A canary's candidate is not the last good version on disk, and needs no going back from.
        if self.is_last_good(revision) {
            self.go_back(Vec::new(), step);
        } else {
            self.lacks_its_trial = true;
        }
        self.marks.remove(|marked| marked == revision, step);
    }

    pub fn stage(&self) -> &Stage {
        &self.stage
    }

    pub fn last_good(&self) -> Option<&Sourced> {
        self.last_good.as_ref()
    }

    pub fn is_last_good(&self, revision: Digest) -> bool {
        self.last_good()
            .is_some_and(|last| last.revision() == revision)
    }

    /// The last good version, unless that is only a canary's candidate. A restart begins from this.
    pub fn stable(&self) -> Option<&Sourced> {
        match &self.stage {
            Stage::OnTrial(way_back, _) => way_back.previous.as_ref(),
            _ => self.last_good(),
        }
    }

    /// While a probation or a trial runs.
    pub fn way_back(&self) -> Option<&WayBack> {
        match &self.stage {
            Stage::OnProbation(way_back, Some(_)) | Stage::OnTrial(way_back, _) => Some(way_back),
            _ => None,
        }
    }

    pub fn trial(&self) -> Option<Trial> {
        match self.stage {
            Stage::OnTrial(_, trial) => Some(trial),
            _ => None,
        }
    }

    pub fn probation_ends(&self) -> Option<Instant> {
        match self.stage {
            Stage::OnProbation(_, until) => until,
            _ => None,
        }
    }

    pub fn is_going_back(&self) -> bool {
        matches!(self.stage, Stage::GoingBack(_))
    }

    /// The library of `version`, if it was kept ready for going back.
    pub fn kept_ready(&self, version: &Version) -> Option<&BuiltPlugin> {
        let Stage::GoingBack(way_back) = &self.stage else {
            return None;
        };
        let (kept, built) = way_back.built.as_deref()?;
        (kept == version).then_some(built)
    }

    pub fn rejection(&self) -> Option<&Rejection> {
        self.rejection.as_ref()
    }

    /// Why this revision is not to be tried again. Another `trial` of it is a new chance.
    pub fn held_against(&mut self, revision: Digest, trial: Option<u64>) -> Option<&str> {
        let rejection = self
            .rejection
            .as_mut()
            .filter(|rejection| rejection.revision == revision)?;
        if std::mem::take(&mut self.lacks_its_trial) {
            rejection.trial = trial;
        }
        (trial.is_none() || trial == rejection.trial).then_some(&rejection.reason)
    }

    /// True if it had one.
    pub fn clear_rejection(&mut self) -> bool {
        self.lacks_its_trial = false;
        self.rejection.take().is_some()
    }

    pub fn is_unread(&self) -> bool {
        self.is_unread
    }

    /// Takes the last good version that could not be read at the start. True if it is of use.
    pub fn take_unread(&mut self, version: Option<Sourced>, serves: bool) -> bool {
        let is_of_use = std::mem::take(&mut self.is_unread) && version.is_some();
        if is_of_use {
            self.stored.last_good.clone_from(&version);
            match &mut self.stage {
                Stage::OnTrial(way_back, _) => way_back.previous = version,
                // It is a withdrawn candidate, as any other version would have replaced the file.
                _ if serves => {
                    (self.last_good, self.stage) = (version, Stage::GoingBack(WayBack::default()))
                }
                _ => self.last_good = version,
            }
        }
        is_of_use
    }

    /// The same revision may have moved to another source, or been signed again.
    pub fn set_last_good(&mut self, mut version: Sourced) {
        // A signature that cannot be read just now must not erase the one that is stored.
        if version.snapshot.signature_error().is_some()
            && let Some(old) = self
                .last_good()
                .filter(|old| old.revision() == version.revision())
        {
            version.snapshot = version.snapshot.with_signature(old.snapshot.signature());
        }
        // Even an equal one is replaced, so that it shares its files with the source's snapshot.
        if self.stored.last_good.as_ref() == Some(&version) {
            self.stored.last_good = Some(version.clone());
        }
        self.last_good = Some(version);
    }

    /// Makes a version that has begun to serve the last good one. Returns true if going back would be
    /// to the state as it is now.
    pub fn succeed(&mut self, arrival: &Arrival<'_>, step: &mut Step) -> bool {
        let (new, until) = (arrival.version, Some(step.now.instant + arrival.probation));
        let (earlier, mut keeps_state) = (std::mem::replace(&mut self.stage, Stage::Stable), false);
        self.stage = if self.is_last_good(new.revision()) {
            match earlier {
                Stage::GoingBack(_) => Stage::Stable,
                // Who switched with it is not stored, so its source has to say.
                Stage::OnProbation(way_back, None) => {
                    let together = arrival
                        .offer
                        .map_or(Vec::new(), |offer| offer.together.clone());
                    Stage::OnProbation(
                        WayBack {
                            together,
                            ..way_back
                        },
                        until,
                    )
                }
                same => same,
            }
        } else {
            let trial = arrival.offer.and_then(|offer| offer.trial);
            let inherited = self.inherited_way_back(earlier, arrival.old);
            // An old version that is failing too is no way back. But a canary has to return to it.
            let is_old_unfit = arrival
                .old
                .is_some_and(|old| old.vitals.unfitness().is_some());
            keeps_state = inherited.is_none() && (trial.is_some() || !is_old_unfit);
            let to_old = keeps_state.then(|| WayBack {
                previous: self.last_good.clone(),
                together: Vec::new(),
                built: arrival
                    .old
                    .map(|old| Box::new((old.version.clone(), old.built.clone()))),
            });
            let together = arrival.together.to_vec();
            match (
                inherited.or(to_old).map(|way_back| WayBack {
                    together,
                    ..way_back
                }),
                trial,
            ) {
                (Some(way_back), Some(trial)) => Stage::OnTrial(way_back, trial),
                (Some(way_back), None)
                    if way_back.leads_away_from(new) && !arrival.probation.is_zero() =>
                {
                    Stage::OnProbation(way_back, until)
                }
                _ => Stage::Stable,
            }
        };
        self.set_last_good(new.sourced.clone());
        if self.way_back().is_some() && new.can_end_the_process() {
            self.marks.set(new.revision(), step);
        } else {
            self.marks
                .remove(|revision| revision == new.revision(), step);
        }
        keeps_state
    }

    /// The way back that the next version takes over, where `old` itself is nothing to go back to.
    fn inherited_way_back(&self, stage: Stage, old: Option<&Serving>) -> Option<WayBack> {
        let does_not_work =
            |old: &Serving| old.vitals.unfitness().is_some() || old.vitals.has_only_failed;
        match stage {
            Stage::OnTrial(way_back, _) => Some(way_back),
            Stage::OnProbation(way_back, _) if old.is_some_and(does_not_work) => Some(way_back),
            Stage::GoingBack(way_back) => Some(WayBack {
                previous: self.last_good.clone(),
                ..way_back
            }),
            Stage::OnProbation(..) | Stage::Stable => None,
        }
    }

    /// One trial may have followed another of the same source before this node looked.
    pub fn renew_trial(&mut self, next: Trial) {
        if let Stage::OnTrial(_, trial) = &mut self.stage {
            *trial = next;
        }
    }

    /// Ends a probation or a trial, and keeps the version.
    pub fn make_stable(&mut self, step: &mut Step) {
        if self.trial().is_some() {
            step.push(Effect::SetOnTrial(self.name.clone(), false));
        }
        self.stage = Stage::Stable;
        self.remove_marks(step);
    }

    /// Holds the last good version against its source from now on.
    pub fn reject(&mut self, cause: &str) {
        let Some(revision) = self.last_good().map(Sourced::revision) else {
            return;
        };
        self.rejection = Some(match self.trial() {
            Some(trial) => Rejection::new(
                revision,
                Some(trial.version),
                format!("the canary took it back: {cause}"),
            ),
            None => Rejection::new(revision, None, self.taken_back(cause)),
        });
    }

    /// Makes the previous version the last good one again, as for all of the `team`.
    pub fn go_back(&mut self, team: Vec<Name>, step: &mut Step) {
        let way_back = match std::mem::replace(&mut self.stage, Stage::Stable) {
            Stage::OnProbation(way_back, _)
            | Stage::OnTrial(way_back, _)
            | Stage::GoingBack(way_back) => way_back,
            Stage::Stable => WayBack::default(),
        };
        self.last_good.clone_from(&way_back.previous);
        if self.last_good.is_some() {
            self.stage = Stage::GoingBack(WayBack {
                together: team,
                ..way_back
            });
        }
        self.remove_marks(step);
    }

    /// For a plugin that has left its source.
    pub fn forget(&mut self, step: &mut Step) {
        if self.last_good.take().is_some() {
            self.remove_marks(step);
        }
        (self.stage, self.rejection) = (Stage::Stable, None);
    }

    /// The risk is over, and this process lives.
    pub fn remove_marks(&mut self, step: &mut Step) {
        self.marks.remove(|_| true, step);
    }

    /// For when the newest source serves. Until then, a version that has a mark may be about to.
    pub fn remove_other_marks(&mut self, step: &mut Step) {
        let own = self.last_good().map(Sourced::revision);
        self.marks.remove(|revision| Some(revision) != own, step);
    }

    /// Whether there is nothing to remember.
    pub fn is_blank(&self) -> bool {
        self.stored == Stored::default() && self.marks.is_empty() && !self.is_unread
    }

    /// Adds to the `transition` what has changed since the last one.
    pub fn store(&mut self, transition: &mut Transition) {
        let previous = match &self.stage {
            Stage::Stable => None,
            Stage::OnProbation(way_back, _) | Stage::OnTrial(way_back, _) => {
                way_back.previous.as_ref()
            }
            Stage::GoingBack(_) => self.last_good(),
        };
        let old = &self.stored;
        let is_stored = (self.stable(), previous, self.rejection())
            == (
                old.last_good.as_ref(),
                old.previous.as_ref(),
                old.rejection.as_ref(),
            );
        if !is_stored {
            let new = Stored {
                last_good: self.stable().cloned(),
                previous: previous.cloned(),
                rejection: self.rejection.clone(),
            };
            transition.add(&self.name, old, &new);
            self.is_unread &= new.last_good.is_none();
            self.stored = new;
        }
    }

    fn taken_back(&self, cause: &str) -> String {
        let name = &self.name;
        format!(
            "it was taken back during its probation: {cause}; mend it, or run `replug reload {name}` to try it again"
        )
    }
}

impl WayBack {
    /// Whether going back from `version` would change anything that is worth changing.
    fn leads_away_from(&self, version: &Version) -> bool {
        match &self.previous {
            Some(previous) => previous.revision() != version.revision(),
            None => !self.together.is_empty(),
        }
    }
}
