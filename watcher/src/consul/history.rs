//! A plugin's list of releases, and the deletion of chunks that none of them needs.

use super::Consul;
use super::chunks::Uploaded;
use super::client::Operation;
use super::error::{ConsulError, Result};
use super::release::{self, History, Release, WAS_PLAIN_KEYS};
use crate::name::Name;
use crate::snapshot::Snapshot;
use std::collections::BTreeSet;

const KEPT_RELEASES: usize = 20;
/// So many of those may be candidates that were not promoted, before those are the first to go.
const KEPT_CANDIDATES: usize = 5;
/// Consul allows 64 operations in a transaction.
const MAX_DELETIONS: usize = 60;

/// A plugin's history with the index it was read at, so that it can be written back with
/// check-and-set.
pub(super) struct HistoryUpdate<'a> {
    consul: &'a Consul,
    name: Name,
    pub history: History,
    read_at: u64,
}

impl Consul {
    /// A plugin's releases, oldest first.
    #[doc(hidden)]
    pub async fn history(&self, name: &Name) -> Result<Vec<Release>> {
        let mut releases = HistoryUpdate::read(self, name).await?.history.releases;
        releases.sort_by_key(|release| release.version);
        Ok(releases)
    }

    /// Deletes the chunks that no release needs, such as those of a push that was killed. If this
    /// fails or meets another change, the next change does it.
    pub(super) async fn collect_garbage(&self, name: &Name) {
        while self.delete_unused_chunks(name).await.is_some() {}
    }

    /// Deletes one transaction's worth. `None` if there were none left, or it failed.
    async fn delete_unused_chunks(&self, name: &Name) -> Option<u64> {
        let update = HistoryUpdate::read(self, name).await.ok()?;
        let releases = update.history.releases.iter();
        let needed = releases.flat_map(|release| &release.chunks);
        let needed = BTreeSet::from_iter(needed.flat_map(|digest| {
            [
                self.prefix.chunk(name, *digest),
                self.prefix.compressed_chunk(name, *digest),
            ]
        }));
        let stored = self.client.keys(&self.prefix.chunks(name)).await.ok()?;
        let unused = stored.into_iter().filter(|key| !needed.contains(key));
        let mut operations = Vec::from_iter(unused.take(MAX_DELETIONS).map(Operation::Delete));
        if operations.is_empty() {
            return None;
        }
        operations.insert(0, update.into_write());
        self.client.transact(&operations).await.ok()?
    }
}

impl<'a> HistoryUpdate<'a> {
    pub async fn read(consul: &'a Consul, name: &Name) -> Result<Self> {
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
            name: name.clone(),
            history,
            read_at,
        })
    }

    /// Records plain keys that are about to be replaced, so that a rollback can return to them.
    pub async fn adopt(&mut self, plain: &Snapshot, by: &str) -> Result<u64> {
        let uploaded = self.consul.upload(&self.name, plain).await?;
        let previous = self.history.releases.iter().rfind(|old| old.was_stable());
        let previous = previous.map(|release| release.version);
        let release = self.describe(plain, uploaded, previous, by, Some(WAS_PLAIN_KEYS.into()));
        self.record(release);
        Ok(self.history.last_version)
    }

    /// The release that would come next.
    pub fn describe(
        &self,
        snapshot: &Snapshot,
        uploaded: Uploaded,
        previous: Option<u64>,
        by: &str,
        note: Option<String>,
    ) -> Release {
        Release {
            version: self.history.last_version + 1,
            digest: snapshot.digest(),
            has_project: snapshot.file(crate::project::FILE).is_some(),
            left_no_plain_keys: false,
            signed_at: snapshot.signed_at(),
            chunks: uploaded.chunks,
            compression: uploaded.compression,
            previous,
            together: Default::default(),
            time: release::now(),
            by: by.into(),
            note,
        }
    }

    /// Adds a release, or replaces the one with its version.
    pub fn record(&mut self, release: Release) {
        let History {
            last_version,
            releases,
            ..
        } = &mut self.history;
        *last_version = release.version.max(*last_version);
        releases.retain(|old| old.version != release.version);
        let stable = releases.iter().rposition(Release::was_stable);
        let mut kept = vec![Some(release.version), release.previous];
        match stable.filter(|_| !release.was_stable()) {
            // After `rm`, replug 0.1.0 rolls back to the last entry, which must be no candidate.
            Some(stable) => {
                kept.extend([Some(releases[stable].version), releases[stable].previous]);
                releases.insert(stable, release);
            }
            None => releases.push(release),
        }
        if releases.len() > KEPT_RELEASES {
            let candidates = releases.iter().filter(|old| !old.was_stable()).count();
            let may_go = releases
                .iter()
                .filter(|old| candidates <= KEPT_CANDIDATES || !old.was_stable());
            let versions = may_go.map(|old| Some(old.version));
            let oldest = versions.filter(|version| !kept.contains(version)).min();
            releases.retain(|old| Some(Some(old.version)) != oldest);
        }
    }

    /// The step that writes it back. It fails its transaction if someone else has done so since.
    pub fn into_write(mut self) -> Operation {
        self.history.writes += 1;
        let key = self.consul.prefix.history(&self.name);
        Operation::CheckAndSet(key, release::encode(&self.history), self.read_at)
    }
}
