//! Embeds the SDK's source in the binary, and unpacks it for builds.

use crate::files::{Durability, write_atomically};
use replug_watcher::Digest;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};
use std::{fs, io};

const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/sdk.rs"));

pub(crate) fn digest() -> Digest {
    static DIGEST: LazyLock<Digest> = LazyLock::new(|| {
        let parts = FILES.iter().flat_map(|(path, text)| [*path, *text]);
        Digest::of(String::from_iter(parts))
    });
    *DIGEST
}

/// Writes the SDK into `folder`. Files that are already right keep their times, so that cargo
/// does not compile it again.
pub fn unpack(folder: &Path) -> io::Result<()> {
    for (path, text) in FILES {
        let path = folder.join(path);
        if !fs::read(&path).is_ok_and(|found| found == text.as_bytes()) {
            write_atomically(&path, text.as_bytes(), Durability::Unsynced)?;
        }
    }
    Ok(())
}

pub(crate) fn is_unpacked(folder: &Path) -> bool {
    FILES.iter().all(|(path, text)| {
        folder
            .join(path)
            .metadata()
            .is_ok_and(|found| found.len() == text.len() as u64)
    })
}

/// Like [`unpack`], for a folder named after the SDK's digest. The files get a fixed old
/// modification time, so that cargo does not recompile the SDK if they are deleted and unpacked
/// again.
pub(crate) fn unpack_for_builds(folder: &Path) -> io::Result<()> {
    unpack(folder)?;
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    for (path, _) in FILES {
        fs::File::open(folder.join(path))?.set_modified(long_ago)?;
    }
    Ok(())
}
