//! Remembers which versions were starting in-process, in case one of them ends the process.
//!
//! `starting/NAME@REVISION` in the data directory exists while that version starts. It is the line
//! `replug-start 1 COUNT`, where the count is of the starts in a row that have not come to an end.

use parking_lot::Mutex;
use replug_watcher::{Digest, Name};
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

const PREFIX: &str = "replug-start 1 ";

/// A mark that cannot be written or removed is no reason not to start, so errors are ignored.
#[derive(Default)]
pub(crate) struct StartMarks {
    folder: Option<PathBuf>,
    /// The marks that an earlier run left, by their file names.
    unfinished: Mutex<BTreeMap<String, u32>>,
}

impl StartMarks {
    pub fn read(data_dir: &Path) -> Self {
        let folder = data_dir.join("starting");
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

    /// How many runs in a row have ended while this version was starting.
    pub fn unfinished(&self, name: &Name, revision: Digest) -> u32 {
        self.unfinished
            .lock()
            .get(&file_name(name, revision))
            .copied()
            .unwrap_or(0)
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

    /// The start has come to an end, good or bad, and this process lives.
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
