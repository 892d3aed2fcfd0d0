//! The steps of one build: copy, resolve, dependencies, the plugin itself, store.

use crate::artifact::Artifact;
use crate::cache::Provenance;
use crate::cargo::{Cargo, Compiled, StdDebugInfo};
use crate::compiler::Compiler;
use crate::error::BuildError;
use crate::files::{Durability, write_atomically};
use crate::graph::{self, DirectDependency, Graph, ItemsDependency};
use crate::inputs::{InputScan, Inputs};
use crate::job::{Goal, Job, Linkage, Profile, Reuse, TestOutput};
use crate::layout::{Layout, RECIPE_VERSION};
use crate::limiter::Step;
use crate::link::shared::SharedLibrary;
use crate::link::{Linked, Linker};
use crate::pool::DependencyPool;
use crate::replay::Invocation;
use crate::settings::{self, UserSettings};
use crate::shortage::{self, Shortage};
use crate::toolchain::{Toolchain, ToolchainRequest};
use crate::workspace::{Record, Workspace};
use crate::{dotenv, files, gc, sdk};
use cargo_metadata::Metadata;
use replug_watcher::{Digest, package};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use tokio::time::{Instant, timeout_at};

/// How long to wait for a dependency that another build is compiling, before compiling a second
/// copy. It is long because that build may itself be queued in the limiter.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(300);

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
        if !build.is_intact() {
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
        .step(Step::Plugin, async |cargo| {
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

/// What compiling and linking the plugin gives.
struct Output {
    library: Vec<u8>,
    shared: Option<Arc<SharedLibrary>>,
    warnings: String,
}

impl Output {
    fn new(compiled: Compiled, linked: Option<Linked>) -> Result<Self, BuildError> {
        let (library, shared) = match (linked, compiled.library) {
            (Some(linked), _) => (linked.library, Some(linked.shared)),
            (None, Some(path)) => (fs::read(path)?, None),
            (None, None) => return Err(BuildError::new("cargo made no shared library")),
        };
        Ok(Self {
            library,
            shared,
            warnings: compiled.warnings,
        })
    }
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
    /// What remains of the build timeout. Time spent queued behind other builds is not deducted.
    time_left: Duration,
    /// What was last reported as its progress.
    doing: Mutex<String>,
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
        let time_left = compiler.timeout;
        Ok(Self {
            compiler,
            job,
            layout,
            settings,
            requested,
            toolchain,
            workspace,
            pool,
            time_left,
            doing: Mutex::default(),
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
        if !self.is_intact() {
            return Err(BuildError::transient(
                "part of the cache directory went during the build",
            ));
        }
        self.workspace
            .write_record(Record::Inputs, &provenance.inputs)?;
        let mut artifact = Artifact::seal(output.library, self.layout.metadata.clone());
        (artifact.shared, artifact.warnings) = (output.shared, output.warnings);
        artifact.compile_time = Some(self.compiler.timeout - self.time_left);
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

    /// False if somebody has deleted something that the build uses.
    fn is_intact(&self) -> bool {
        self.workspace.is_intact(&self.layout) && sdk::is_unpacked(self.compiler.cache.sdk())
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

    /// Compiles the plugin's own code, by replaying the last rustc command if that is still valid.
    async fn compile_plugin(&mut self, resolved: &Resolved) -> Result<Output, BuildError> {
        let context = self.rustc_context();
        let last: Option<(Digest, Invocation)> = self.workspace.read_record(Record::Invocation);
        match last.filter(|(valid_in, _)| Some(*valid_in) == context) {
            Some((_, invocation)) => {
                let replay = async |cargo: &Cargo<'_>| invocation.run(cargo).await.transpose();
                if let (Some(compiled), linked) = self.linking_step(resolved, replay).await? {
                    return Output::new(compiled, linked);
                }
            }
            None => self.workspace.remove_record(Record::Invocation)?,
        }
        let (mut compiled, linked) = self.compile_with_cargo(resolved).await?;
        if let Some(replayable) = context.zip(compiled.invocation.take()) {
            self.workspace
                .write_record(Record::Invocation, &replayable)?;
        }
        Output::new(compiled, linked)
    }

    /// A digest of everything that a rustc command depends on, except the plugin's own code.
    /// `None` if the command cannot be replayed.
    fn rustc_context(&self) -> Option<Digest> {
        let files = self.layout.without_own_code()?;
        let (pool, resolution) = (self.pool.folder.display(), self.layout.resolution);
        let variables = self.settings.inherited_variables(&self.layout.configs);
        Some(Digest::of(format!(
            "{pool} {resolution} {files} {variables}"
        )))
    }

    /// Links with the linker script, or without it if the linker rejects it. Not every linker
    /// supports scripts, and the only way to find out is to try.
    async fn compile_with_cargo(
        &mut self,
        resolved: &Resolved,
    ) -> Result<(Compiled, Option<Linked>), BuildError> {
        let refused =
            self.workspace.read_record(Record::RefusedScript) == Some(self.layout.resolution);
        if self.job.profile != Profile::Dev && !refused {
            let slim = async |cargo: &Cargo<'_>| cargo.compile_plugin(StdDebugInfo::Discard).await;
            match self.linking_step(resolved, slim).await {
                Err(error)
                    if !error.is_transient
                        && error.blames(&self.layout.linker_script)
                        && self.is_intact() =>
                {
                    self.workspace
                        .write_record(Record::RefusedScript, &self.layout.resolution)?;
                }
                outcome => return outcome,
            }
        }
        let whole = async |cargo: &Cargo<'_>| cargo.compile_plugin(StdDebugInfo::Keep).await;
        self.linking_step(resolved, whole).await
    }

    /// A step in which rustc links the plugin, or has a [`Linker`] do that.
    async fn linking_step<T>(
        &mut self,
        resolved: &Resolved,
        compile: impl AsyncFnOnce(&Cargo<'_>) -> Result<T, BuildError>,
    ) -> Result<(T, Option<Linked>), BuildError> {
        let (cache, linkage) = (&self.compiler.cache, self.job.effective_linkage());
        self.step(Step::Plugin, async |cargo| {
            if linkage == Linkage::Standalone {
                return Ok((compile(&cargo).await?, None));
            }
            let linker = Linker {
                cache,
                cargo: &cargo,
                own_crates: &resolved.own_crates,
            };
            let (compiled, linked) = linker.during(compile(&cargo)).await?;
            Ok((compiled?, linked))
        })
        .await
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

    async fn read_graph(&mut self) -> Result<(Metadata, Graph), BuildError> {
        let metadata = self
            .step(Step::Plugin, async |cargo| cargo.resolve().await)
            .await?;
        let graph = Graph::new(&metadata, Path::new(&self.layout.path_map.tree));
        Ok((metadata, graph))
    }

    async fn build_dependencies(&mut self, graph: &Graph) -> Result<(), BuildError> {
        // Build the SDK first and on its own. Every plugin waits for it, and should not also have
        // to wait for this plugin's other dependencies.
        let (sdk, others) = graph
            .direct
            .iter()
            .partition(|direct| direct.name == package::SDK);
        for group in [sdk, others] {
            self.build_missing(graph, group).await?;
        }
        self.pool.seed(&self.workspace.target(), &graph.shared);
        Ok(())
    }

    /// Compiles those of `group` that no plugin has compiled yet. None of the plugin's own code
    /// runs here, so it cannot make others wait on the claims.
    async fn build_missing(
        &mut self,
        graph: &Graph,
        mut group: Vec<&DirectDependency>,
    ) -> Result<(), BuildError> {
        group.retain(|direct| !self.pool.has(direct.closure));
        let (mut claims, deadline) = (Vec::new(), Instant::now() + CLAIM_TIMEOUT);
        for name in BTreeSet::from_iter(group.iter().map(|direct| &direct.name)) {
            (self.job.progress)(&format!("Waiting for {name}"));
            if let Ok(claim) = timeout_at(deadline, self.pool.claim(name)).await {
                claims.push(claim?);
            }
        }
        group.retain(|direct| !self.pool.has(direct.closure));
        if group.is_empty() {
            return Ok(());
        }
        let (pool, target) = (self.pool.clone(), self.workspace.target());
        let ids = Vec::from_iter(group.iter().map(|direct| &direct.id));
        let compile = async |cargo: Cargo<'_>| {
            pool.seed(&target, &graph.shared);
            cargo.compile_dependencies(&ids).await
        };
        // An error can be ignored here: compiling the plugin hits it again, and reports it in full.
        if self.step(Step::Dependencies, compile).await.is_ok() {
            pool.publish(&target, &graph.shared)?;
            for direct in &group {
                pool.mark(direct.closure)?;
            }
        }
        Ok(())
    }

    /// Waits for a permit from the limiter, then runs one step within what remains of the timeout.
    async fn step<T>(
        &mut self,
        step: Step,
        run: impl AsyncFnOnce(Cargo<'_>) -> Result<T, BuildError>,
    ) -> Result<T, BuildError> {
        let permit = self
            .compiler
            .limiter
            .acquire(step, self.settings.jobs())
            .await?;
        let started = Instant::now();
        let progress = |doing: &str| {
            doing.clone_into(&mut self.doing.lock().expect("nothing panics under this lock"));
            (self.job.progress)(doing);
        };
        let cargo = Cargo {
            toolchain: &self.toolchain,
            settings: &self.settings,
            workspace: &self.workspace,
            layout: &self.layout,
            profile: self.job.profile,
            dotenv: self.job.dotenv,
            progress: &progress,
            jobserver: &permit.jobserver,
        };
        let outcome = tokio::time::timeout(self.time_left, run(cargo)).await;
        self.time_left = self.time_left.saturating_sub(started.elapsed());
        let Ok(outcome) = outcome else {
            return Err(self.overdue());
        };
        permit.finish();
        outcome
    }

    fn overdue(&self) -> BuildError {
        let doing = self.doing.lock().expect("nothing panics under this lock");
        let place = match doing.as_str() {
            "" => String::new(),
            doing => format!(", and had come to \"{doing}\""),
        };
        BuildError::new(format!(
            "the build took longer than {:?}{place}: raise build-timeout, or if it always stops \
             there, look for a build script or a macro that hangs",
            self.compiler.timeout
        ))
    }
}

fn utf8(path: &Path) -> Result<&str, BuildError> {
    let message = "cargo needs the cache directory's path to be UTF-8: choose another";
    path.to_str().ok_or_else(|| BuildError::new(message))
}
