//! Begins a roll-out, changes its canaries, and ends it.

use super::Consul;
use super::catalog::Stored;
use super::client::Operation;
use super::error::{ConsulError, Result};
use super::publish::Publication;
use super::release::{self, Release};
use super::rollout::{Candidate, Plan, Rollout, Stage};
use super::transaction::{Attempts, Transaction};
use crate::name::Name;
use crate::text::one_line;
use std::collections::BTreeMap;

/// A history is one value, and holds the reasons of twenty roll-outs.
const MAX_DETAILS_LENGTH: usize = 300;

/// A roll-out that has been ended.
pub struct Ended {
    /// Its candidates, with the outcome in their notes.
    pub releases: BTreeMap<Name, Release>,
    /// A node that has seen this index has seen the end.
    pub index: u64,
}

#[doc(hidden)]
impl Consul {
    /// Offers these versions to the plan's canaries, from now on. With `together`, each node
    /// switches them as one.
    pub async fn begin_rollout(
        &self,
        publications: &[Publication],
        plan: &Plan,
        together: bool,
        by: &str,
    ) -> Result<Rollout> {
        let names = Vec::from_iter(publications.iter().map(|one| one.name.clone()));
        let mut attempts = Attempts::new(&names);
        loop {
            let mut transaction = attempts.next(self).await?;
            if let Some(own) = transaction.stored.rollout_with_id(plan.id) {
                return Ok(own.clone());
            }
            if self.end_stale_rollout(&transaction.stored, &names).await? {
                continue;
            }
            let (mut candidates, mut versions) = (BTreeMap::new(), BTreeMap::new());
            for publication in publications {
                let name = &publication.name;
                let prepared = self.prepare(&mut transaction, publication, by).await?;
                if !prepared.is_new {
                    return Err(ConsulError::Invalid(format!(
                        "someone else has just published this version of {name}: push again"
                    )));
                }
                let stable = transaction.stored.plugins.get(name);
                let candidate = Candidate {
                    release: prepared.release,
                    replaces: stable.and_then(|stable| stable.digest()),
                };
                versions.insert(name.clone(), candidate.release.version);
                candidates.insert(name.clone(), candidate);
            }
            for (name, Candidate { release, .. }) in &mut candidates {
                if together {
                    release.switch_with(name, &versions);
                }
                release.set_stage(Stage::Running, "");
                transaction.history(name).record(release.clone());
            }
            let rollout = Rollout {
                candidates,
                plan: plan.clone(),
                index: 0,
                is_overtaken: false,
            };
            if let Some(written) = self.write_rollout(transaction, rollout).await? {
                return Ok(written);
            }
        }
    }

    /// Stores a roll-out whose canaries the caller has changed, and starts its time again. It does
    /// nothing, and gives false, if someone else has changed or ended it since it was read.
    pub async fn change_canaries(&self, rollout: &Rollout) -> Result<bool> {
        let names = rollout.names();
        let transaction = Attempts::new(&names).next(self).await?;
        let stored = transaction.stored.rollout_with_id(rollout.plan.id);
        if stored.is_none_or(|stored| stored.index != rollout.index) {
            return Ok(false);
        }
        Ok(self
            .write_rollout(transaction, rollout.clone())
            .await?
            .is_some())
    }

    /// Ends a roll-out. With [`Stage::Promoted`] its candidates go to all nodes, and with any other
    /// its canaries return. `details` gives what each plugin's history says after that word.
    ///
    /// It gives `None` if the roll-out had been ended, or is to be promoted and no longer runs.
    pub async fn end_rollout(
        &self,
        rollout: &Rollout,
        stage: Stage,
        details: impl Fn(&Name) -> String,
    ) -> Result<Option<Ended>> {
        let names = rollout.names();
        let mut attempts = Attempts::new(&names);
        loop {
            let mut transaction = attempts.next(self).await?;
            let Some(stored) = transaction.stored.rollout_with_id(rollout.plan.id).cloned() else {
                return Ok(None);
            };
            if stage == Stage::Promoted && stored.stage() != Stage::Running {
                return Ok(None);
            }
            let key = self.prefix.rollout(&names[0]);
            transaction.operations.push(Operation::Delete(key));
            let mut releases = BTreeMap::new();
            for (name, Candidate { mut release, .. }) in stored.candidates {
                let details = one_line(&details(&name)).into_owned();
                let end = details.floor_char_boundary(MAX_DETAILS_LENGTH);
                release.set_stage(stage, &details[..end]);
                let update = transaction.history(&name);
                let mut kept = update.history.releases.iter();
                let is_kept = kept.any(|old| old.version == release.version);
                match stage {
                    Stage::Promoted if is_kept => transaction.make_current(&name, &mut release),
                    Stage::Promoted => {
                        return Err(ConsulError::Invalid(format!(
                            "the candidate has been deleted from the history of {name}: run \
                             `replug abort {name}`, and push again"
                        )));
                    }
                    _ if is_kept => update.record(release.clone()),
                    _ => {}
                }
                releases.insert(name, release);
            }
            if let Some(index) = transaction.commit().await? {
                return Ok(Some(Ended { releases, index }));
            }
        }
    }

    /// Makes way for a change to these plugins. A running roll-out of one refuses it. Gives true if
    /// one that was over has been cleared away, so that the change has to read again.
    pub(super) async fn end_stale_rollout(&self, stored: &Stored, names: &[Name]) -> Result<bool> {
        for name in names {
            stored.refuse_if_on_trial(name)?;
            if let Some(rollout) = stored.rollout_of(name)? {
                self.end_rollout(rollout, rollout.stage(), |_| String::new())
                    .await?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn write_rollout(
        &self,
        mut transaction: Transaction<'_>,
        mut rollout: Rollout,
    ) -> Result<Option<Rollout>> {
        rollout.plan.chosen_at = release::now();
        let key = self.prefix.rollout(&rollout.names()[0]);
        let write = Operation::Set(key, release::encode(&rollout));
        transaction.operations.push(write);
        let index = transaction.commit().await?;
        Ok(index.map(|index| Rollout { index, ..rollout }))
    }
}
