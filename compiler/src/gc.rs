//! The garbage collector. It keeps the cache within its size limit by evicting the least recently
//! used entries, and never one that is in use.

use crate::files::{entries, open_lock_file, remove, try_lock};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// A temporary file this old was left by a killed process.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

/// Deletes one cache entry unless it is in use. True if it was deleted.
type Evict = fn(&Path) -> bool;

/// Evicts entries until the cache holds at most `limit` bytes. It waits for a collection that is
/// under way, which may have passed over what was in use a moment ago.
pub(crate) fn shrink_to(root: &Path, limit: u64) {
    let file = open_lock_file(&root.join("collect.lock"));
    let Ok(_lock) = file.and_then(|file| file.lock().map(|()| file)) else {
        return;
    };
    let mut folders: Vec<(PathBuf, Evict)> = vec![
        (root.join("artifacts"), evict_artifact),
        (root.join("workspaces"), evict_workspace),
    ];
    for (_, pool) in entries(&root.join("dependencies")) {
        folders.push((pool.join("units"), evict_unit));
    }
    let mut candidates = Vec::new();
    for (folder, evict) in folders {
        for (name, path) in entries(&folder) {
            let last_used = path.metadata().and_then(|found| found.modified());
            let last_used = last_used.unwrap_or(SystemTime::UNIX_EPOCH);
            if !name.starts_with('.') {
                candidates.push((last_used, size(&path), path, evict));
            } else if last_used.elapsed().is_ok_and(|age| age > ABANDONED_AFTER) {
                let _ = remove(&path);
            }
        }
    }
    candidates.sort_by_key(|(last_used, ..)| *last_used);
    let mut total: u64 = candidates.iter().map(|(_, size, ..)| size).sum();
    for (_, size, path, evict) in candidates {
        if total > limit && evict(&path) {
            total -= size;
        }
    }
}

/// Any process that serves an artifact holds a shared lock on it.
pub(crate) fn evict_artifact(path: &Path) -> bool {
    let Ok(file) = File::open(path) else {
        return false;
    };
    file.try_lock().is_ok() && fs::remove_file(path).is_ok()
}

fn evict_workspace(path: &Path) -> bool {
    let Ok(Some(_lock)) = try_lock(&path.join(crate::workspace::LOCK)) else {
        return false;
    };
    discard(path)
}

/// Also drops all the pool's completion markers, as any of them may have counted on this unit.
fn evict_unit(path: &Path) -> bool {
    let _ = remove(&path.join("../../complete"));
    discard(path)
}

/// Moves a folder away before deleting it, so that nobody finds half of it.
pub(crate) fn discard(path: &Path) -> bool {
    let trash = path
        .parent()
        .and_then(|folder| tempfile::tempdir_in(folder).ok());
    match trash {
        Some(trash) => fs::rename(path, trash.path().join("discarded")).is_ok(),
        // On a full disk the temporary folder cannot be made, so delete in place.
        None => remove(path).is_ok(),
    }
}

/// The bytes under `path`. A hard-linked file's size is divided among its links.
fn size(path: &Path) -> u64 {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => entries(path).iter().map(|(_, path)| size(path)).sum(),
        Ok(found) => found.len() / found.nlink().max(1),
        Err(_) => 0,
    }
}
