//! A disk in memory, which can fill up or fail, and whose process can be killed at any write.

use super::code::{Code, Id};
use crate::storage::disk::Disk;
use crate::storage::records::Records;
use replug_compiler::Durability;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;

#[derive(Clone, Default)]
pub struct SimulatedDisk {
    files: RefCell<BTreeMap<String, Vec<u8>>>,
    /// The process is killed when it is about to make one more write than this.
    pub writes_left: Cell<Option<u8>>,
    pub is_killed: Cell<bool>,
    /// Files can then only be removed.
    pub is_full: bool,
    /// The last good versions cannot be read.
    pub is_unreadable: bool,
}

/// What a restart would find of one plugin.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct OnDisk {
    pub last_good: Option<Code>,
    pub previous: Option<Code>,
    pub is_rejected: bool,
}

impl SimulatedDisk {
    pub fn plugins(&self) -> [OnDisk; 3] {
        let (mut all, readable) = (
            [OnDisk::default(); 3],
            Self {
                is_unreadable: false,
                ..self.clone()
            },
        );
        for (name, stored) in Records::read(&readable).unwrap().plugins {
            all[Id::of(&name) as usize] = OnDisk {
                last_good: stored.last_good.map(|version| Code::of(&version.snapshot)),
                previous: stored.previous.map(|version| Code::of(&version.snapshot)),
                is_rejected: stored.rejection.is_some(),
            };
        }
        all
    }

    /// False if the process does not live to make this write.
    fn survives(&self) -> bool {
        self.is_killed
            .set(self.is_killed.get() || self.writes_left.get() == Some(0));
        self.writes_left
            .set(self.writes_left.get().map(|left| left.saturating_sub(1)));
        !self.is_killed.get()
    }
}

impl Disk for SimulatedDisk {
    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let name = |path: &String| Some(path.strip_prefix(folder)?.strip_prefix('/')?.to_owned());
        Ok(self.files.borrow().keys().filter_map(name).collect())
    }

    fn read(&self, path: &str) -> io::Result<Option<Vec<u8>>> {
        if self.is_unreadable && path.starts_with("last-good/") {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        Ok(self.files.borrow().get(path).cloned())
    }

    fn write(&self, path: &str, bytes: &[u8], _: Durability) -> io::Result<()> {
        if self.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if self.survives() {
            self.files.borrow_mut().insert(path.into(), bytes.into());
        }
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        if self.survives() {
            self.files.borrow_mut().remove(path);
        }
        Ok(())
    }
}
