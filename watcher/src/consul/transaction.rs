//! One atomic change to some plugins.
//!
//! Every change to a plugin or its roll-out, and every deletion of its chunks, checks and sets its
//! history key. That key is read before the prefix and the chunks are looked at. So if the
//! transaction succeeds, nobody has begun a roll-out or collected a chunk in between. No clock is
//! involved.

use super::backoff::Backoff;
use super::catalog::Stored;
use super::client::{Entry, Operation};
use super::error::{ConsulError, Result};
use super::history::HistoryUpdate;
use super::release::{self, Release};
use super::{Consul, superseded};
use crate::limits::SourceLimits;
use crate::name::Name;
use std::collections::BTreeMap;

const MAX_ATTEMPTS: usize = 12;
/// Consul allows 64 operations in a transaction. A plugin takes four: its history, its release, and
/// the deletion of its plain source and signature.
pub const MAX_PLUGINS_AT_ONCE: usize = 15;

pub(super) struct Transaction<'a> {
    consul: &'a Consul,
    histories: BTreeMap<Name, HistoryUpdate<'a>>,
    entries: Vec<Entry>,
    /// What the prefix held when this began.
    pub stored: Stored,
    pub operations: Vec<Operation>,
}

/// Counts the tries of a change that others may get ahead of, and pauses between them.
pub(super) struct Attempts<'a> {
    names: &'a [Name],
    made: usize,
    backoff: Backoff,
}

impl<'a> Attempts<'a> {
    pub fn new(names: &'a [Name]) -> Self {
        Self {
            names,
            made: 0,
            backoff: Backoff::new(),
        }
    }

    pub async fn next<'c>(&mut self, consul: &'c Consul) -> Result<Transaction<'c>> {
        if self.names.len() > MAX_PLUGINS_AT_ONCE {
            return Err(ConsulError::Invalid(format!(
                "one transaction of Consul can change {MAX_PLUGINS_AT_ONCE} plugins, and these are \
                 {}: name fewer",
                self.names.len()
            )));
        }
        if self.made == MAX_ATTEMPTS {
            return Err(ConsulError::Invalid(format!(
                "others keep changing {}, so nothing was changed: try again",
                self.names.join(", ")
            )));
        }
        if self.made > 0 {
            self.backoff.wait().await;
        }
        self.made += 1;
        let mut histories = BTreeMap::new();
        for name in self.names {
            histories.insert(name.clone(), HistoryUpdate::read(consul, name).await?);
        }
        let listed = consul.list_prefix().await?;
        Ok(Transaction {
            consul,
            histories,
            entries: listed.entries.clone(),
            stored: consul.stored_among(listed, SourceLimits::NONE).await?,
            operations: Vec::new(),
        })
    }
}

impl<'a> Transaction<'a> {
    pub fn history(&mut self, name: &Name) -> &mut HistoryUpdate<'a> {
        self.histories.get_mut(name).expect("it was read")
    }

    /// Makes `release` the current version, in the place of any plain keys.
    pub fn make_current(&mut self, name: &Name, release: &mut Release) {
        release.left_no_plain_keys = self.delete_plain_keys(name);
        self.history(name).record(release.clone());
        let pointer = self.consul.prefix.pointer(name);
        self.operations
            .push(Operation::Set(pointer, release::encode(release)));
    }

    /// False if they must stay.
    pub fn delete_plain_keys(&mut self, name: &Name) -> bool {
        let deletions = superseded::deletions(&self.consul.prefix, name, &self.entries);
        let are_deleted = deletions.is_some();
        self.operations.extend(deletions.unwrap_or_default());
        are_deleted
    }

    /// Gives the index of the change, or `None` if someone else has changed a history, or a key
    /// that is checked, since it was read.
    pub async fn commit(self) -> Result<Option<u64>> {
        let names = Vec::from_iter(self.histories.keys().cloned());
        let writes = self.histories.into_values().map(HistoryUpdate::into_write);
        let operations = Vec::from_iter(writes.chain(self.operations));
        let index = self.consul.client.transact(&operations).await?;
        if index.is_some() {
            for name in &names {
                self.consul.collect_garbage(name).await;
            }
        }
        Ok(index)
    }
}
