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
mod graph;
mod inputs;
mod layout;
mod limiter;
mod messages;
mod missing;
mod pool;
pub mod process;
pub mod sdk;
mod settings;
mod shortcut;
mod toolchain;
mod units;
mod workspace;

pub use artifact::{Artifact, TARGET};
pub use elf::{ElfError, check_machine};
pub use error::{BuildError, Diagnostic};
pub use files::write_atomically;

use cache::Cache;
use limiter::BuildLimiter;
use replug_watcher::{Digest, Kind, Snapshot};
use settings::UserSettings;
use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use toolchain::{Requested, Toolchains};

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

/// Which of cargo's profiles a plugin is built with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// Optimised, with line tables for backtraces.
    #[default]
    Release,
    /// With debug assertions, overflow checks and full debug information.
    Dev,
}

impl Profile {
    /// The project's profile that ours inherits from.
    fn base(self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::Dev => "dev",
        }
    }

    fn cargo_name(self) -> &'static str {
        match self {
            Self::Release => "replug",
            Self::Dev => "replug-dev",
        }
    }
}

/// What a build may take over from earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// All that is still current.
    Cache,
    /// Only the SDK and the dependencies' versions.
    Nothing,
}

/// One plugin to build.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    /// Any text that identifies the plugin on this machine. Successive versions with the same
    /// owner build incrementally.
    pub owner: &'a str,
    /// The version to build.
    pub snapshot: &'a Snapshot,
    /// How to build it.
    pub profile: Profile,
    /// Whether to trust the cache.
    pub reuse: Reuse,
    /// Told what the build is doing.
    pub progress: Progress<'a>,
}

/// Told what a build is doing, in cargo's words.
pub type Progress<'a> = &'a (dyn Fn(&str) + Send + Sync);

/// What there is to show while a plugin's tests are built and run.
pub enum TestOutput<'a> {
    /// How the build may differ from cargo's.
    Notice(&'a str),
    /// They have compiled, and start now.
    Built {
        /// The compiler's warnings, with colours.
        warnings: &'a str,
    },
    /// A line that they printed, with its line break.
    Stdout(&'a str),
    /// The same on stderr.
    Stderr(&'a str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Goal {
    Library,
    Tests,
}

/// Builds plugins. Dropping a build's future kills its processes.
pub struct Compiler {
    cache: Arc<Cache>,
    toolchains: Toolchains,
    limiter: BuildLimiter,
    invocations: Mutex<Invocations>,
    timeout: Duration,
}

/// For each workspace, how cargo last ran rustc, and in what setting.
type Invocations = HashMap<PathBuf, (Digest, Arc<shortcut::Invocation>)>;

impl Compiler {
    /// Creates the cache if need be.
    pub fn open(options: Options) -> io::Result<Self> {
        let cache = Arc::new(Cache::open(&options.cache_dir, options.cache_size)?);
        Ok(Self {
            toolchains: Toolchains::new(cache.root()),
            limiter: BuildLimiter::new(UserSettings::read(cache.root()).jobs()),
            cache,
            invocations: Mutex::default(),
            timeout: options.timeout,
        })
    }

    fn invocations(&self) -> MutexGuard<'_, Invocations> {
        self.invocations
            .lock()
            .expect("nothing panics under this lock")
    }

    /// The job's artifact, if an intact and current one is cached. This never runs cargo.
    async fn cached(&self, job: &Job<'_>) -> Option<Artifact> {
        let requested = Requested::by(job.snapshot).ok()?;
        let toolchain = self.toolchains.last_known(requested.as_ref()).await?;
        self.cache
            .fetch(key(job, toolchain, &UserSettings::read(self.cache.root())))
    }

    /// Builds a plugin's library, unless it is cached or prebuilt.
    pub async fn build(&self, job: Job<'_>) -> Result<Artifact, BuildError> {
        let snapshot = job.snapshot;
        if snapshot.kind() == Kind::Prebuilt {
            let refuse =
                |why| BuildError::new(format!("{}{}: {why}", snapshot.origin(), snapshot.entry()));
            return Artifact::prebuilt(snapshot.main_file().1.bytes()).map_err(refuse);
        }
        self.cache.ensure()?;
        if job.reuse == Reuse::Cache
            && let Some(artifact) = self.cached(&job).await
        {
            return Ok(artifact);
        }
        let artifact = build::library(self, &job).await?;
        self.cache.collect_soon(artifact.bytes().len() as u64);
        Ok(artifact)
    }

    /// Resolves the dependencies without compiling, and gives the lock file.
    pub async fn lock_file(&self, job: Job<'_>) -> Result<String, BuildError> {
        build::lock_file(self, &job).await
    }

    /// Builds a plugin's unit tests and runs them with `arguments`. True if they pass.
    pub async fn test(
        &self,
        job: Job<'_>,
        arguments: &[String],
        output: &(dyn Fn(TestOutput<'_>) + Send + Sync),
    ) -> Result<bool, BuildError> {
        build::test(self, &job, arguments, output).await
    }
}

/// All that is known beforehand to decide what a build gives. What it turns out to read besides is
/// kept with the artifact, and checked when that is fetched.
fn key(job: &Job<'_>, toolchain: Digest, settings: &UserSettings) -> Digest {
    let (revision, sdk, recipe) = (job.snapshot.revision(), sdk::digest(), layout::RECIPE);
    let (profile, settings) = (job.profile, settings.digest);
    Digest::of(format!(
        "{revision} {profile:?} {toolchain} {settings} {sdk} {recipe}"
    ))
}
