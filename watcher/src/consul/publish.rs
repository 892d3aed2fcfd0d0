//! Publishes plugins to all nodes, and removes them.

use super::client::Operation;
use super::error::{ConsulError, Result};
use super::release::{ROLLBACK_TO, Release};
use super::transaction::{Attempts, Transaction};
use super::{Consul, Deployed};
use crate::gather::SIGNATURE;
use crate::limits::SourceLimits;
use crate::name::Name;
use crate::paths;
use crate::snapshot::Snapshot;
use std::collections::BTreeMap;

/// A version of a plugin that is to be published.
#[derive(Clone)]
pub struct Publication {
    /// The plugin.
    pub name: Name,
    /// What is shipped.
    pub snapshot: Snapshot,
    /// The release that it brings back, if any.
    pub restores: Option<Release>,
    /// What a prebuilt library is for.
    pub target: Option<String>,
}

/// The outcome of a change.
pub struct Published {
    /// What is current now.
    pub release: Release,
    /// A node that has seen this index has seen the release.
    pub index: u64,
    /// False if it was current already.
    pub is_new: bool,
}

#[doc(hidden)]
impl Consul {
    /// [`publish_together`](Self::publish_together) for one plugin.
    pub async fn publish(
        &self,
        name: &Name,
        snapshot: &Snapshot,
        restores: Option<&Release>,
        target: Option<&str>,
        by: &str,
    ) -> Result<Published> {
        let publication = Publication {
            name: name.clone(),
            snapshot: snapshot.clone(),
            restores: restores.cloned(),
            target: target.map(String::from),
        };
        Ok(self.publish_together(&[publication], by).await?.remove(0))
    }

    /// Makes all of these current at once, in the place of any plain keys, and has each node switch
    /// them as one. The outcomes are in the same order.
    pub async fn publish_together(
        &self,
        publications: &[Publication],
        by: &str,
    ) -> Result<Vec<Published>> {
        let names = Vec::from_iter(publications.iter().map(|one| one.name.clone()));
        let mut attempts = Attempts::new(&names);
        loop {
            let mut transaction = attempts.next(self).await?;
            if self.end_stale_rollout(&transaction.stored, &names).await? {
                continue;
            }
            let (mut outcomes, mut versions) = (Vec::new(), BTreeMap::new());
            for publication in publications {
                let outcome = self.prepare(&mut transaction, publication, by).await?;
                if outcome.is_new {
                    versions.insert(publication.name.clone(), outcome.release.version);
                }
                outcomes.push(outcome);
            }
            for (name, outcome) in names.iter().zip(&mut outcomes) {
                if outcome.is_new {
                    outcome.release.switch_with(name, &versions);
                    transaction.make_current(name, &mut outcome.release);
                } else {
                    // A push by an older replug may have left some behind.
                    transaction.delete_plain_keys(name);
                }
            }
            if transaction.operations.is_empty() {
                return Ok(outcomes);
            }
            if let Some(index) = transaction.commit().await? {
                for outcome in outcomes.iter_mut().filter(|outcome| outcome.is_new) {
                    outcome.index = index;
                }
                return Ok(outcomes);
            }
        }
    }

    /// Uploads a version, and describes its release. That is the current one if nothing differs.
    pub(super) async fn prepare(
        &self,
        transaction: &mut Transaction<'_>,
        publication: &Publication,
        by: &str,
    ) -> Result<Published> {
        let Publication {
            name,
            snapshot,
            restores,
            target,
        } = publication;
        let index = transaction.stored.index;
        let current = transaction.stored.plugins.get(name).cloned();
        // Nodes download again only when the release changes, so repairing damaged chunks needs a
        // new release.
        let is_same_and_intact = match &current {
            Some(Deployed::Pushed(release)) if release.digest == snapshot.digest() => {
                // Older nodes read the chunks themselves, so intact copies are not enough.
                let uncompressed = Release {
                    compression: None,
                    ..release.clone()
                };
                self.fetch(name, &uncompressed, SourceLimits::NONE)
                    .await
                    .is_ok()
            }
            _ => false,
        };
        let uploaded = self.upload(name, snapshot).await?;
        let history = transaction.history(name);
        let replaced = match current {
            Some(Deployed::Pushed(release)) if release.chunks != uploaded.chunks => {
                Some(release.version)
            }
            Some(Deployed::Pushed(release)) if is_same_and_intact => {
                return Ok(Published {
                    release,
                    index,
                    is_new: false,
                });
            }
            Some(Deployed::Pushed(release)) => release.previous,
            Some(Deployed::Plain(Ok(plain))) => Some(history.adopt(&plain, by).await?),
            _ => None,
        };
        let (previous, note) = match (restores, target) {
            (Some(old), _) => (old.previous, Some(format!("{ROLLBACK_TO}{}", old.version))),
            (None, Some(target)) => (replaced, Some(format!("prebuilt for {target}"))),
            (None, None) => (replaced, None),
        };
        Ok(Published {
            release: history.describe(snapshot, uploaded, previous, by, note),
            index,
            is_new: true,
        })
    }

    /// Removes a plugin in either form, and gives the index of that. Unless `purge`, a rollback
    /// can bring it back.
    pub async fn remove(&self, name: &Name, purge: bool, by: &str) -> Result<u64> {
        let names = [name.clone()];
        let mut attempts = Attempts::new(&names);
        loop {
            let mut transaction = attempts.next(self).await?;
            if self.end_stale_rollout(&transaction.stored, &names).await? {
                continue;
            }
            let current = transaction.stored.plugins.remove(name);
            let update = transaction.history(name);
            match current {
                None if !purge || update.history.releases.is_empty() => {
                    return Err(self.unknown(name));
                }
                _ if purge => update.history.releases.clear(),
                Some(Deployed::Plain(Ok(plain))) => {
                    update.adopt(&plain, by).await?;
                }
                _ => {}
            }
            let files = [
                format!("{name}.rs"),
                paths::library(name),
                format!("lib{name}.so"),
                name.to_string(),
            ];
            let signatures = files.clone().map(|file| file + SIGNATURE);
            let keys = files[..3]
                .iter()
                .chain(&signatures)
                .map(|file| self.prefix.key(file));
            let deletions = &mut transaction.operations;
            deletions.extend(keys.map(Operation::Delete));
            deletions.push(Operation::Delete(self.prefix.pointer(name)));
            deletions.push(Operation::DeleteTree(self.prefix.key(&format!("{name}/"))));
            if let Some(index) = transaction.commit().await? {
                return Ok(index);
            }
        }
    }

    /// The error for a name that is not there.
    pub fn unknown(&self, name: &Name) -> ConsulError {
        let prefix = self.prefix.as_str();
        ConsulError::Invalid(format!(
            "there is no plugin {name} under {prefix}: `replug fleet` lists them"
        ))
    }
}
