//! One plugin's private build folder, held by one build at a time.

use crate::files::{self, remove};
use crate::layout::{Layout, PROFILE};
use crate::write_atomically;
use replug_watcher::Digest;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub(crate) const LOCK: &str = "lock";

/// How many of one plugin's versions stay built, so that editing cannot fill the cache.
const KEPT_VERSIONS: usize = 32;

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
    pub fn output(&self) -> PathBuf {
        self.root.join("target").join(PROFILE)
    }

    /// Makes the private copy equal to `layout`, touching only what differs.
    pub fn write(&self, layout: &Layout<'_>) -> io::Result<()> {
        let last_read = self.lock.metadata()?.modified()?;
        // No time changes when a file goes, and a build script or macro may have listed it.
        let paths = Digest::of(format!("{:?}", layout.files.keys())).to_string();
        if self.recall("paths").as_ref() != Some(&paths) {
            self.forget("paths")?;
            self.forget("tree")?;
            self.record("paths", &paths)?;
        }
        for (path, content) in &layout.files {
            let path = self.root.join(path);
            if fs::read(&path).is_ok_and(|found| found == **content) {
                continue;
            }
            remove(&path)?;
            fs::create_dir_all(path.parent().unwrap_or(&self.root))?;
            // File modes are not part of a snapshot, and a build script may run a helper script.
            let mode = if content.starts_with(b"#!") { 0o700 } else { 0o600 };
            let mut file = File::options().write(true).create_new(true).mode(mode).open(path)?;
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
        let _ =
            self.lock.set_modified(SystemTime::now().max(then.unwrap_or(SystemTime::UNIX_EPOCH)));
    }

    /// A small fact that an earlier build left here.
    pub fn recall(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.root.join(name)).ok()
    }

    pub fn record(&self, name: &str, fact: &str) -> io::Result<()> {
        write_atomically(&self.root.join(name), fact.as_bytes(), false)
    }

    pub fn forget(&self, name: &str) -> io::Result<()> {
        remove(&self.root.join(name))
    }

    /// Notes a new artifact, and offers the oldest ones beyond the limit to `evict`.
    pub fn add_version(&self, key: Digest, evict: impl Fn(Digest) -> bool) -> io::Result<()> {
        let list = self.recall("versions").unwrap_or_default();
        let known = list.lines().filter_map(|line| line.parse().ok());
        let mut keys: Vec<Digest> = known.filter(|known| *known != key).collect();
        keys.push(key);
        let recent = keys.split_off(keys.len().saturating_sub(KEPT_VERSIONS));
        keys.retain(|key| !evict(*key));
        let lines = keys.iter().chain(&recent).map(|key| format!("{key}\n"));
        self.record("versions", &String::from_iter(lines))
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        self.note_reading();
    }
}
