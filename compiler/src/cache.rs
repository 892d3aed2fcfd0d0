//! The cache directory: where each thing lies in it, and the artifacts themselves.
//!
//! Everything is under `v1/`, so a release with another layout starts beside it.

use crate::{Artifact, collect, sdk, write_atomically};
use replug_watcher::Digest;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

/// Measuring the cache reads all of it, so that happens this often, or after notable growth.
const COLLECT_EVERY: Duration = Duration::from_secs(60);

pub(crate) struct Cache {
    root: PathBuf,
    limit: u64,
    /// When the collector last ran, and the bytes added since.
    collected: Mutex<(Instant, u64)>,
}

impl Cache {
    pub fn open(folder: &Path, limit: u64) -> io::Result<Self> {
        let root = folder.join("v1");
        DirBuilder::new().recursive(true).mode(0o700).create(&root)?;
        // Whoever can write here chooses the code that is loaded.
        let found = root.metadata()?;
        if found.uid() != rustix::process::geteuid().as_raw() || found.mode() & 0o022 != 0 {
            return Err(io::Error::other("another user owns it or can write to it"));
        }
        Ok(Self { root: root.canonicalize()?, limit, collected: Mutex::new((Instant::now(), 0)) })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn sdk(&self) -> PathBuf {
        self.root.join("sdk").join(sdk::digest().short())
    }

    pub fn workspace(&self, owner: &str) -> PathBuf {
        self.root.join("workspaces").join(Digest::of(owner).short())
    }

    pub fn pool(&self, toolchain: Digest) -> PathBuf {
        self.root.join("dependencies").join(toolchain.short())
    }

    pub fn artifact(&self, key: Digest) -> PathBuf {
        self.root.join(format!("artifacts/{key}.so"))
    }

    /// The artifact under `key`, if it is whole.
    pub fn fetch(&self, key: Digest) -> Option<Artifact> {
        let path = self.artifact(key);
        let mut pin = pin(&path).ok()?;
        let mut bytes = Vec::new();
        pin.read_to_end(&mut bytes).ok()?;
        let Some(mut artifact) = Artifact::unseal(bytes) else {
            tracing::warn!("{} is damaged and will be rebuilt", path.display());
            let _ = fs::remove_file(path);
            return None;
        };
        // The time only orders collection.
        let _ = pin.set_modified(SystemTime::now());
        artifact.pin = Some(pin);
        Some(artifact)
    }

    pub fn store(&self, key: Digest, artifact: &mut Artifact) -> io::Result<()> {
        let path = self.artifact(key);
        write_atomically(&path, artifact.bytes(), false)?;
        artifact.pin = pin(&path).ok();
        Ok(())
    }

    /// Notes growth, and collects in the background when it is time to.
    pub fn collect_soon(self: &Arc<Self>, added: u64) {
        let mut collected = self.collected.lock().expect("nothing panics under this lock");
        collected.1 += added;
        if collected.0.elapsed() > COLLECT_EVERY || collected.1 > self.limit / 50 {
            *collected = (Instant::now(), 0);
            let cache = self.clone();
            tokio::task::spawn_blocking(move || collect::down_to(&cache.root, cache.limit));
        }
    }
}

fn pin(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    file.try_lock_shared()?;
    Ok(file)
}
