//! One plugin's private build folder, held by one build at a time.

use crate::files::{self, Durability, remove, write_atomically};
use crate::layout::Layout;
use replug_watcher::Digest;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub(crate) const LOCK: &str = "lock";

/// How many of one plugin's versions stay built, so that editing cannot fill the cache.
const KEPT_VERSIONS: usize = 32;

/// A small JSON file that one build leaves for the next. Records that describe compiled output are
/// kept in `target/`, so that they are deleted with it.
#[derive(Clone, Copy)]
pub(crate) enum Record {
    /// The toolchain and flags that everything was compiled with.
    Flags,
    /// The dependencies that have been built.
    Resolved,
    /// Cargo's last rustc command, and a digest of all that it depends on but the plugin's own code.
    Invocation,
    /// What the last good build read from outside.
    Inputs,
    /// The layout's shape when the copy was written.
    Shape,
    /// The resolution with which the linker refused a linker script.
    RefusedScript,
    /// What came of linking the dependencies into a library of their own.
    SharedLibrary,
    /// The digest of the `.env` that the copy was compiled with.
    Dotenv,
    /// The keys of the plugin's artifacts.
    Versions,
}

impl Record {
    fn path(self) -> &'static str {
        match self {
            Self::Flags => "target/replug-flags.json",
            Self::Resolved => "target/replug-resolved.json",
            Self::Invocation => "target/replug-invocation.json",
            Self::Inputs => "target/replug-inputs.json",
            Self::Shape => "target/replug-shape.json",
            Self::RefusedScript => "target/replug-refused-script.json",
            Self::SharedLibrary => "target/replug-shared.json",
            Self::Dotenv => "target/replug-dotenv.json",
            Self::Versions => "versions.json",
        }
    }
}

pub(crate) struct Workspace {
    root: PathBuf,
    /// Held for the whole build. Its modification time is the latest at which cargo may have read
    /// the sources.
    lock: File,
}

impl Workspace {
    /// Waits until no other build is using the workspace at `root`, and locks it.
    pub async fn lock(root: PathBuf) -> io::Result<Self> {
        let lock = files::lock(&root.join(LOCK)).await?;
        File::open(&root)?.set_modified(SystemTime::now())?;
        Ok(Self { root, lock })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Where cargo puts what it compiles.
    pub fn target(&self) -> PathBuf {
        self.root.join("target")
    }

    /// Makes the private copy equal to `layout`, touching only what differs.
    pub fn write(&self, layout: &Layout<'_>) -> io::Result<()> {
        let last_read = self.lock.metadata()?.modified()?;
        if self.read_record(Record::Shape) != Some(layout.shape) {
            self.remove_copy()?;
            self.write_record(Record::Shape, &layout.shape)?;
        }
        for (path, content) in &layout.files {
            let path = self.root.join(path);
            if fs::read(&path).is_ok_and(|found| found == **content) {
                continue;
            }
            remove(&path)?;
            fs::create_dir_all(path.parent().unwrap_or(&self.root))?;
            // File modes are not part of a snapshot, and a build script may run a helper.
            let is_program = content.starts_with(b"#!") || content.starts_with(b"\x7fELF");
            let mode = if is_program { 0o700 } else { 0o600 };
            let mut file = File::options()
                .write(true)
                .create_new(true)
                .mode(mode)
                .open(path)?;
            file.write_all(content)?;
            // Cargo compares modification times, so a coarse clock, or one set back, would hide
            // this change. The second step is for file systems that round the first away.
            for step in [Duration::from_millis(1), Duration::from_secs(2)] {
                if file.metadata()?.modified()? <= last_read {
                    file.set_modified(last_read + step)?;
                }
            }
        }
        self.advance_last_read();
        Ok(())
    }

    fn advance_last_read(&self) {
        let previous = self.lock.metadata().and_then(|found| found.modified());
        let _ = self
            .lock
            .set_modified(SystemTime::now().max(previous.unwrap_or(SystemTime::UNIX_EPOCH)));
    }

    /// False if part of it has been deleted since it was written.
    pub fn is_intact(&self, layout: &Layout<'_>) -> bool {
        let own = [LOCK, Record::Flags.path()].map(|path| self.root.join(path));
        own.iter().all(|path| path.exists()) && layout.files.keys().all(|at| Path::new(at).exists())
    }

    /// Removes the copy. Its files are then all new to cargo, which builds every package in it again.
    pub fn remove_copy(&self) -> io::Result<()> {
        for record in [Record::Shape, Record::Invocation, Record::Inputs] {
            self.remove_record(record)?;
        }
        remove(&self.root.join("tree"))
    }

    /// Removes all that was compiled, for a build with the same flags.
    pub fn remove_compiled(&self) -> io::Result<()> {
        let flags: Option<Digest> = self.read_record(Record::Flags);
        self.clean()?;
        self.write_record(Record::Flags, &flags)
    }

    pub fn clean(&self) -> io::Result<()> {
        self.remove_record(Record::Flags)?;
        remove(&self.target())
    }

    pub fn read_record<T: DeserializeOwned>(&self, record: Record) -> Option<T> {
        serde_json::from_slice(&fs::read(self.root.join(record.path())).ok()?).ok()
    }

    pub fn write_record(&self, record: Record, value: &impl Serialize) -> io::Result<()> {
        let (path, json) = (self.root.join(record.path()), serde_json::to_vec(value)?);
        if fs::read(&path).is_ok_and(|known| known == json) {
            return Ok(());
        }
        write_atomically(&path, &json, Durability::Unsynced)
    }

    pub fn remove_record(&self, record: Record) -> io::Result<()> {
        remove(&self.root.join(record.path()))
    }

    /// Notes a new artifact, and offers the oldest ones beyond the limit to `evict`.
    pub fn add_version(&self, key: Digest, evict: impl Fn(Digest) -> bool) -> io::Result<()> {
        let mut keys: Vec<Digest> = self.read_record(Record::Versions).unwrap_or_default();
        keys.retain(|known| *known != key);
        keys.push(key);
        let recent = keys.split_off(keys.len().saturating_sub(KEPT_VERSIONS));
        keys.retain(|key| !evict(*key));
        self.write_record(Record::Versions, &[keys, recent].concat())
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        self.advance_last_read();
    }
}
