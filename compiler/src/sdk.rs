//! The SDK's source, carried inside the binary.

use crate::write_atomically;
use replug_watcher::Digest;
use std::path::Path;
use std::sync::LazyLock;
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
            write_atomically(&path, text.as_bytes(), false)?;
        }
    }
    Ok(())
}
