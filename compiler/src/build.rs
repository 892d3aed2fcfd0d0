//! The steps of one build: copy, resolve, dependencies, the plugin itself, store.

use crate::cache::Provenance;
use crate::cargo::{Cargo, Compiled, Linking};
use crate::graph::{self, Direct, Graph};
use crate::inputs::{Inputs, Survey};
use crate::layout::{Layout, RECIPE};
use crate::limiter::Step;
use crate::pool::Pool;
use crate::settings::{self, UserSettings};
use crate::toolchain::{Requested, Toolchain};
use crate::workspace::{Record, Workspace};
use crate::{Artifact, BuildError, Compiler, Goal, Job, Profile, Reuse, TestOutput};
use crate::{collect, files, sdk, write_atomically};
use cargo_metadata::Metadata;
use jobserver::Client;
use replug_watcher::{Digest, package};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio::time::{Instant, timeout_at};

/// After this long a build compiles its own copy of what another has claimed. That one may have to
/// wait for its turn first, on a machine that is busy already.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(300);

/// Builds the library. If the cache is at fault, it is mended and the build runs once more.
pub(crate) async fn library(compiler: &Compiler, job: &Job<'_>) -> Result<Artifact, BuildError> {
    let mut is_first_try = true;
    loop {
        let mut build = Build::start(compiler, job, Goal::Library).await?;
        let error = match build.library().await {
            Ok(artifact) => return Ok(artifact),
            Err(error) => error,
        };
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
            if error.may_lie_in_dependencies() {
                collect::discard(&build.pool.folder);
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
    build.workspace.forget(Record::Resolved)?;
    build.workspace.write(&build.layout)?;
    let resolved = build
        .resolve()
        .await
        .map_err(|error| error.with_notes(&build.layout.notices))?;
    Ok(resolved.0.lock)
}

/// Builds and runs the unit tests. True if they pass.
pub(crate) async fn test(
    compiler: &Compiler,
    job: &Job<'_>,
    arguments: &[String],
    output: &(dyn Fn(TestOutput<'_>) + Send + Sync),
) -> Result<bool, BuildError> {
    let mut build = Build::start(compiler, job, Goal::Tests).await?;
    // What the last run read is not recorded for tests.
    build.workspace.forget_copy()?;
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

/// What resolving the dependencies came to. It is kept, so that an edit need not resolve again.
#[derive(Serialize, Deserialize)]
struct Resolved {
    /// Covers the manifests and the lock file that it is for.
    resolution: Digest,
    lock: String,
    bridges_tracing: bool,
    notice: Option<String>,
}

/// What a build holds from its start to its end.
struct Build<'a> {
    compiler: &'a Compiler,
    job: &'a Job<'a>,
    layout: Layout<'a>,
    settings: UserSettings,
    requested: Option<Requested>,
    toolchain: Arc<Toolchain>,
    workspace: Workspace,
    pool: Pool,
    /// Only running counts, not waiting behind other plugins.
    time_left: Duration,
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
        let root = cache.workspace(&format!("{owner} {profile:?} {goal:?} {RECIPE}"));
        let layout = Layout::plan(snapshot, (profile, goal), utf8(&root)?, utf8(cache.sdk())?)?;
        let requested = Requested::by(snapshot)?;
        let toolchain = compiler.toolchains.current(requested.as_ref()).await?;
        let workspace = Workspace::take(root).await?;
        let settings = UserSettings::read(cache.root());
        let flags = Digest::of(format!(
            "{} {} {}",
            toolchain.id, settings.digest, layout.flags
        ));
        // Cargo notices most such changes, but not a variable that a build script never declared.
        if workspace.recall(Record::Flags) != Some(flags) {
            workspace.clean()?;
            workspace.record(Record::Flags, &flags)?;
        }
        let pool = Pool {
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
        })
    }

    async fn library(&mut self) -> Result<Artifact, BuildError> {
        let began = SystemTime::now();
        let inputs: Option<Inputs> = self.workspace.recall(Record::Inputs);
        if self.job.reuse == Reuse::Nothing {
            self.workspace.forget_compiled()?;
        }
        if self.job.reuse == Reuse::Nothing || !inputs.is_some_and(|then| then.are_current()) {
            self.workspace.forget_copy()?;
        }
        let (compiled, resolved) = self.compile().await?;
        let library = fs::read(compiled.library)?;

        let (covered, target) = (self.covered_folders(), self.workspace.target());
        let survey = Survey::new(&self.layout, &covered, &target, self.job.profile);
        let notices = [self.notices(&resolved), survey.notices()].concat();
        let provenance = Provenance {
            inputs: survey.inputs(began),
            notices,
        };
        // A build script may have taken a file that went meanwhile for one that never was there.
        if !self.is_intact() {
            return Err(BuildError::transient(
                "part of the cache directory went during the build",
            ));
        }
        self.workspace.record(Record::Inputs, &provenance.inputs)?;
        let mut artifact = Artifact::seal(library, self.layout.metadata.clone());
        artifact.warnings = compiled.warnings;
        artifact.compile_time = Some(self.compiler.timeout - self.time_left);
        let cache = &self.compiler.cache;
        let key = crate::key(self.job, self.toolchain.id, &self.settings);
        cache.store(key, &mut artifact, provenance)?;
        self.workspace.add_version(key, |old| {
            let path = cache.artifact(old);
            collect::evict_artifact(&path) || !path.exists()
        })?;
        Ok(artifact)
    }

    /// The cache key covers these: by the snapshot, the toolchain, or a dependency's version.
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
        if let Some(Requested { channel, file }) = &self.requested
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

    async fn compile(&mut self) -> Result<(Compiled, Resolved), BuildError> {
        let resolved: Option<Resolved> = self.workspace.recall(Record::Resolved);
        let resolved = resolved.filter(|then| then.resolution == self.layout.resolution);
        match &resolved {
            Some(resolved) if resolved.bridges_tracing => self.layout.bridge_tracing(),
            Some(_) => {}
            None => self.workspace.forget(Record::Resolved)?,
        }
        self.workspace.write(&self.layout)?;
        self.unpack_sdk().await?;
        if let Some(resolved) = resolved {
            self.write_lock(Some(&resolved.lock))?;
            return Ok((self.compile_plugin().await?, resolved));
        }
        self.workspace.forget(Record::Setting)?;
        let (resolved, graph) = self.resolve().await?;
        if self.job.reuse == Reuse::Nothing {
            self.pool
                .evict(&(&graph.shared - &graph.of_sdk), &graph.direct);
        }
        self.build_dependencies(&graph).await?;
        let compiled = self.compile_plugin().await;
        self.pool.publish(&self.workspace.target(), &graph.shared)?;
        let compiled = compiled?;
        self.workspace.record(Record::Resolved, &resolved)?;
        Ok((compiled, resolved))
    }

    async fn compile_plugin(&mut self) -> Result<Compiled, BuildError> {
        let root = self.workspace.root().to_owned();
        let setting = self.layout.surroundings.map(|files| {
            Digest::of(format!(
                "{} {} {files}",
                self.pool.folder.display(),
                self.layout.resolution
            ))
        });
        // Another process may have used the workspace, so that must vouch for the setting too.
        let is_as_left = setting.is_some() && self.workspace.recall(Record::Setting) == setting;
        let known = self.compiler.invocations().get(&root).cloned();
        if let Some((_, invocation)) =
            known.filter(|(then, _)| is_as_left && Some(*then) == setting)
        {
            let again = async |cargo: Cargo<'_>| Ok(invocation.run(&cargo).await);
            if let Some(compiled) = self.step(Step::Plugin, again).await? {
                return compiled;
            }
        }
        if !is_as_left {
            self.workspace.forget(Record::Setting)?;
        }
        let mut compiled = self.compile_and_link().await?;
        if let Some((setting, invocation)) = setting.zip(compiled.invocation.take()) {
            self.workspace.record(Record::Setting, &setting)?;
            self.compiler
                .invocations()
                .insert(root, (setting, Arc::new(invocation)));
        }
        Ok(compiled)
    }

    /// Not every linker reads linker scripts, and only trying tells.
    async fn compile_and_link(&mut self) -> Result<Compiled, BuildError> {
        let refused = self.workspace.recall(Record::RefusedScript) == Some(self.layout.resolution);
        if self.job.profile == Profile::Release && !refused {
            let slim = async |cargo: Cargo<'_>| cargo.compile_plugin(Linking::WithScript).await;
            match self.step(Step::Plugin, slim).await {
                Err(error) if error.blames(&self.layout.linker_script) && self.is_intact() => {
                    self.workspace
                        .record(Record::RefusedScript, &self.layout.resolution)?;
                }
                outcome => return outcome,
            }
        }
        self.step(Step::Plugin, async |cargo| {
            cargo.compile_plugin(Linking::Plain).await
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
            Some(lock) => Ok(write_atomically(&path, lock.as_bytes(), false)?),
            None => Ok(files::remove(&path)?),
        }
    }

    async fn resolve(&mut self) -> Result<(Resolved, Graph), BuildError> {
        self.unpack_sdk().await?;
        // Starting from the versions that the first plugin got needs no network, and lets plugins
        // share the SDK's compiled dependencies. A lock file that came with one version is never
        // the start for another, which nobody may have vouched for it with.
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
            write_atomically(&own, lock.as_bytes(), true)?;
            if !common.exists() {
                write_atomically(&common, graph::only(&lock, &graph.of_sdk).as_bytes(), true)?;
            }
        }
        let notice = given.and_then(|given| graph::unlocked(&metadata, &given));
        Ok((
            Resolved {
                resolution: self.layout.resolution,
                lock,
                bridges_tracing,
                notice,
            },
            graph,
        ))
    }

    async fn read_graph(&mut self) -> Result<(Metadata, Graph), BuildError> {
        let metadata = self
            .step(Step::Plugin, async |cargo| cargo.resolve().await)
            .await?;
        let graph = Graph::new(&metadata, Path::new(&self.layout.places.tree));
        Ok((metadata, graph))
    }

    async fn build_dependencies(&mut self, graph: &Graph) -> Result<(), BuildError> {
        // The SDK goes first and alone, so that no plugin waits for another's other dependencies.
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
        mut group: Vec<&Direct>,
    ) -> Result<(), BuildError> {
        group.retain(|direct| !self.pool.has(direct.closure));
        let (mut claims, deadline) = (Vec::new(), Instant::now() + CLAIM_TIMEOUT);
        for name in BTreeSet::from_iter(group.iter().map(|direct| &direct.name)) {
            (self.job.progress)(&format!("Waiting for {name}"));
            claims.extend(
                timeout_at(deadline, self.pool.claim(name))
                    .await
                    .ok()
                    .transpose()?,
            );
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
        // The plugin's own build meets any error again, and reports it in full.
        if self.step(Step::Dependencies, compile).await.is_ok() {
            pool.publish(&target, &graph.shared)?;
            group
                .iter()
                .try_for_each(|direct| pool.mark(direct.closure))?;
        }
        Ok(())
    }

    /// Runs one step in its turn, within what is left of the build's time.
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
        let outcome =
            tokio::time::timeout(self.time_left, run(self.cargo(&permit.jobserver))).await;
        self.time_left = self.time_left.saturating_sub(started.elapsed());
        let Ok(outcome) = outcome else {
            return Err(BuildError::new(format!(
                "the build took longer than {:?}: look for a build script that hangs, or raise \
                 build-timeout",
                self.compiler.timeout
            )));
        };
        permit.finish();
        outcome
    }

    fn cargo<'b>(&'b self, jobserver: &'b Client) -> Cargo<'b> {
        Cargo {
            toolchain: &self.toolchain,
            settings: &self.settings,
            root: self.workspace.root(),
            layout: &self.layout,
            profile: self.job.profile,
            progress: self.job.progress,
            jobserver,
        }
    }
}

fn utf8(path: &Path) -> Result<&str, BuildError> {
    let message = "cargo needs the cache directory's path to be UTF-8: choose another";
    path.to_str().ok_or_else(|| BuildError::new(message))
}
