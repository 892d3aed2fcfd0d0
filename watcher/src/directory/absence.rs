//! Decides whether a file that is missing was deleted, or is only out of reach.
//!
//! It is out of reach behind an I/O error, behind a link to nothing, and in an empty folder that is
//! not the one in which it was read, which is how a mount point looks without its mount.
//!
//! To know that after a restart, the folders' identities are kept in the source's memo. Format 1 is
//! `{"format":1,"folders":{PATH:IDENTITY,…}}`, with the identities of `identity.rs`.

use super::identity::{self, Folder, Identity};
use crate::gather::Gathered;
use crate::memo::Memo;
use crate::snapshot::Snapshot;
use crate::source::Reason;
use crate::{files, paths};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

const FORMAT: u32 = 1;

/// The plugin that an entry held when it could last be read.
#[derive(Clone)]
pub(super) struct LastRead {
    pub place: Arc<str>,
    pub snapshot: Snapshot,
}

/// The folders in which plugins were read.
pub(super) struct KnownFolders {
    root: PathBuf,
    /// By absolute path.
    identities: BTreeMap<String, Identity>,
    memo: Memo,
    is_saved: bool,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    folders: BTreeMap<String, Identity>,
}

impl KnownFolders {
    /// Without a usable memo no folder is known, which errs towards keeping plugins.
    pub fn load(root: &Path, memo: Memo) -> Self {
        let parse = |text: &str| {
            let stored: Stored = serde_json::from_str(text).ok()?;
            (stored.format == FORMAT).then_some(stored.folders)
        };
        let identities = memo.read(parse).unwrap_or_else(|reason| {
            tracing::warn!("{reason}; it will be written anew");
            None
        });
        Self {
            root: root.to_owned(),
            identities: identities.unwrap_or_default(),
            memo,
            is_saved: true,
        }
    }

    /// Notes the folders of what was just read at `entry`: those on the way to it, and any mount
    /// that holds some of its files. Its other folders come and go as people edit.
    pub fn record(&mut self, entry: &str, gathered: &Gathered) {
        let Some((_, found)) = &gathered.plugin else {
            return;
        };
        let files = found.iter().flat_map(|snapshot| snapshot.files());
        let parents = BTreeSet::from_iter(files.map(|(file, _)| paths::folder_of(file)));
        let parents = Vec::from_iter(parents.into_iter().map(|path| self.beside(entry, path)));
        let entry = self.root.join(entry);
        let all = parents.iter().chain([&entry]);
        for path in BTreeSet::from_iter(all.flat_map(|path| path.ancestors())) {
            let is_above_root = self.root.starts_with(path) && path != self.root;
            if !is_above_root
                && (entry.starts_with(path) || identity::is_mounted(path))
                && let Ok(folder) = Folder::at(path)
                && !folder.is_empty
            {
                let before = self.identities.insert(key(path), folder.identity);
                self.is_saved &= before == Some(folder.identity);
            }
        }
    }

    /// Writes the memo if it is out of date. After a failure the next call tries again.
    pub fn save(&mut self) {
        if self.is_saved {
            return;
        }
        let is_deleted = |path: &str| matches!(files::exists(Path::new(path)), Ok(false));
        self.identities.retain(|path, _| !is_deleted(path));
        let stored = Stored {
            format: FORMAT,
            folders: self.identities.clone(),
        };
        let json = serde_json::to_string(&stored).expect("it is plain data");
        self.is_saved = self.memo.write(&json);
    }

    /// Fails if `folder`, which is at `path`, is empty and may be standing in for another.
    pub fn check_empty(&self, path: &Path, folder: &Folder) -> Result<(), Reason> {
        if !folder.is_empty || self.identities.get(&key(path)) == Some(&folder.identity) {
            return Ok(());
        }
        let shown = path.display();
        Err(format!(
            "{shown} is empty, and is not known to be the directory that was last read, as when a \
             mount is late: mount it, or to accept it as empty, create any file in it, such as \
             {shown}/.keep"
        ))
    }

    /// Fails unless all that `entry` has lost since `last` was really deleted.
    pub fn check_losses(&self, entry: &str, last: &LastRead, now: &Gathered) -> Result<(), Reason> {
        match &now.plugin {
            None => self.check_deleted(entry, &last.snapshot.main_file().0),
            Some((_, Ok(snapshot))) => {
                let files = last.snapshot.files().map(|(file, _)| file);
                let mut lost = files.filter(|file| snapshot.file(file).is_none());
                lost.try_for_each(|file| self.check_deleted(entry, file))
            }
            Some((_, Err(_))) => Ok(()),
        }
    }

    fn check_deleted(&self, entry: &str, file: &str) -> Result<(), Reason> {
        let path = self.beside(entry, file);
        let unreadable = |error| format!("cannot read {}: {error}", path.display());
        let nearest = files::nearest_existing(&path).map_err(unreadable)?;
        let is_on_the_way = self.root.join(entry).starts_with(nearest);
        if nearest == path || !(is_on_the_way || self.identities.contains_key(&key(nearest))) {
            return Ok(());
        }
        if !nearest.starts_with(&self.root) && !file.starts_with('/') {
            return Err(format!("{} has gone", self.root.display()));
        }
        match Folder::at(nearest) {
            Ok(folder) => self.check_empty(nearest, &folder),
            // A file has taken the folder's place.
            Err(error) if error.kind() == std::io::ErrorKind::NotADirectory => Ok(()),
            Err(error) => Err(unreadable(error)),
        }
    }

    /// Where a path of the snapshot at `entry` is on the disk.
    fn beside(&self, entry: &str, path: &str) -> PathBuf {
        let joined = self.root.join(paths::join(paths::folder_of(entry), path));
        joined.components().collect()
    }
}

fn key(folder: &Path) -> String {
    folder.to_string_lossy().into_owned()
}
