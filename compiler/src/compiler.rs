//! The compiler's entry point: it answers from the cache, or else starts a build.

use crate::artifact::Artifact;
use crate::cache::Cache;
use crate::error::BuildError;
use crate::job::{Job, Reuse, TestOutput};
use crate::limiter::BuildLimiter;
use crate::settings::UserSettings;
use crate::toolchain::{ToolchainRequest, Toolchains};
use crate::{build, dotenv, layout, sdk};
use replug_watcher::{Digest, Kind};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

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

/// Builds plugins. Dropping a build's future kills its processes.
pub struct Compiler {
    pub(crate) cache: Arc<Cache>,
    pub(crate) toolchains: Toolchains,
    pub(crate) limiter: BuildLimiter,
    pub(crate) timeout: Duration,
}

impl Compiler {
    /// Creates the cache if need be.
    pub fn open(options: Options) -> io::Result<Self> {
        let cache = Arc::new(Cache::open(&options.cache_dir, options.cache_size)?);
        Ok(Self {
            toolchains: Toolchains::new(cache.root()),
            limiter: BuildLimiter::new(UserSettings::read(cache.root()).jobs()),
            cache,
            timeout: options.timeout,
        })
    }

    /// The job's artifact, if an intact and current one is cached. This never runs cargo.
    pub async fn cached(&self, job: &Job<'_>) -> Option<Artifact> {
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
pub(crate) fn cache_key(job: &Job<'_>, toolchain: Digest, settings: &UserSettings) -> Digest {
    let (revision, sdk, recipe) = (
        job.snapshot.revision(),
        sdk::digest(),
        layout::RECIPE_VERSION,
    );
    let (profile, settings) = (job.profile, settings.digest);
    let (linkage, dotenv) = (job.effective_linkage(), dotenv::digest(job.dotenv));
    Digest::of(format!(
        "{revision} {profile:?} {linkage:?} {dotenv} {toolchain} {settings} {sdk} {recipe}"
    ))
}
