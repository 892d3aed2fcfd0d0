//! Stores the machine's decisions one at a time, in an order that is safe to interrupt.
//!
//! Only a single file can be replaced atomically, and one decision changes up to three for each
//! plugin. So the order of the writes is what makes a kill between any two of them harmless.

use super::disk::Disk;
use super::records::{Record, Stored};
use replug_watcher::Name;
use std::collections::BTreeMap;
use std::io;

/// All that one step of the machine changes on disk.
#[derive(Debug, Default)]
pub(crate) struct Transition(Vec<(Name, Record)>);

impl Transition {
    pub fn add(&mut self, name: &Name, before: &Stored, after: &Stored) {
        let mut add = |record| self.0.push((name.clone(), record));
        if before.last_good != after.last_good {
            add(Record::LastGood(after.last_good.clone()));
        }
        if before.previous != after.previous {
            add(Record::Previous(after.previous.clone()));
        }
        if before.rejection != after.rejection {
            add(Record::Rejection(after.rejection.clone()));
        }
    }

    pub fn records(&self) -> &[(Name, Record)] {
        &self.0
    }
}

/// A record's place in the order of one transition's writes.
fn rank(record: &Record) -> u8 {
    match record {
        // First the way back, or a kill would leave a new version with no probation.
        Record::Previous(Some(_)) => 0,
        Record::LastGood(_) => 1,
        // Only once all that go back together have. Until then a restart tries them all again.
        Record::Rejection(_) => 2,
        // Last, as it lets a version that comes back start without a state that it cannot read.
        _ => 3,
    }
}

/// The writes that have not reached the disk yet, oldest first.
#[derive(Default)]
pub(crate) struct WriteQueue(Vec<(Name, Record)>);

impl WriteQueue {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, Transition(mut records): Transition) {
        records.sort_by_key(|(_, record)| rank(record));
        for (name, record) in records {
            // What has failed and is out of date would only pile up while the disk is full.
            let path = record.path(&name);
            self.0
                .retain(|(other, earlier)| earlier.path(other) != path);
            self.0.push((name, record));
        }
    }

    /// Makes the writes, and gives each plugin's first error. That plugin's later writes wait for the
    /// next try. Those of the others go on, as they may free the space that it needs.
    pub fn flush(&mut self, disk: &impl Disk) -> BTreeMap<Name, io::Error> {
        let mut errors = BTreeMap::new();
        self.0.retain(|(name, record)| {
            if !errors.contains_key(name)
                && let Err(error) = record.write(disk, name)
            {
                errors.insert(name.clone(), error);
            }
            errors.contains_key(name)
        });
        errors
    }
}
