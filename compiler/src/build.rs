//! The steps of one build: copy, resolve, dependencies, the plugin itself, store.

use crate::cargo::{Cargo, Compiled};
use crate::layout::Layout;
use crate::pool::Pool;
use crate::toolchain::Toolchain;
use crate::workspace::Workspace;
use crate::{Artifact, BuildError, Compiler, Progress, collect, files, sdk, write_atomically};
use cargo_metadata::{DependencyKind, Metadata, PackageId};
use replug_watcher::{Digest, Snapshot, package};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// After this long a build compiles its own copy of what another has claimed.
const CLAIM_PATIENCE: Duration = Duration::from_secs(60);

/// The workspace's record of the manifests that its dependencies were built for.
const RESOLVED: &str = "resolved";
/// Its record of all that cargo last built, but for the plugin's own code.
const SETTING: &str = "setting";

pub(crate) async fn run(
    compiler: &Compiler,
    owner: &str,
    snapshot: &Snapshot,
    progress: Progress<'_>,
) -> Result<Artifact, BuildError> {
    let site = Site::take(compiler, owner, snapshot).await?;
    let mut build = site.build(compiler, progress);
    let compiled = match build.compile().await {
        Err(error) if error.suggests_damage() => {
            tracing::warn!("the build cache looks damaged; building {owner} afresh");
            // A compiler that crashes says nothing against the shared dependencies.
            if !error.rendered.contains("internal compiler error") {
                collect::discard(&build.pool.0);
            }
            site.workspace.forget(RESOLVED)?;
            site.workspace.forget("target")?;
            build.compile().await
        }
        compiled => compiled,
    }?;
    let mut artifact = Artifact::seal(fs::read(compiled.library)?, site.layout.metadata.clone());
    artifact.warnings = compiled.warnings;
    artifact.compile_time = Some(compiler.timeout - build.time_left);
    let (cache, key) = (&compiler.cache, crate::key(snapshot, site.toolchain.id));
    cache.store(key, &mut artifact)?;
    site.workspace.add_version(key, |old| {
        let path = cache.artifact(old);
        collect::evict_artifact(&path) || !path.exists()
    })?;
    Ok(artifact)
}

/// The lock file that a build would use.
pub(crate) async fn lock_file(
    compiler: &Compiler,
    owner: &str,
    snapshot: &Snapshot,
    progress: Progress<'_>,
) -> Result<String, BuildError> {
    let site = Site::take(compiler, owner, snapshot).await?;
    site.workspace.forget(RESOLVED)?;
    site.workspace.write(&site.layout)?;
    site.build(compiler, progress).resolve().await?;
    Ok(fs::read_to_string(site.workspace.root().join("Cargo.lock"))?)
}

/// What a build holds from its start to its end.
struct Site<'a> {
    layout: Layout<'a>,
    toolchain: Arc<Toolchain>,
    workspace: Workspace,
}

impl<'a> Site<'a> {
    async fn take(
        compiler: &Compiler,
        owner: &str,
        snapshot: &'a Snapshot,
    ) -> Result<Self, BuildError> {
        let (root, sdk) = (compiler.cache.workspace(owner), compiler.cache.sdk());
        Ok(Self {
            layout: Layout::plan(snapshot, utf8(&root)?, utf8(&sdk)?)?,
            toolchain: compiler.toolchains.current().await?,
            workspace: Workspace::take(root).await?,
        })
    }

    fn build(&'a self, compiler: &'a Compiler, progress: Progress<'a>) -> Build<'a> {
        let Self { layout, toolchain, workspace } = self;
        Build {
            compiler,
            workspace,
            pool: Pool(compiler.cache.pool(toolchain.id)),
            time_left: compiler.timeout,
            cargo: Cargo { toolchain, root: workspace.root(), layout, progress },
        }
    }
}

struct Build<'a> {
    compiler: &'a Compiler,
    workspace: &'a Workspace,
    pool: Pool,
    cargo: Cargo<'a>,
    /// Only running counts, not waiting behind other plugins.
    time_left: Duration,
}

impl Build<'_> {
    async fn compile(&mut self) -> Result<Compiled, BuildError> {
        let Cargo { layout, toolchain, root, .. } = self.cargo;
        let resolution = format!("{} {}", layout.resolution, toolchain.id);
        let is_resolved = self.workspace.recall(RESOLVED).is_some_and(|was| was == resolution);
        if !is_resolved {
            self.workspace.forget(RESOLVED)?;
        }
        // Another process may have used the workspace, so it must vouch for its dependencies too.
        let setting = layout.surroundings.map(|files| format!("{resolution} {files}"));
        let is_as_left =
            is_resolved && setting.is_some() && self.workspace.recall(SETTING) == setting;
        if !is_as_left {
            self.workspace.forget(SETTING)?;
        }
        self.workspace.write(layout)?;
        let known = self.compiler.invocations().get(root).cloned();
        if let Some((_, invocation)) =
            known.filter(|(then, _)| is_as_left && Some(then) == setting.as_ref())
        {
            let again = async { Ok(invocation.run(root, layout).await) };
            if let Some(compiled) = timed(self.compiler, &mut self.time_left, again).await? {
                return compiled;
            }
        }
        let graph = match is_resolved {
            true => None,
            false => Some(self.prepare_dependencies().await?),
        };
        let plugin = self.cargo.compile_plugin();
        let mut compiled = timed(self.compiler, &mut self.time_left, plugin).await;
        if let Some((setting, invocation)) =
            setting.zip(compiled.as_mut().ok().and_then(|done| done.invocation.take()))
        {
            self.workspace.record(SETTING, &setting)?;
            self.compiler.invocations().insert(root.to_owned(), (setting, Arc::new(invocation)));
        }
        if let Some(graph) = graph {
            self.pool.publish(&self.workspace.output(), &graph.shared)?;
            if compiled.is_ok() {
                self.workspace.record(RESOLVED, &resolution)?;
            }
        }
        compiled
    }

    async fn resolve(&mut self) -> Result<Metadata, BuildError> {
        let sdk = self.compiler.cache.sdk();
        let unpacking = files::lock(&sdk.with_extension("unpacking")).await?;
        sdk::unpack(&sdk)?;
        drop(unpacking);

        // Starting from the versions that the first plugin got needs no network, and lets plugins
        // share the SDK's compiled dependencies. A lock file that came with one version is never
        // the start for another, which nobody may have vouched for it with.
        let root = self.workspace.root();
        let (lock, own, common) =
            (root.join("Cargo.lock"), root.join("own.lock"), sdk.with_extension("lock"));
        let given = self.cargo.layout.lock;
        match given
            .map(<[u8]>::to_vec)
            .or_else(|| fs::read(&own).or_else(|_| fs::read(&common)).ok())
        {
            Some(start) if !start.is_empty() => write_atomically(&lock, &start, false)?,
            _ => files::remove(&lock)?,
        }
        let metadata = timed(self.compiler, &mut self.time_left, self.cargo.resolve()).await?;
        if given.is_none() {
            let resolved = fs::read(&lock)?;
            write_atomically(&own, &resolved, true)?;
            if !common.exists() {
                write_atomically(&common, &resolved, true)?;
            }
        }
        Ok(metadata)
    }

    async fn prepare_dependencies(&mut self) -> Result<Graph, BuildError> {
        // The SDK goes first and alone, so that no plugin waits for another's other dependencies.
        let graph = Graph::new(&self.resolve().await?);
        let (sdk, others) = graph.direct.iter().partition(|direct| direct.name == package::SDK);
        for group in [sdk, others] {
            self.build_missing(&graph, group).await?;
        }
        self.pool.seed(&self.workspace.output(), &graph.shared);
        Ok(graph)
    }

    /// Compiles those of `group` that no plugin has compiled yet. None of the plugin's own code
    /// runs here, so it cannot make others wait on the claims.
    async fn build_missing(
        &mut self,
        graph: &Graph,
        mut group: Vec<&Direct>,
    ) -> Result<(), BuildError> {
        group.retain(|direct| !self.pool.has(direct.closure));
        let (mut claims, deadline) = (Vec::new(), Instant::now() + CLAIM_PATIENCE);
        for name in BTreeSet::from_iter(group.iter().map(|direct| &direct.name)) {
            (self.cargo.progress)(&format!("Waiting for {name}"));
            claims.extend(timeout_at(deadline, self.pool.claim(name)).await.ok().transpose()?);
        }
        group.retain(|direct| !self.pool.has(direct.closure));
        if group.is_empty() {
            return Ok(());
        }
        let output = self.workspace.output();
        self.pool.seed(&output, &graph.shared);
        let ids = Vec::from_iter(group.iter().map(|direct| &direct.id));
        let dependencies = self.cargo.compile_dependencies(&ids);
        // The plugin's own build meets any error again, and reports it in full.
        if timed(self.compiler, &mut self.time_left, dependencies).await.is_ok() {
            self.pool.publish(&output, &graph.shared)?;
            group.iter().try_for_each(|direct| self.pool.mark(direct.closure))?;
        }
        Ok(())
    }
}

/// Runs one cargo step in its turn, within what is left of the build's time.
async fn timed<T>(
    compiler: &Compiler,
    left: &mut Duration,
    step: impl Future<Output = Result<T, BuildError>>,
) -> Result<T, BuildError> {
    let _turn = compiler.turns.take().await;
    let started = Instant::now();
    let outcome = tokio::time::timeout(*left, step).await;
    *left = left.saturating_sub(started.elapsed());
    outcome.unwrap_or_else(|_| {
        Err(BuildError::new(format!(
            "the build took longer than {:?}: look for a build script that hangs, or raise \
             build-timeout",
            compiler.timeout
        )))
    })
}

/// What the pool needs to know of a plugin's dependencies.
struct Graph {
    /// The packages that are not the plugin's own code.
    shared: BTreeSet<String>,
    /// Those of them that its own code uses directly.
    direct: Vec<Direct>,
}

struct Direct {
    id: PackageId,
    name: String,
    /// Covers the versions and features of the package and of all that it needs.
    closure: Digest,
}

impl Graph {
    fn new(metadata: &Metadata) -> Self {
        let is_own = |id: &PackageId| metadata.workspace_members.contains(id);
        let nodes = metadata.resolve.iter().flat_map(|resolve| &resolve.nodes);
        let nodes = BTreeMap::from_iter(nodes.map(|node| (&node.id, node)));
        let closure = |start: &PackageId| {
            let mut reached = BTreeMap::new();
            let mut pending = vec![start];
            while let Some(node) = pending.pop().and_then(|id| nodes.get(id)) {
                if reached.insert(&node.id, &node.features).is_none() {
                    pending.extend(&node.dependencies);
                }
            }
            Digest::of(format!("{start} {reached:?}"))
        };
        let edges = nodes.values().filter(|node| is_own(&node.id)).flat_map(|node| &node.deps);
        let edges = edges.filter(|edge| {
            let mut kinds = edge.dep_kinds.iter();
            !is_own(&edge.pkg) && kinds.any(|used| used.kind == DependencyKind::Normal)
        });
        let direct = BTreeSet::from_iter(edges.map(|edge| &edge.pkg)).into_iter().map(|id| {
            Direct { id: id.clone(), name: metadata[id].name.to_string(), closure: closure(id) }
        });
        let names = |own: bool| {
            let packages = metadata.packages.iter().filter(|package| is_own(&package.id) == own);
            BTreeSet::from_iter(packages.map(|package| package.name.to_string()))
        };
        Self { shared: &names(false) - &names(true), direct: direct.collect() }
    }
}

fn utf8(path: &Path) -> Result<&str, BuildError> {
    let message = "cargo needs the cache directory's path to be UTF-8: choose another";
    path.to_str().ok_or_else(|| BuildError::new(message))
}
