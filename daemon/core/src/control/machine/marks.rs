//! Counts the runs that have ended while an in-process version was starting or on probation.
//!
//! Such a version leaves a mark on disk for as long as the risk lasts. A mark that is found at the
//! next start may also be from a kill, or from another plugin's crash, so only several count.

use super::messages::{Effect, Step};
use crate::storage::records::{Record, Risk};
use replug_watcher::{Digest, Name};
use std::collections::BTreeMap;

pub(super) struct Marks {
    name: Name,
    risk: Risk,
    /// For each mark on disk, the runs in a row that have ended before this one.
    ended_runs: BTreeMap<Digest, u32>,
}

impl Marks {
    pub fn new(name: Name, risk: Risk) -> Self {
        Self {
            name,
            risk,
            ended_runs: BTreeMap::new(),
        }
    }

    /// Takes note of a mark that the last run has left.
    pub fn found(&mut self, revision: Digest, count: u32) {
        self.ended_runs.insert(revision, count);
    }

    pub fn is_empty(&self) -> bool {
        self.ended_runs.is_empty()
    }

    pub fn ended_runs(&self, revision: Digest) -> u32 {
        self.ended_runs.get(&revision).copied().unwrap_or(0)
    }

    pub fn set(&mut self, revision: Digest, step: &mut Step) {
        let count = self
            .ended_runs
            .entry(revision)
            .or_default()
            .saturating_add(1);
        let mark = Record::Mark(self.risk, revision, Some(count));
        step.push(Effect::WriteNow(self.name.clone(), mark));
    }

    /// Removes the marks of the versions whose risk is over.
    pub fn remove(&mut self, is_over: impl Fn(Digest) -> bool, step: &mut Step) {
        for (revision, _) in self
            .ended_runs
            .extract_if(.., |revision, _| is_over(*revision))
        {
            let mark = Record::Mark(self.risk, revision, None);
            step.push(Effect::WriteNow(self.name.clone(), mark));
        }
    }
}
