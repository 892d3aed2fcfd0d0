//! The steps of one build: copy, resolve, dependencies, the plugin itself, store.

mod dependencies;
mod plugin;
mod tools;

use crate::artifact::Artifact;
use crate::cache::Provenance;
use crate::compiler::Compiler;
use crate::error::BuildError;
use crate::files::{Durability, write_atomically};
use crate::graph::{self, Graph, ItemsDependency};
use crate::inputs::{InputScan, Inputs};
use crate::job::{Goal, Job, Reuse, TestOutput};
use crate::layout::{Layout, RECIPE_VERSION};
use crate::limiter::Step;
use crate::link::shared::SharedLibrary;
use crate::pool::DependencyPool;
use crate::settings::{self, UserSettings};
use crate::shortage::{self, Shortage};
use crate::toolchain::{Toolchain, ToolchainRequest};
use crate::workspace::{Record, Workspace};
use crate::{dotenv, files, gc, sdk};
use cargo_metadata::Metadata;
use plugin::{Output, PluginStep};
use replug_watcher::Digest;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use tools::{TimeLimit, Tools};

/// Builds the library. If the cache turns out to be damaged, it is cleaned and the build retried
/// once.
pub(crate) async fn library(compiler: &Compiler, job: &Job<'_>) -> Result<Artifact, BuildError> {
    let mut is_first_try = true;
    loop {
        let mut build = Build::start(compiler, job, Goal::Library).await?;
        let error = match build.library().await {
            Ok(artifact) => return Ok(artifact),
            Err(error) => error,
        };
        // A tool that finds no room for its output may crash without a word, or leave half a file.
        if !error.is_transient
            && error.diagnostics.is_empty()
            && shortage::is_disk_full(compiler.cache.root())
        {
            return Err(error.caused_by(Shortage::Disk));
        }
        if !build.tools().is_intact() {
            tracing::warn!("part of the build cache went while {} was built", job.owner);
            if !is_first_try {
                return Err(BuildError {
                    is_transient: true,
                    ..error
                });
            }
        } else if is_first_try && error.suggests_damage(compiler.cache.root()) {
            tracing::warn!(
                "the build cache looks damaged; building {} afresh",
                job.owner
            );
            if error.may_be_in_dependencies() {
                gc::discard(&build.pool.folder);
            }
        } else {
            return Err(error.with_notes(&build.layout.notices));
        }
        build.workspace.clean()?;
        is_first_try = false;
    }
}

/// The lock file that a build would use.
pub(crate) async fn lock_file(compiler: &Compiler, job: &Job<'_>) -> Result<String, BuildError> {
    let mut build = Build::start(compiler, job, Goal::Library).await?;
    build.workspace.remove_record(Record::Resolved)?;
    build.workspace.write(&build.layout)?;
    let (resolved, _) = build
        .resolve()
        .await
        .map_err(|error| error.with_notes(&build.layout.notices))?;
    Ok(resolved.lock)
}

/// Builds and runs the unit tests. True if they pass.
pub(crate) async fn test(
    compiler: &Compiler,
    job: &Job<'_>,
    arguments: &[String],
    output: &(dyn Fn(TestOutput<'_>) + Send + Sync),
) -> Result<bool, BuildError> {
    let mut build = Build::start(compiler, job, Goal::Tests).await?;
    // Inputs are not recorded for tests, so a fresh copy forces cargo to rebuild the packages.
    build.workspace.remove_copy()?;
    build.workspace.write(&build.layout)?;
    let (resolved, graph) = build.resolve().await?;
    build.build_dependencies(&graph).await?;
    for notice in build.notices(&resolved) {
        output(TestOutput::Notice(&notice));
    }
    let passed = build
        .tools()
        .run(Step::Plugin, async |cargo| {
            cargo.test(arguments, output).await
        })
        .await;
    build
        .pool
        .publish(&build.workspace.target(), &graph.shared)?;
    passed
}

/// The result of dependency resolution. It is stored, so that a code edit need not resolve again.
#[derive(Serialize, Deserialize)]
struct Resolved {
    /// The [`Layout::resolution`] that it is valid for.
    resolution: Digest,
    lock: String,
    bridges_tracing: bool,
    own_crates: BTreeSet<String>,
    with_items: Vec<ItemsDependency>,
    notice: Option<String>,
}

/// The state of one build in progress.
struct Build<'a> {
    compiler: &'a Compiler,
    job: &'a Job<'a>,
    layout: Layout<'a>,
    settings: UserSettings,
    requested: Option<ToolchainRequest>,
    toolchain: Arc<Toolchain>,
    workspace: Workspace,
    pool: DependencyPool,
    limit: TimeLimit,
}

impl<'a> Build<'a> {
    async fn start(
        compiler: &'a Compiler,
        job: &'a Job<'a>,
        goal: Goal,
    ) -> Result<Self, BuildError> {
        let Job {
            owner,
            snapshot,
            profile,
            ..
        } = *job;
        let cache = &compiler.cache;
        cache.ensure()?;
        cache.check_executable()?;
        let linkage = job.effective_linkage();
        let root = cache.workspace(&format!(
            "{owner} {profile:?} {linkage:?} {goal:?} {RECIPE_VERSION}"
        ));
        let settings = UserSettings::read(cache.root());
        let layout = Layout::plan(
            job,
            goal,
            settings.configs(),
            utf8(&root)?,
            utf8(cache.sdk())?,
        )?;
        let requested = ToolchainRequest::of(snapshot)?;
        let toolchain = compiler.toolchains.current(requested.as_ref()).await?;
        let workspace = Workspace::lock(root).await?;
        let flags = Digest::of(format!(
            "{} {} {}",
            toolchain.id, settings.digest, layout.flags
        ));
        // Start clean when the flags change. Cargo notices most such changes itself, but not one to
        // an environment variable that a build script reads without declaring it.
        if workspace.read_record(Record::Flags) != Some(flags) {
            workspace.clean()?;
            workspace.write_record(Record::Flags, &flags)?;
        }
        let pool = DependencyPool {
            folder: cache.pool(flags),
            profile,
        };
        Ok(Self {
            compiler,
            job,
            layout,
            settings,
            requested,
            toolchain,
            workspace,
            pool,
            limit: TimeLimit::new(compiler.timeout),
        })
    }

    async fn library(&mut self) -> Result<Artifact, BuildError> {
        let began = SystemTime::now();
        let inputs: Option<Inputs> = self.workspace.read_record(Record::Inputs);
        if self.job.reuse == Reuse::Nothing {
            self.workspace.remove_compiled()?;
        }
        let dotenv = dotenv::digest(self.job.dotenv);
        if self.job.reuse == Reuse::Nothing
            || self.workspace.read_record(Record::Dotenv) != Some(dotenv)
            || !inputs.is_some_and(|previous| previous.are_current())
        {
            self.workspace.remove_copy()?;
        }
        self.workspace.write_record(Record::Dotenv, &dotenv)?;
        let (output, resolved) = self.compile().await?;

        let (covered, target) = (self.covered_folders(), self.workspace.target());
        let scan = InputScan::new(&self.layout, &covered, &target, self.job.profile);
        let notices = [self.notices(&resolved), scan.notices()].concat();
        let provenance = Provenance {
            inputs: scan.inputs(began),
            notices,
            shared: output.shared.as_deref().map(SharedLibrary::digest),
        };
        // If a file was deleted during the build, a build script may have silently done without it.
        if !self.tools().is_intact() {
            return Err(BuildError::transient(
                "part of the cache directory went during the build",
            ));
        }
        self.workspace
            .write_record(Record::Inputs, &provenance.inputs)?;
        let mut artifact = Artifact::seal(output.library, self.layout.metadata.clone());
        (artifact.shared, artifact.warnings) = (output.shared, output.warnings);
        artifact.compile_time = Some(self.limit.spent());
        let cache = &self.compiler.cache;
        let key = crate::compiler::cache_key(self.job, self.toolchain.id, &self.settings);
        cache.store(key, &mut artifact, provenance)?;
        self.workspace.add_version(key, |old| {
            let path = cache.artifact(old);
            gc::evict_artifact(&path) || !path.exists()
        })?;
        Ok(artifact)
    }

    /// The folders whose content the cache key already covers, through the snapshot, the toolchain
    /// or a dependency's version. Files in them need not be tracked as inputs.
    fn covered_folders(&self) -> Vec<PathBuf> {
        let downloads =
            settings::cargo_home().map(|home| [home.join("registry"), home.join("git")]);
        let ours = [
            self.compiler.cache.root().to_owned(),
            self.toolchain.sysroot.clone(),
        ];
        ours.into_iter()
            .chain(downloads.into_iter().flatten())
            .collect()
    }

    fn notices(&self, resolved: &Resolved) -> Vec<String> {
        let mut notices = self.layout.notices.clone();
        notices.extend(resolved.notice.clone());
        notices.extend(
            resolved
                .with_items
                .iter()
                .filter_map(|one| one.notice_if_unused(&self.layout)),
        );
        if self.settings.moves_lock_file(&self.layout.configs) {
            notices.push(
                "`resolver.lockfile-path` is not followed, so the versions may differ from cargo's: \
                 keep Cargo.lock at the workspace's root".into(),
            );
        }
        if let Some(ToolchainRequest { channel, file }) = &self.requested
            && !self.toolchain.is_as_requested
        {
            notices.push(format!(
                "{file} asks for the toolchain {channel}, but without rustup it is built with {}",
                self.toolchain.name
            ));
        }
        notices
    }

    /// Writes the private copy and compiles it. Dependencies are resolved and built only if the
    /// manifests or the lock file have changed.
    async fn compile(&mut self) -> Result<(Output, Resolved), BuildError> {
        let resolved: Option<Resolved> = self.workspace.read_record(Record::Resolved);
        let resolved = resolved.filter(|previous| previous.resolution == self.layout.resolution);
        match &resolved {
            Some(resolved) if resolved.bridges_tracing => self.layout.bridge_tracing(),
            Some(_) => {}
            None => self.workspace.remove_record(Record::Resolved)?,
        }
        self.workspace.write(&self.layout)?;
        dotenv::link_database(self.job.dotenv, &self.layout)?;
        self.unpack_sdk().await?;
        if let Some(resolved) = resolved {
            self.write_lock(Some(&resolved.lock))?;
            return Ok((self.compile_plugin(&resolved).await?, resolved));
        }
        self.workspace.remove_record(Record::Invocation)?;
        let (resolved, graph) = self.resolve().await?;
        if self.job.reuse == Reuse::Nothing {
            self.pool
                .evict(&(&graph.shared - &graph.of_sdk), &graph.direct);
        }
        self.build_dependencies(&graph).await?;
        let compiled = self.compile_plugin(&resolved).await;
        self.pool.publish(&self.workspace.target(), &graph.shared)?;
        let compiled = compiled?;
        self.workspace.write_record(Record::Resolved, &resolved)?;
        Ok((compiled, resolved))
    }

    async fn compile_plugin(&self, resolved: &Resolved) -> Result<Output, BuildError> {
        let step = PluginStep {
            tools: self.tools(),
            pool: &self.pool.folder,
            own_crates: &resolved.own_crates,
        };
        step.run().await
    }

    async fn build_dependencies(&self, graph: &Graph) -> Result<(), BuildError> {
        dependencies::build(&self.tools(), &self.pool, graph).await
    }

    fn tools(&self) -> Tools<'_> {
        Tools {
            compiler: self.compiler,
            job: self.job,
            layout: &self.layout,
            settings: &self.settings,
            toolchain: &self.toolchain,
            workspace: &self.workspace,
            limit: &self.limit,
        }
    }

    async fn unpack_sdk(&self) -> Result<(), BuildError> {
        let sdk = self.compiler.cache.sdk();
        if !sdk::is_unpacked(sdk) {
            let _unpacking = files::lock(&sdk.with_extension("unpacking")).await?;
            sdk::unpack_for_builds(sdk)?;
        }
        Ok(())
    }

    fn write_lock(&self, lock: Option<&str>) -> Result<(), BuildError> {
        let path = PathBuf::from(self.layout.lock_path());
        match lock.filter(|lock| !lock.is_empty()) {
            Some(lock) if fs::read(&path).is_ok_and(|found| found == lock.as_bytes()) => Ok(()),
            Some(lock) => Ok(write_atomically(
                &path,
                lock.as_bytes(),
                Durability::Unsynced,
            )?),
            None => Ok(files::remove(&path)?),
        }
    }

    async fn resolve(&mut self) -> Result<(Resolved, Graph), BuildError> {
        self.unpack_sdk().await?;
        // Without a lock file in the snapshot, start from this plugin's last one, or else from the
        // SDK's versions as the first plugin resolved them. That needs no network, and lets plugins
        // share the SDK's compiled dependencies. A lock file that came with a snapshot is never
        // saved as such a start: no signature covers its use with another version.
        let own = self.workspace.root().join("own.lock");
        let common = self.compiler.cache.sdk().with_extension("lock");
        let given = self.layout.lock.as_deref().map(str::to_owned);
        let earlier = || {
            fs::read_to_string(&own)
                .or_else(|_| fs::read_to_string(&common))
                .ok()
        };
        self.write_lock(given.clone().or_else(earlier).as_deref())?;
        let (mut metadata, mut graph) = self.read_graph().await?;
        let bridges_tracing = graph.has_tracing;
        if bridges_tracing {
            self.layout.bridge_tracing();
            self.workspace.write(&self.layout)?;
            (metadata, graph) = self.read_graph().await?;
        }
        let lock = fs::read_to_string(self.layout.lock_path())?;
        if given.is_none() {
            write_atomically(&own, lock.as_bytes(), Durability::Synced)?;
            if !common.exists() {
                write_atomically(
                    &common,
                    graph::filter_lock_file(&lock, &graph.of_sdk).as_bytes(),
                    Durability::Synced,
                )?;
            }
        }
        let notice = given.and_then(|given| graph::lock_mismatch_notice(&metadata, &given));
        Ok((
            Resolved {
                resolution: self.layout.resolution,
                lock,
                bridges_tracing,
                own_crates: graph.own_crates.clone(),
                with_items: graph.with_items.clone(),
                notice,
            },
            graph,
        ))
    }

    async fn read_graph(&self) -> Result<(Metadata, Graph), BuildError> {
        let metadata = self
            .tools()
            .run(Step::Plugin, async |cargo| cargo.resolve().await)
            .await?;
        let graph = Graph::new(&metadata, Path::new(&self.layout.path_map.tree));
        Ok((metadata, graph))
    }
}

fn utf8(path: &Path) -> Result<&str, BuildError> {
    let message = "cargo needs the cache directory's path to be UTF-8: choose another";
    path.to_str().ok_or_else(|| BuildError::new(message))
}
