//! The few things that the records need of a disk, so that a simulation can stand in for it.

use replug_compiler::{Durability, write_atomically};
use replug_watcher::files;
use std::path::PathBuf;
use std::{fs, io};

/// Paths are relative to the data directory.
pub(crate) trait Disk {
    /// The names of the files in a folder, which need not exist.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// `None` if there is no such file.
    fn read(&self, path: &str) -> io::Result<Option<Vec<u8>>>;
    /// After a kill, the file has either its old content or all of the new.
    fn write(&self, path: &str, bytes: &[u8], durability: Durability) -> io::Result<()>;
    /// The file need not exist.
    fn remove(&self, path: &str) -> io::Result<()>;
}

/// The data directory at this path.
#[derive(Clone)]
pub(crate) struct RealDisk(pub PathBuf);

impl Disk for RealDisk {
    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let (folder, mut names) = (self.0.join(folder), Vec::new());
        if !files::exists(&folder)? {
            return Ok(names);
        }
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            match entry.file_name().to_string_lossy() {
                // Left by a daemon that was killed while writing.
                name if name.starts_with(".tmp") => drop(fs::remove_file(entry.path())),
                name => names.push(name.into_owned()),
            }
        }
        Ok(names)
    }

    fn read(&self, path: &str) -> io::Result<Option<Vec<u8>>> {
        let path = self.0.join(path);
        match fs::read(&path) {
            Err(_) if matches!(files::exists(&path), Ok(false)) => Ok(None),
            read => read.map(Some),
        }
    }

    fn write(&self, path: &str, bytes: &[u8], durability: Durability) -> io::Result<()> {
        write_atomically(&self.0.join(path), bytes, durability)
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        match fs::remove_file(self.0.join(path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}
