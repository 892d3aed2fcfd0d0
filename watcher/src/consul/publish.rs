//! Changes what a prefix holds, one plugin at a time and atomically.
//!
//! Every change to a plugin, and every deletion of its chunks, is a transaction that checks and
//! sets its history key. A publisher reads that key before it looks at the chunks, so if its own
//! transaction succeeds, nobody has collected one in between. No clock is involved.

use super::backoff::Backoff;
use super::chunks::Uploaded;
use super::client::{Listed, Operation};
use super::error::{ConsulError, Result};
use super::release::{self, History, Release, WAS_PLAIN_KEYS};
use super::{Consul, Deployed, superseded};
use crate::gather::SIGNATURE;
use crate::limits::SourceLimits;
use crate::name::Name;
use crate::paths;
use crate::snapshot::Snapshot;
use std::collections::BTreeSet;

const KEPT_RELEASES: usize = 20;
/// Consul allows 64 operations in a transaction.
const MAX_DELETIONS: usize = 60;
const MAX_ATTEMPTS: usize = 12;

/// The outcome of a change.
pub struct Published {
    /// What is current now.
    pub release: Release,
    /// A node that has seen this index has seen the release.
    pub index: u64,
    /// False if it was current already.
    pub is_new: bool,
}

/// A plugin's history with the index it was read at, so that it can be written back with
/// check-and-set.
struct HistoryUpdate<'a> {
    consul: &'a Consul,
    name: &'a Name,
    history: History,
    read_at: u64,
}

#[doc(hidden)]
impl Consul {
    /// A plugin's releases, oldest first.
    pub async fn history(&self, name: &Name) -> Result<Vec<Release>> {
        Ok(HistoryUpdate::read(self, name).await?.history.releases)
    }

    /// Makes `snapshot` the current version, in the place of any plain keys. `restores` is the
    /// release that it brings back, if any, and `target` what a prebuilt library is for.
    pub async fn publish(
        &self,
        name: &Name,
        snapshot: &Snapshot,
        restores: Option<&Release>,
        target: Option<&str>,
        by: &str,
    ) -> Result<Published> {
        let mut backoff = Backoff::new();
        for _ in 0..MAX_ATTEMPTS {
            let mut update = HistoryUpdate::read(self, name).await?;
            let Listed { entries, index } = self.list_prefix().await?;
            let deletions = superseded::deletions(&self.prefix, name, &entries);
            let left_no_plain_keys = deletions.is_some();
            let mut operations = deletions.unwrap_or_default();
            let current = self
                .deployed_among(entries, SourceLimits::NONE)
                .await?
                .remove(name);
            // Nodes download again only when the release changes, so repairing damaged chunks needs
            // a new release.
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
            let current = match current {
                Some(Deployed::Pushed(release))
                    if release.chunks == uploaded.chunks && is_same_and_intact =>
                {
                    // A push by an older replug has left plain keys behind.
                    if !operations.is_empty() && update.commit(operations).await?.is_none() {
                        backoff.wait().await;
                        continue;
                    }
                    return Ok(Published {
                        release,
                        index,
                        is_new: false,
                    });
                }
                Some(Deployed::Pushed(release)) if release.chunks == uploaded.chunks => {
                    release.previous
                }
                Some(Deployed::Pushed(release)) => Some(release.version),
                Some(Deployed::Plain(Ok(plain))) => Some(update.adopt(&plain, by).await?),
                _ => None,
            };
            let previous = restores.map_or(current, |restored| restored.previous);
            let note = restores.map(|restored| format!("rollback to {}", restored.version));
            let note = note.or(target.map(|target| format!("prebuilt for {target}")));
            let release = Release {
                left_no_plain_keys,
                ..update.describe(snapshot, uploaded, previous, by, note)
            };
            update.add(release.clone());
            let pointer = Operation::Set(self.prefix.pointer(name), release::encode(&release));
            operations.push(pointer);
            if let Some(index) = update.commit(operations).await? {
                self.collect_garbage(name).await;
                return Ok(Published {
                    release,
                    index,
                    is_new: true,
                });
            }
            backoff.wait().await;
        }
        Err(contended(name))
    }

    /// Removes a plugin in either form, and gives the index of that. Unless `purge`, a rollback
    /// can bring it back.
    pub async fn remove(&self, name: &Name, purge: bool, by: &str) -> Result<u64> {
        let mut backoff = Backoff::new();
        for _ in 0..MAX_ATTEMPTS {
            let mut update = HistoryUpdate::read(self, name).await?;
            match self.deployed(SourceLimits::NONE).await?.0.remove(name) {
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
            let mut deletions = Vec::from_iter(keys.map(Operation::Delete));
            deletions.push(Operation::Delete(self.prefix.pointer(name)));
            deletions.push(Operation::DeleteTree(self.prefix.key(&format!("{name}/"))));
            if let Some(index) = update.commit(deletions).await? {
                self.collect_garbage(name).await;
                return Ok(index);
            }
            backoff.wait().await;
        }
        Err(contended(name))
    }

    /// The error for a name that is not there.
    pub fn unknown(&self, name: &Name) -> ConsulError {
        let prefix = self.prefix.as_str();
        ConsulError::Invalid(format!(
            "there is no plugin {name} under {prefix}: `replug fleet` lists them"
        ))
    }

    /// Deletes the chunks that no release needs, such as those of a push that was killed. If this
    /// fails or meets another change, the next change does it.
    async fn collect_garbage(&self, name: &Name) {
        while self.delete_unused_chunks(name).await.is_some() {}
    }

    /// Deletes one transaction's worth. `None` if there were none left, or it failed.
    async fn delete_unused_chunks(&self, name: &Name) -> Option<u64> {
        let update = HistoryUpdate::read(self, name).await.ok()?;
        let needed = update
            .history
            .releases
            .iter()
            .flat_map(|release| &release.chunks);
        let needed = BTreeSet::from_iter(needed.flat_map(|digest| {
            [
                self.prefix.chunk(name, *digest),
                self.prefix.compressed_chunk(name, *digest),
            ]
        }));
        let stored = self.client.keys(&self.prefix.chunks(name)).await.ok()?;
        let unused = stored.into_iter().filter(|key| !needed.contains(key));
        let deletions = Vec::from_iter(unused.take(MAX_DELETIONS).map(Operation::Delete));
        if deletions.is_empty() {
            return None;
        }
        update.commit(deletions).await.ok()?
    }
}

impl<'a> HistoryUpdate<'a> {
    async fn read(consul: &'a Consul, name: &'a Name) -> Result<Self> {
        let entry = consul.client.get(&consul.prefix.history(name)).await?;
        let (history, read_at) = match entry {
            Some(entry) => {
                let history = release::decode(&entry.key, &entry.value)
                    .map_err(|error| ConsulError::Invalid(error.to_string()))?;
                (history, entry.modified)
            }
            None => (History::default(), 0),
        };
        Ok(Self {
            consul,
            name,
            history,
            read_at,
        })
    }

    /// Records plain keys that are about to be replaced, so that a rollback can return to them.
    async fn adopt(&mut self, plain: &Snapshot, by: &str) -> Result<u64> {
        let uploaded = self.consul.upload(self.name, plain).await?;
        let previous = self.history.releases.last().map(|release| release.version);
        let release = self.describe(plain, uploaded, previous, by, Some(WAS_PLAIN_KEYS.into()));
        self.add(release);
        Ok(self.history.last_version)
    }

    /// The release that would come next.
    fn describe(
        &self,
        snapshot: &Snapshot,
        uploaded: Uploaded,
        previous: Option<u64>,
        by: &str,
        note: Option<String>,
    ) -> Release {
        let time = std::time::UNIX_EPOCH
            .elapsed()
            .map_or(0, |since| since.as_secs());
        Release {
            version: self.history.last_version + 1,
            digest: snapshot.digest(),
            has_project: snapshot.file(crate::project::FILE).is_some(),
            left_no_plain_keys: false,
            signed_at: snapshot.signed_at(),
            chunks: uploaded.chunks,
            compression: uploaded.compression,
            previous,
            time,
            by: by.into(),
            note,
        }
    }

    fn add(&mut self, release: Release) {
        let (history, previous) = (&mut self.history, release.previous);
        history.last_version = release.version;
        history.releases.push(release);
        if history.releases.len() > KEPT_RELEASES {
            let oldest = history
                .releases
                .iter()
                .position(|old| Some(old.version) != previous);
            history.releases.remove(oldest.unwrap_or(0));
        }
    }

    /// Applies `operations` and writes the history in one transaction. Returns its index, or `None`
    /// if someone else has changed the history, or a key that is checked, since it was read.
    async fn commit(mut self, mut operations: Vec<Operation>) -> Result<Option<u64>> {
        self.history.writes += 1;
        let key = self.consul.prefix.history(self.name);
        operations.insert(
            0,
            Operation::CheckAndSet(key, release::encode(&self.history), self.read_at),
        );
        self.consul.client.transact(&operations).await
    }
}

fn contended(name: &Name) -> ConsulError {
    ConsulError::Invalid(format!(
        "others keep changing {name}, so nothing was changed: try again"
    ))
}
