//! Turns what the sources offer into what the reconciler is asked for, under the rules in force.

use super::notes;
use super::sources::{self, Candidate, Narrowed};
use crate::control::policy::Policy;
use crate::control::reconciler::{Desired, DesiredPlugin};
use crate::control::trust::error::TrustError;
use crate::control::trust::{Accepted, signature};
use crate::model::run_config::RunConfig;
use crate::storage::data_dir::{DataDir, Sourced};
use replug_watcher::{Digest, Kind, Name, Snapshot};
use std::collections::{BTreeMap, HashMap};

/// One version of a plugin. Two are equal if they would build and run the same.
#[derive(Clone, Debug)]
pub(super) struct Version {
    pub sourced: Sourced,
    pub run_config: RunConfig,
}

impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        self.sourced.snapshot.revision() == other.sourced.snapshot.revision()
            && self.run_config == other.run_config
    }
}

/// By a plugin's name, its revision and its signature.
type Verdicts = HashMap<(Name, Digest, Option<String>), Result<Accepted, TrustError>>;

/// Applies one policy. It remembers its verdicts, so that an edit verifies one plugin, not all.
pub(super) struct Admission {
    pub policy: Policy,
    max_plugins: usize,
    verdicts: Verdicts,
    /// Those of the round before. What is not asked for again is forgotten.
    earlier_verdicts: Verdicts,
}

impl Admission {
    pub fn new(policy: Policy, max_plugins: usize) -> Self {
        Self {
            policy,
            max_plugins,
            verdicts: Verdicts::new(),
            earlier_verdicts: Verdicts::new(),
        }
    }

    /// What is desired of each plugin, in the order of starting. On the way it brings the last good
    /// versions up to date, and marks the candidates of which only a part may be built.
    pub fn decide(
        &mut self,
        candidates: &mut BTreeMap<Name, Candidate>,
        data_dir: &mut DataDir,
    ) -> Vec<DesiredPlugin<Version>> {
        self.earlier_verdicts = std::mem::take(&mut self.verdicts);
        let names: Vec<Name> = match &self.policy.rules.manifest {
            Some(manifest) => manifest
                .entries()
                .iter()
                .map(|entry| entry.name.clone())
                .collect(),
            None => candidates.keys().cloned().collect(),
        };
        data_dir.retain_last_good(|name| {
            candidates.contains_key(name) || self.policy.trust().is_required(name)
        });
        // Those that have served keep their places when there are too many.
        let mut room = self.max_plugins.saturating_sub(data_dir.last_good().len());
        let mut plugins = Vec::with_capacity(names.len());
        for name in names {
            let is_new = !data_dir.last_good().contains_key(&name);
            let desired = match candidates.get_mut(&name) {
                None => Desired::Refused("the manifest lists it, but no source has it".into()),
                Some(_) if is_new && room == 0 => Desired::Refused(format!(
                    "there are more than {} plugins: remove some, or raise max-plugins",
                    self.max_plugins
                )),
                Some(candidate) => {
                    room -= usize::from(is_new);
                    self.admit(&name, candidate, data_dir)
                }
            };
            let last_good = self.last_good(&name, data_dir);
            plugins.push(DesiredPlugin {
                together: sources::together_with(&name, candidates),
                name,
                desired,
                last_good,
            });
        }
        self.earlier_verdicts.clear();
        plugins
    }

    fn admit(
        &mut self,
        name: &Name,
        candidate: &mut Candidate,
        data_dir: &mut DataDir,
    ) -> Desired<Version> {
        let signature_error = candidate.found.as_ref().ok();
        let signature_error = signature_error.and_then(Snapshot::signature_error);
        if let Some(reason) = signature_error
            && !self.policy.rules.trusted_keys.is_empty()
        {
            return Desired::Broken(reason.to_owned());
        }
        let verdict = match &candidate.found {
            Ok(snapshot) => self.check(name, snapshot),
            Err(reason) => {
                let core = candidate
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
        let trial = candidate.terms.trial.map(|trial| trial.version);
        if let Some(time) = signed_at.filter(|_| !candidate.is_last_good)
            && let Err(error) = accept_time(name, &snapshot, time, trial.is_none(), data_dir)
        {
            return Desired::Refused(error.to_string());
        }
        let notice = match &candidate.found {
            Ok(whole) if whole.digest() == snapshot.digest() => None,
            Ok(whole) => Some(notes::left_out(whole, &snapshot)),
            Err(reason) => Some(format!(
                "it is built without its project, as pinned or signed: {reason}"
            )),
        };
        candidate.narrowed = notice.map(|notice| Narrowed {
            digest: snapshot.digest(),
            notice,
        });
        if let Some(rejection) = data_dir.rejection(name) {
            if rejection.revision == snapshot.revision()
                && (trial.is_none() || trial == rejection.trial)
            {
                return Desired::Broken(rejection.reason.clone());
            }
            if !candidate.is_last_good {
                data_dir.clear_rejection(name);
            }
        }
        let sourced = Sourced {
            snapshot,
            source: candidate.source.clone(),
            place: candidate.place.clone(),
        };
        // The same version may have moved to another source, or been signed again.
        let last_good = data_dir.last_good().get(name).filter(|_| trial.is_none());
        if last_good.is_some_and(|old| old.snapshot.revision() == sourced.snapshot.revision()) {
            data_dir.set_last_good(name, sourced.clone());
        }
        Desired::Version(self.version(name, sourced))
    }

    /// The version that served last, if the rules still vouch for all that it was built from.
    fn last_good(&mut self, name: &Name, data_dir: &DataDir) -> Option<Version> {
        let old = data_dir.last_good().get(name)?;
        self.allows(name, &old.snapshot)
            .then(|| self.version(name, old.clone()))
    }

    /// The revision that would be built from a snapshot, if any would.
    pub fn part_to_build(&self, name: &Name, snapshot: &Snapshot) -> Option<Digest> {
        Some(
            self.policy
                .trust()
                .check(name, snapshot)
                .ok()?
                .snapshot
                .revision(),
        )
    }

    /// Whether the rules vouch for all of a snapshot that has served.
    pub fn allows(&mut self, name: &Name, snapshot: &Snapshot) -> bool {
        self.check(name, snapshot)
            .is_ok_and(|accepted| accepted.snapshot.revision() == snapshot.revision())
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
}

/// Refuses a signature that is older than the last one. The time of a stable version is recorded. That
/// of a canary's candidate is not, so that going back from it is no downgrade.
fn accept_time(
    name: &Name,
    snapshot: &Snapshot,
    time: u64,
    is_stable: bool,
    data_dir: &mut DataDir,
) -> Result<(), TrustError> {
    if !signature::is_plausible(time) {
        return Err(TrustError::InTheFuture(time));
    }
    // A signature names an executable's file, which another folder could give another plugin name.
    let file = snapshot
        .stem()
        .parse::<Name>()
        .ok()
        .filter(|_| snapshot.kind() == Kind::Executable);
    for name in file.iter().chain([name]) {
        if let Some(newest) = data_dir
            .newest_signature(name)
            .filter(|newest| *newest > time)
        {
            return Err(TrustError::Downgrade { time, newest });
        }
        if is_stable {
            data_dir.record_signature(name, time);
        }
    }
    Ok(())
}
