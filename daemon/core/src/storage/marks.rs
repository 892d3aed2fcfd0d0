//! Remembers which versions were in a risky stage in-process, in case one of them ends the process.
//!
//! `starting/NAME@REVISION` in the data directory exists while that version starts, and
//! `on-probation/NAME@REVISION` while it is on probation. Each is the line `replug-mark 1 COUNT`,
//! where the count is of the runs in a row that have ended in that stage.

use parking_lot::Mutex;
use replug_watcher::{Digest, Name};
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

const PREFIX: &str = "replug-mark 1 ";

/// A mark that cannot be written or removed is no reason not to start, so errors are ignored.
#[derive(Default)]
pub(crate) struct Marks {
    folder: Option<PathBuf>,
    /// The marks that an earlier run left, by their file names.
    unfinished: Mutex<BTreeMap<String, u32>>,
}

impl Marks {
    pub fn of_starts(data_dir: &Path) -> Self {
        Self::read(data_dir.join("starting"))
    }

    pub fn of_probations(data_dir: &Path) -> Self {
        Self::read(data_dir.join("on-probation"))
    }

    fn read(folder: PathBuf) -> Self {
        let mut unfinished = BTreeMap::new();
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let text = fs::read_to_string(entry.path()).unwrap_or_default();
            let count = text
                .strip_prefix(PREFIX)
                .and_then(|count| count.trim().parse().ok());
            unfinished.insert(
                entry.file_name().to_string_lossy().into_owned(),
                count.unwrap_or(1),
            );
        }
        Self {
            folder: Some(folder),
            unfinished: Mutex::new(unfinished),
        }
    }

    /// How many runs in a row have ended while this version was in the stage.
    pub fn unfinished(&self, name: &Name, revision: Digest) -> u32 {
        self.unfinished
            .lock()
            .get(&file_name(name, revision))
            .copied()
            .unwrap_or(0)
    }

    /// The versions for which that is at least `count`.
    pub fn with_at_least(&self, count: u32) -> Vec<(Name, Digest)> {
        let parse = |file: &str| {
            let (name, revision) = file.split_once('@')?;
            Some((name.parse().ok()?, revision.parse().ok()?))
        };
        let unfinished = self.unfinished.lock();
        let reached = unfinished.iter().filter(|(_, own)| **own >= count);
        reached.filter_map(|(file, _)| parse(file)).collect()
    }

    /// It is not synced: a power cut says nothing against the version.
    pub fn begin(&self, name: &Name, revision: Digest) {
        if let Some(folder) = &self.folder {
            let count = self.unfinished(name, revision).saturating_add(1);
            let _ = fs::create_dir_all(folder);
            let _ = fs::write(
                folder.join(file_name(name, revision)),
                format!("{PREFIX}{count}\n"),
            );
        }
    }

    /// The stage has come to an end, good or bad, and this process lives.
    pub fn end(&self, name: &Name, revision: Digest) {
        self.remove(&file_name(name, revision));
    }

    /// Forgets the earlier versions of a plugin whose newest one has started.
    pub fn forget(&self, name: &Name) {
        let prefix = format!("{name}@");
        let files = Vec::from_iter(
            self.unfinished
                .lock()
                .keys()
                .filter(|file| file.starts_with(&prefix))
                .cloned(),
        );
        for file in files {
            self.remove(&file);
        }
    }

    fn remove(&self, file: &str) {
        self.unfinished.lock().remove(file);
        if let Some(folder) = &self.folder {
            let _ = fs::remove_file(folder.join(file));
        }
    }
}

fn file_name(name: &Name, revision: Digest) -> String {
    format!("{name}@{revision}")
}
