//! Decides whether what a source offers may load, under the rules in force.

use super::messages::{Effect, Step};
use super::notes;
use super::standing::Standing;
use super::version::{Desired, Narrowed, Offer, Version};
use crate::control::policy::{Policy, Rules};
use crate::control::trust::error::TrustError;
use crate::control::trust::{Accepted, signature};
use crate::storage::records::{Record, Sourced};
use replug_watcher::{Digest, Kind, Name, Snapshot};
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

/// How often a refusal that depends on the wall clock is reconsidered, as the clock may be put right.
const RECHECK: Duration = Duration::from_secs(10);

/// By a plugin's name, its revision and its signature.
type Verdicts = HashMap<(Name, Digest, Option<String>), Result<Accepted, TrustError>>;

/// It remembers its verdicts, so that an edit verifies one plugin, not all.
pub(super) struct Admission {
    policy: Policy,
    verdicts: Verdicts,
    /// Those of the listing before. What is not asked for again is forgotten.
    earlier_verdicts: Verdicts,
    /// The time of the newest signature that was accepted. A plugin's removal does not erase this.
    newest_signatures: BTreeMap<Name, u64>,
    recheck_at: Option<Instant>,
}

impl Admission {
    pub fn new(policy: Policy, newest_signatures: BTreeMap<Name, u64>) -> Self {
        Self {
            policy,
            verdicts: Verdicts::new(),
            earlier_verdicts: Verdicts::new(),
            newest_signatures,
            recheck_at: None,
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn set_rules(&mut self, rules: Rules) {
        self.policy.rules = rules;
        self.verdicts.clear();
    }

    /// Runs `decide`, which asks about every plugin.
    pub fn for_one_listing(&mut self, decide: impl FnOnce(&mut Self)) {
        (self.earlier_verdicts, self.recheck_at) = (std::mem::take(&mut self.verdicts), None);
        decide(self);
        self.earlier_verdicts.clear();
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.recheck_at
    }

    /// True if a refusal is to be reconsidered now.
    pub fn pass_time(&mut self, now: Instant) -> bool {
        self.recheck_at.take_if(|due| *due <= now).is_some()
    }

    /// What is desired, given the `offer`. On the way this marks an offer of which only a part may be
    /// built, and brings the plugin's `standing` up to date.
    pub fn admit(
        &mut self,
        name: &Name,
        offer: &mut Offer,
        standing: &mut Standing,
        step: &mut Step,
    ) -> Desired {
        let signature_error = offer
            .found
            .as_ref()
            .ok()
            .and_then(Snapshot::signature_error);
        if let Some(reason) = signature_error
            && !self.policy.rules.trusted_keys.is_empty()
        {
            return Desired::Broken(reason.to_owned());
        }
        let verdict = match &offer.found {
            Ok(snapshot) => self.check(name, snapshot),
            Err(reason) => {
                let core = offer
                    .core
                    .as_ref()
                    .filter(|_| self.policy.trust().verifies(name));
                match core.map(|core| self.check(name, core)) {
                    Some(Ok(accepted)) => Ok(accepted),
                    _ => return Desired::Broken(reason.to_string()),
                }
            }
        };
        let Accepted {
            snapshot,
            signed_at,
        } = match verdict {
            Ok(accepted) => accepted,
            Err(error) => return Desired::Refused(error.to_string()),
        };
        let trial = offer.trial.map(|trial| trial.version);
        if let Some(time) = signed_at.filter(|_| !offer.is_last_good)
            && let Err(error) = self.accept_time(name, &snapshot, time, trial.is_none(), step)
        {
            return Desired::Refused(error.to_string());
        }
        let notice = match &offer.found {
            Ok(whole) if whole.digest() == snapshot.digest() => None,
            Ok(whole) => Some(notes::left_out(whole, &snapshot)),
            Err(reason) => Some(format!(
                "it is built without its project, as pinned or signed: {reason}"
            )),
        };
        offer.narrowed = notice.map(|notice| Narrowed {
            digest: snapshot.digest(),
            notice,
        });
        if let Some(reason) = standing.held_against(snapshot.revision(), trial) {
            return Desired::Broken(reason.to_owned());
        }
        if !offer.is_last_good {
            standing.clear_rejection();
        }
        let sourced = Sourced {
            snapshot,
            source: offer.source.clone(),
            place: offer.place.clone(),
        };
        if trial.is_none() && standing.is_last_good(sourced.revision()) {
            standing.set_last_good(sourced.clone());
        }
        Desired::Version(Box::new(self.version(name, sourced)))
    }

    /// A version that has served, as it is to run now, if the rules still vouch for all of it.
    pub fn allowed(&mut self, name: &Name, old: &Sourced) -> Option<Version> {
        let is_allowed = self.part_to_build(name, &old.snapshot) == Some(old.revision());
        is_allowed.then(|| self.version(name, old.clone()))
    }

    /// The revision that would be built from a snapshot, if any would.
    pub fn part_to_build(&mut self, name: &Name, snapshot: &Snapshot) -> Option<Digest> {
        Some(self.check(name, snapshot).ok()?.snapshot.revision())
    }

    fn check(&mut self, name: &Name, snapshot: &Snapshot) -> Result<Accepted, TrustError> {
        let key = (
            name.clone(),
            snapshot.revision(),
            snapshot.signature().map(String::from),
        );
        let earlier = self.earlier_verdicts.remove(&key);
        let verdict = || earlier.unwrap_or_else(|| self.policy.trust().check(name, snapshot));
        self.verdicts.entry(key).or_insert_with(verdict).clone()
    }

    fn version(&self, name: &Name, sourced: Sourced) -> Version {
        Version {
            run_config: self.policy.run_config(name, &sourced.source),
            sourced,
        }
    }

    /// Refuses a signature that is older than the last one. The time of a stable version is recorded,
    /// before anything is built from it. That of a canary's candidate is not, so that going back from
    /// it is no downgrade.
    fn accept_time(
        &mut self,
        name: &Name,
        snapshot: &Snapshot,
        time: u64,
        is_stable: bool,
        step: &mut Step,
    ) -> Result<(), TrustError> {
        if !signature::is_plausible_at(time, step.now.wall_ms) {
            self.recheck_at = Some(step.now.instant + RECHECK);
            return Err(TrustError::InTheFuture(time));
        }
        // A signature names an executable's file, which another folder could give another plugin name.
        let file = snapshot.stem().parse::<Name>().ok();
        let file = file.filter(|_| snapshot.kind() == Kind::Executable);
        for name in file.iter().chain([name]) {
            let newest = self.newest_signatures.get(name).copied();
            if let Some(newest) = newest.filter(|newest| *newest > time) {
                return Err(TrustError::Downgrade { time, newest });
            }
            if is_stable && newest != Some(time) {
                self.newest_signatures.insert(name.clone(), time);
                step.push(Effect::WriteNow(
                    name.clone(),
                    Record::NewestSignature(time),
                ));
            }
        }
        Ok(())
    }
}
