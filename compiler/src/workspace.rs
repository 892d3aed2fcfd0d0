//! One plugin's private build folder, held by one build at a time.

use crate::files::{self, remove};
use crate::layout::Layout;
use crate::write_atomically;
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

/// A fact that one build leaves for the next. Those about what is compiled lie with that, so they
/// go if it is deleted.
#[derive(Clone, Copy)]
pub(crate) enum Record {
    /// The toolchain and flags that everything was compiled with.
    Flags,
    /// The dependencies that have been built.
    Resolved,
    /// All that cargo last built, but for the plugin's own code.
    Setting,
    /// What the last good build read from outside.
    Inputs,
    /// The layout's shape when the copy was written.
    Shape,
    /// The resolution with which the linker refused a linker script.
    RefusedScript,
    /// The keys of the plugin's artifacts.
    Versions,
}

impl Record {
    fn path(self) -> &'static str {
        match self {
            Self::Flags => "target/replug-flags.json",
            Self::Resolved => "target/replug-resolved.json",
            Self::Setting => "target/replug-setting.json",
            Self::Inputs => "target/replug-inputs.json",
            Self::Shape => "target/replug-shape.json",
            Self::RefusedScript => "target/replug-refused-script.json",
            Self::Versions => "versions.json",
        }
    }
}

pub(crate) struct Workspace {
    root: PathBuf,
    /// Its time is that of the last moment at which cargo may have read the sources.
    lock: File,
}

impl Workspace {
    pub async fn take(root: PathBuf) -> io::Result<Self> {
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
        if self.recall(Record::Shape) != Some(layout.shape) {
            self.forget_copy()?;
            self.record(Record::Shape, &layout.shape)?;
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
            // Cargo goes by times, so a coarse clock, or one set back, would hide this change.
            for step in [Duration::from_millis(1), Duration::from_secs(2)] {
                if file.metadata()?.modified()? <= last_read {
                    file.set_modified(last_read + step)?;
                }
            }
        }
        self.note_reading();
        Ok(())
    }

    fn note_reading(&self) {
        let then = self.lock.metadata().and_then(|found| found.modified());
        let _ = self
            .lock
            .set_modified(SystemTime::now().max(then.unwrap_or(SystemTime::UNIX_EPOCH)));
    }

    /// False if part of it has been deleted since it was written.
    pub fn is_intact(&self, layout: &Layout<'_>) -> bool {
        let own = [LOCK, Record::Flags.path()].map(|path| self.root.join(path));
        own.iter().all(|path| path.exists()) && layout.files.keys().all(|at| Path::new(at).exists())
    }

    /// Removes the copy. Its files are then all new to cargo, which builds every package in it again.
    pub fn forget_copy(&self) -> io::Result<()> {
        for record in [Record::Shape, Record::Setting, Record::Inputs] {
            self.forget(record)?;
        }
        remove(&self.root.join("tree"))
    }

    /// Removes all that was compiled, for a build with the same flags.
    pub fn forget_compiled(&self) -> io::Result<()> {
        let flags: Option<Digest> = self.recall(Record::Flags);
        self.clean()?;
        self.record(Record::Flags, &flags)
    }

    pub fn clean(&self) -> io::Result<()> {
        self.forget(Record::Flags)?;
        remove(&self.target())
    }

    pub fn recall<T: DeserializeOwned>(&self, record: Record) -> Option<T> {
        serde_json::from_slice(&fs::read(self.root.join(record.path())).ok()?).ok()
    }

    pub fn record(&self, record: Record, fact: &impl Serialize) -> io::Result<()> {
        let (path, json) = (self.root.join(record.path()), serde_json::to_vec(fact)?);
        if fs::read(&path).is_ok_and(|known| known == json) {
            return Ok(());
        }
        write_atomically(&path, &json, false)
    }

    pub fn forget(&self, record: Record) -> io::Result<()> {
        remove(&self.root.join(record.path()))
    }

    /// Notes a new artifact, and offers the oldest ones beyond the limit to `evict`.
    pub fn add_version(&self, key: Digest, evict: impl Fn(Digest) -> bool) -> io::Result<()> {
        let mut keys: Vec<Digest> = self.recall(Record::Versions).unwrap_or_default();
        keys.retain(|known| *known != key);
        keys.push(key);
        let recent = keys.split_off(keys.len().saturating_sub(KEPT_VERSIONS));
        keys.retain(|key| !evict(*key));
        self.record(Record::Versions, &[keys, recent].concat())
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        self.note_reading();
    }
}
