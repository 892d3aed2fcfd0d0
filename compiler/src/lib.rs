//! Turns one snapshot into a cached cdylib, or into diagnostics.
//!
//! Cargo builds a private copy of the snapshot, in a workspace of that plugin's own, so no build
//! waits for another's lock. This crate knows nothing of where sources come from or of loading.
//!
//! [`Compiler::build`] first looks in the `cache`. On a miss, `build` runs these steps:
//!
//! 1. `layout` plans the private copy, and `workspace` writes it.
//! 2. `cargo` resolves the dependencies into a `graph`.
//! 3. Dependencies are linked in from the `pool`, or compiled and added to it.
//! 4. `cargo` compiles the plugin, or `replay` reruns the last rustc command if only its code changed.
//! 5. The library becomes an [`Artifact`], and is cached with the `inputs` that its build read.
//!
//! Each step that runs cargo or rustc first waits for a permit from the `limiter`.

mod artifact;
mod build;
mod cache;
mod cargo;
mod elf;
mod error;
mod files;
mod gc;
mod graph;
mod inputs;
mod layout;
mod limiter;
mod messages;
mod missing;
mod pool;
pub mod process;
mod replay;
pub mod sdk;
mod settings;
mod toolchain;
mod units;
mod workspace;

pub use artifact::{Artifact, TARGET};
pub use elf::{ElfError, check_machine};
pub use error::{BuildError, Diagnostic};
pub use files::{Durability, write_atomically};

use cache::Cache;
use limiter::BuildLimiter;
use replug_watcher::{Digest, Kind, Snapshot};
use settings::UserSettings;
use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use toolchain::{ToolchainRequest, Toolchains};

/// How a [`Compiler`] works.
#[derive(Clone, Debug)]
pub struct Options {
    /// Holds only what can be rebuilt. Several processes may share it.
    pub cache_dir: PathBuf,
    /// The size in bytes above which the least recently used cache entries are deleted.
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

/// What a build may reuse from earlier builds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// Everything that is still up to date.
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
    /// Receives the build's progress.
    pub progress: Progress<'a>,
}

/// A callback for a build's progress. It gets cargo's status lines, such as `Compiling hex v0.4.3`.
pub type Progress<'a> = &'a (dyn Fn(&str) + Send + Sync);

/// What there is to show while a plugin's tests are built and run.
pub enum TestOutput<'a> {
    /// How the build may differ from cargo's.
    Notice(&'a str),
    /// The tests have compiled, and are about to run.
    Built {
        /// The compiler's warnings, with colours.
        warnings: &'a str,
    },
    /// A line of the tests' stdout, with its line break.
    Stdout(&'a str),
    /// A line of the tests' stderr, with its line break.
    Stderr(&'a str),
}

/// What a build produces. The variants' names are hashed into the workspace's path.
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

/// For each workspace, cargo's last rustc command, and the digest of the context it is valid in.
type Invocations = HashMap<PathBuf, (Digest, Arc<replay::Invocation>)>;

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
        let requested = ToolchainRequest::of(job.snapshot).ok()?;
        let toolchain = self.toolchains.last_known(requested.as_ref()).await?;
        self.cache.fetch(cache_key(
            job,
            toolchain,
            &UserSettings::read(self.cache.root()),
        ))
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

/// The cache key: every input of a build that is known beforehand. Inputs that are discovered
/// during the build are stored with the artifact, and checked when it is fetched.
fn cache_key(job: &Job<'_>, toolchain: Digest, settings: &UserSettings) -> Digest {
    let (revision, sdk, recipe) = (
        job.snapshot.revision(),
        sdk::digest(),
        layout::RECIPE_VERSION,
    );
    let (profile, settings) = (job.profile, settings.digest);
    Digest::of(format!(
        "{revision} {profile:?} {toolchain} {settings} {sdk} {recipe}"
    ))
}
