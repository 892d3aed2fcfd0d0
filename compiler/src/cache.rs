//! The cache directory: where each thing lies in it, and the artifacts themselves.
//!
//! Everything is under `v1/`, so a release with another layout starts beside it.

use crate::artifact::Artifact;
use crate::error::BuildError;
use crate::files::{Durability, write_atomically};
use crate::inputs::Inputs;
use crate::link::shared::{InMemory, SharedLibrary};
use crate::{gc, sdk};
use replug_watcher::{Digest, OWN_FOLDER_MARK};
use rustix::fs::StatVfsMountFlags;
use serde::{Deserialize, Serialize};
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

/// Garbage collection walks the whole cache, so it runs only this often, or after notable growth.
const GC_INTERVAL: Duration = Duration::from_secs(60);

/// What a build read, and its notices. In the cache it follows the artifact as one line of JSON, so
/// that the two are replaced atomically. It is specific to this machine, and is never shipped.
#[derive(Serialize, Deserialize)]
pub(crate) struct Provenance {
    pub inputs: Inputs,
    pub notices: Vec<String>,
    /// The digest of the artifact's shared library.
    pub shared: Option<Digest>,
}

pub(crate) struct Cache {
    root: PathBuf,
    sdk: PathBuf,
    limit: u64,
    last_gc: Mutex<LastGc>,
    shared_libraries: InMemory,
}

/// When the garbage collector last ran, and how much the cache has grown since.
struct LastGc {
    at: Instant,
    bytes_added: u64,
}

impl LastGc {
    fn now() -> Self {
        Self {
            at: Instant::now(),
            bytes_added: 0,
        }
    }
}

impl Cache {
    pub fn open(folder: &Path, limit: u64) -> io::Result<Self> {
        let root = folder.join("v1");
        create(&root)?;
        let root = root.canonicalize()?;
        let sdk = root.join("sdk").join(sdk::digest().short());
        Ok(Self {
            root,
            sdk,
            limit,
            last_gc: Mutex::new(LastGc::now()),
            shared_libraries: InMemory::default(),
        })
    }

    /// Creates it again if it has been deleted.
    pub fn ensure(&self) -> io::Result<()> {
        create(&self.root)
    }

    /// Refuses a `noexec` mount, because cargo runs build scripts and loads macros from the cache.
    pub fn check_executable(&self) -> Result<(), BuildError> {
        let mount = rustix::fs::statvfs(&self.root);
        if mount.is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::NOEXEC)) {
            return Err(BuildError::transient(format!(
                "the cache directory {} is on a noexec mount, where cargo cannot run build scripts \
                 or macros: choose another with --cache-dir",
                self.root.parent().unwrap_or(&self.root).display()
            )));
        }
        Ok(())
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn sdk(&self) -> &Path {
        &self.sdk
    }

    pub fn workspace(&self, owner: &str) -> PathBuf {
        self.root.join("workspaces").join(Digest::of(owner).short())
    }

    pub fn pool(&self, flags: Digest) -> PathBuf {
        self.root.join("dependencies").join(flags.short())
    }

    pub fn artifact(&self, key: Digest) -> PathBuf {
        self.root.join(format!("artifacts/{key}.so"))
    }

    /// The artifact under `key`, if it is whole and what its build read is unchanged.
    pub fn fetch(&self, key: Digest) -> Option<Artifact> {
        let path = self.artifact(key);
        let mut file = open_locked(&path).ok()?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let end = bytes
            .iter()
            .rposition(|byte| *byte == b'\n')
            .map_or(0, |last| last + 1);
        let provenance = serde_json::from_slice::<Provenance>(&bytes.split_off(end)).ok();
        let Some((mut artifact, provenance)) = Artifact::unseal(bytes).zip(provenance) else {
            tracing::warn!("{} is damaged and will be rebuilt", path.display());
            let _ = fs::remove_file(path);
            return None;
        };
        if !provenance.inputs.are_current() {
            return None;
        }
        if let Some(digest) = provenance.shared {
            artifact.shared = Some(self.shared_library(digest)?);
        }
        artifact.notices = provenance.notices;
        // Mark it as recently used. A failure only affects the order of eviction.
        let _ = file.set_modified(SystemTime::now());
        artifact.cache_lock = Some(file);
        Some(artifact)
    }

    pub fn store(
        &self,
        key: Digest,
        artifact: &mut Artifact,
        provenance: Provenance,
    ) -> io::Result<()> {
        let path = self.artifact(key);
        let bytes = [artifact.bytes(), &serde_json::to_vec(&provenance)?].concat();
        write_atomically(&path, &bytes, Durability::Unsynced)?;
        artifact.notices = provenance.notices;
        artifact.cache_lock = open_locked(&path).ok();
        Ok(())
    }

    /// The shared library with this digest, if it is in memory, or whole among the artifacts.
    pub fn shared_library(&self, digest: Digest) -> Option<Arc<SharedLibrary>> {
        let path = self.artifact(digest);
        let _ = File::open(&path).and_then(|used| used.set_modified(SystemTime::now()));
        if let Some(library) = self.shared_libraries.get(digest) {
            return Some(library);
        }
        let bytes = fs::read(path)
            .ok()
            .filter(|bytes| Digest::of(bytes) == digest)?;
        self.shared_libraries.add(digest, &bytes).ok()
    }

    pub fn store_shared_library(&self, bytes: &[u8]) -> io::Result<Arc<SharedLibrary>> {
        let digest = Digest::of(bytes);
        write_atomically(&self.artifact(digest), bytes, Durability::Unsynced)?;
        self.shared_libraries.add(digest, bytes)
    }

    /// Notes growth, and collects in the background when it is time to.
    pub fn collect_soon(self: &Arc<Self>, added: u64) {
        let mut last_gc = self.last_gc.lock().expect("nothing panics under this lock");
        last_gc.bytes_added += added;
        if last_gc.at.elapsed() > GC_INTERVAL || last_gc.bytes_added > self.limit / 50 {
            *last_gc = LastGc::now();
            let cache = self.clone();
            tokio::task::spawn_blocking(move || gc::shrink_to(&cache.root, cache.limit));
        }
    }
}

fn create(root: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(root)?;
    // Whoever can write here chooses the code that is loaded.
    let found = root.metadata()?;
    if found.uid() != rustix::process::geteuid().as_raw() || found.mode() & 0o022 != 0 {
        return Err(io::Error::other("another user owns it or can write to it"));
    }
    // A failure is ignored, so that cached plugins still start on a full disk.
    let _ = File::create_new(root.join(OWN_FOLDER_MARK));
    Ok(())
}

/// Opens an artifact under a shared lock, which stops the garbage collector from deleting it.
fn open_locked(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    file.try_lock_shared()?;
    Ok(file)
}
