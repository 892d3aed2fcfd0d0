//! Turns one snapshot into a cached cdylib, or into diagnostics.
//!
//! Cargo builds a private copy of the snapshot, in a workspace of that plugin's own, so no build
//! waits for another's lock. This crate knows nothing of where sources come from or of loading.

mod artifact;
mod build;
mod cache;
mod cargo;
mod collect;
mod elf;
mod error;
mod files;
mod layout;
mod messages;
mod pool;
pub mod process;
pub mod sdk;
mod shortcut;
mod toolchain;
mod turns;
mod workspace;

pub use artifact::{Artifact, TARGET};
pub use elf::check_machine;
pub use error::{BuildError, Diagnostic};
pub use files::write_atomically;

use cache::Cache;
use replug_watcher::{Digest, Kind, Snapshot};
use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use toolchain::Toolchains;
use turns::Turns;

/// How a [`Compiler`] works.
#[derive(Clone, Debug)]
pub struct Options {
    /// Holds only what can be rebuilt. Several processes may share it.
    pub cache_dir: PathBuf,
    /// The size in bytes above which the oldest of the cache goes.
    pub cache_size: u64,
    /// The longest that one build may take.
    pub timeout: Duration,
}

/// Builds plugins. Dropping a build's future kills its processes.
pub struct Compiler {
    cache: Arc<Cache>,
    toolchains: Toolchains,
    turns: Turns,
    invocations: Mutex<Invocations>,
    timeout: Duration,
}

/// For each workspace, how cargo last ran rustc, and in what setting.
type Invocations = HashMap<PathBuf, (String, Arc<shortcut::Invocation>)>;

/// Told what a build is doing, in cargo's words.
pub type Progress<'a> = &'a (dyn Fn(&str) + Send + Sync);

impl Compiler {
    /// Creates the cache if need be.
    pub fn open(options: Options) -> io::Result<Self> {
        let cache = Arc::new(Cache::open(&options.cache_dir, options.cache_size)?);
        Ok(Self {
            toolchains: Toolchains::new(cache.root()),
            cache,
            turns: Turns::new(),
            invocations: Mutex::default(),
            timeout: options.timeout,
        })
    }

    fn invocations(&self) -> MutexGuard<'_, Invocations> {
        self.invocations.lock().expect("nothing panics under this lock")
    }

    /// The artifact for `snapshot`, if an intact one is cached. This never runs cargo.
    async fn cached(&self, snapshot: &Snapshot) -> Option<Artifact> {
        let toolchain = self.toolchains.last_known().await?;
        self.cache.fetch(key(snapshot, toolchain))
    }

    /// Builds `snapshot`, unless it is cached or prebuilt. Successive versions with the same `owner`, which
    /// is any text that identifies the plugin on this machine, build incrementally.
    pub async fn build(
        &self,
        owner: &str,
        snapshot: &Snapshot,
        progress: Progress<'_>,
    ) -> Result<Artifact, BuildError> {
        if snapshot.kind() == Kind::Prebuilt {
            let refuse =
                |why| BuildError::new(format!("{}{}: {why}", snapshot.origin(), snapshot.entry()));
            return Artifact::prebuilt(snapshot.main_file().1.bytes()).map_err(refuse);
        }
        if let Some(artifact) = self.cached(snapshot).await {
            return Ok(artifact);
        }
        let artifact = build::run(self, owner, snapshot, progress).await?;
        self.cache.collect_soon(artifact.bytes().len() as u64);
        Ok(artifact)
    }

    /// Resolves the dependencies without compiling, and gives the lock file.
    pub async fn lock_file(
        &self,
        owner: &str,
        snapshot: &Snapshot,
        progress: Progress<'_>,
    ) -> Result<String, BuildError> {
        build::lock_file(self, owner, snapshot, progress).await
    }
}

/// Everything that decides what a build gives.
fn key(snapshot: &Snapshot, toolchain: Digest) -> Digest {
    let (revision, sdk, recipe) = (snapshot.revision(), sdk::digest(), layout::RECIPE);
    Digest::of(format!("{revision} {toolchain} {sdk} {recipe}"))
}
