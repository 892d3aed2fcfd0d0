//! File operations that never lose what is stored, nor take an error for absence.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

/// Whether a write must survive a power cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// The file and its folder are flushed to disk.
    Synced,
    /// Nothing is flushed. This is for files that can be made again.
    Unsynced,
}

/// Replaces `path` with a file that only its owner can read, creating its folder. A reader sees
/// either the old content or the new.
pub fn write_atomically(path: &Path, bytes: &[u8], durability: Durability) -> io::Result<()> {
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    let folder = folder.unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    if durability == Durability::Synced {
        file.as_file().sync_all()?;
    }
    file.persist(path)?;
    if durability == Durability::Synced {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
}

/// Unlike [`Path::exists`], this fails where it cannot tell: on an I/O error, and behind a link to
/// nothing, whose target may be on a mount that is late.
pub fn exists(path: &Path) -> io::Result<bool> {
    Ok(nearest_existing(path)? == path)
}

/// `path` if it exists, or else the nearest path above it that does. It fails as [`exists`] does.
pub(crate) fn nearest_existing(path: &Path) -> io::Result<&Path> {
    for candidate in path.ancestors() {
        match fs::metadata(candidate) {
            Ok(_) => return Ok(candidate),
            Err(error) if !means_missing(&error) => return Err(error),
            Err(_) => {}
        }
        if let Ok(target) = fs::read_link(candidate) {
            return Err(io::Error::other(format!(
                "{} is a link to {}, which is missing: restore or mount that, or remove the link",
                candidate.display(),
                target.display()
            )));
        }
    }
    // A relative path starts from the working directory.
    Ok(Path::new(""))
}

/// Whether the error says that nothing is at a path, rather than that it cannot be looked at.
pub(crate) fn means_missing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}
