//! Keeps the cache within its size: oldest first, and never what is in use.

use crate::files::{entries, remove, try_lock};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// A temporary file this old was left by a killed process.
const ABANDONED: Duration = Duration::from_secs(3600);

type Evict = fn(&Path) -> bool;

pub(crate) fn down_to(root: &Path, limit: u64) {
    let Ok(Some(_alone)) = try_lock(&root.join("collect.lock")) else {
        return;
    };
    let mut places: Vec<(PathBuf, Evict)> = vec![
        (root.join("artifacts"), evict_artifact),
        (root.join("workspaces"), evict_workspace),
    ];
    for (_, pool) in entries(&root.join("dependencies")) {
        places.push((pool.join("units"), evict_unit));
    }
    let mut candidates = Vec::new();
    for (folder, evict) in places {
        for (name, path) in entries(&folder) {
            let used = path.metadata().and_then(|found| found.modified());
            let used = used.unwrap_or(SystemTime::UNIX_EPOCH);
            if !name.starts_with('.') {
                candidates.push((used, size(&path), path, evict));
            } else if used.elapsed().is_ok_and(|age| age > ABANDONED) {
                let _ = remove(&path);
            }
        }
    }
    candidates.sort_by_key(|(used, ..)| *used);
    let mut total: u64 = candidates.iter().map(|(_, size, ..)| size).sum();
    for (_, size, path, evict) in candidates {
        if total > limit && evict(&path) {
            total -= size;
        }
    }
}

/// Any process that serves an artifact holds a shared lock on it.
pub(crate) fn evict_artifact(path: &Path) -> bool {
    let unused = File::open(path).ok().filter(|file| file.try_lock().is_ok());
    unused.is_some_and(|_locked| fs::remove_file(path).is_ok())
}

fn evict_workspace(path: &Path) -> bool {
    let idle = try_lock(&path.join(crate::workspace::LOCK)).ok().flatten();
    idle.is_some_and(|_locked| discard(path))
}

fn evict_unit(path: &Path) -> bool {
    let _ = remove(&path.join("../../complete"));
    discard(path)
}

/// Moves a folder away before deleting it, so that nobody finds half of it.
pub(crate) fn discard(path: &Path) -> bool {
    let bin = path
        .parent()
        .and_then(|folder| tempfile::tempdir_in(folder).ok());
    match bin {
        Some(bin) => fs::rename(path, bin.path().join("discarded")).is_ok(),
        // A full disk has no room for a folder, and needs the space the most.
        None => remove(path).is_ok(),
    }
}

/// A file with several links counts in equal shares.
fn size(path: &Path) -> u64 {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => entries(path).iter().map(|(_, path)| size(path)).sum(),
        Ok(found) => found.len() / found.nlink().max(1),
        Err(_) => 0,
    }
}
