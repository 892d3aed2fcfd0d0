//! Reading and building plugins without a daemon.

use crate::board::Board;
use crate::policy::Policy;
use crate::reconciler::Failure;
use crate::registry::{Environment, Generation, Program, Registry};
use crate::service::logging::Logging;
use crate::service::options::{LimitOptions, RunOptions};
use crate::service::terminal::Terminal;
use crate::supervisor::Observer;
use crate::text::one_line;
use crate::{Directory, Isolation, Kind, Limits, Name, Snapshot};
use anyhow::{Context, Result, bail};
use replug_compiler::{Artifact, BuildError, Compiler};
use replug_watcher::Found;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(clap::Args)]
pub struct BuildOptions {
    /// Holds builds; a daemon that shares it need not build again [default: ~/.cache/replug]
    #[arg(long, env = "REPLUG_CACHE_DIR", value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    #[command(flatten)]
    pub limits: LimitOptions,
}

/// The plugins at `path`. There is at least one.
pub fn read(path: &Path, limits: &Limits) -> Result<Vec<(Name, Found)>> {
    let shown = path.display();
    let listing =
        Directory::read(path, limits.source()).with_context(|| format!("cannot read {shown}"))?;
    for note in &listing.notes {
        eprintln!("warning: {}", one_line(note));
    }
    if listing.plugins.is_empty() {
        bail!(
            "there is no plugin at {shown}: name a NAME.rs, a crate, or a directory that holds some"
        );
    }
    listing.plugins.into_iter().map(|(name, found)| Ok((name.parse()?, found))).collect()
}

/// Builds plugins as a daemon would, and shows progress and diagnostics on stderr.
pub struct Workshop {
    pub limits: Limits,
    compiler: Compiler,
    terminal: Terminal,
}

impl Workshop {
    pub fn new(options: &BuildOptions) -> Result<Self> {
        let (limits, terminal) = (options.limits.resolve(), Terminal::new()?);
        Logging::start(&RunOptions::default(), &terminal)?;
        Ok(Self {
            limits,
            compiler: crate::builder::compiler(options.cache_dir.clone(), &limits)?,
            terminal,
        })
    }

    /// Builds a plugin and loads it in a worker, without running its `#[init]`.
    pub async fn check(&self, name: &Name, snapshot: &Snapshot) -> Result<Artifact, Failure> {
        if snapshot.kind() == Kind::Executable {
            return Err(self.refuse(format!("{name} is an executable: there is nothing to build, and it runs only from --exec-dir").into()));
        }
        let progress = |doing: &str| self.terminal.progress(name, Some(doing));
        let built = self.compiler.build(&owner(name, snapshot), snapshot, &progress).await;
        self.terminal.progress(name, None);
        let mut artifact = built.map_err(|error| {
            self.terminal.print(&error.rendered);
            Failure::from(error)
        })?;
        if !artifact.warnings.is_empty() {
            self.terminal.print(&artifact.warnings);
        }
        let registry = Arc::new(Registry::new(Environment::new(
            self.limits,
            tokio::runtime::Handle::current(),
        )));
        let program =
            Program::new(snapshot, Some(&mut artifact)).map_err(|reason| self.refuse(reason))?;
        let policy = Policy { isolation: Isolation::Process, ..Policy::default() };
        let loaded = Generation::load(
            &registry.list(name),
            &registry,
            &Arc::<Board>::default(),
            program,
            policy.placement(name, ""),
        )
        .await;
        loaded.map(|_| artifact).map_err(|reason| self.refuse(reason))
    }

    /// The snapshot with the dependency versions that a build here would use.
    pub async fn resolve(&self, name: &Name, snapshot: &Snapshot) -> Result<Snapshot, BuildError> {
        let lock = self.compiler.lock_file(&owner(name, snapshot), snapshot, &|_| {}).await?;
        Ok(snapshot.clone().with_lock(Some(&lock)))
    }

    pub fn refuse(&self, failure: Failure) -> Failure {
        self.terminal.print(&format!("error: {}", one_line(&failure.message)));
        failure
    }
}

/// The same as that of a daemon that watches the plugin's folder, so that they share its workspace.
fn owner(name: &Name, snapshot: &Snapshot) -> String {
    crate::supervisor::owner(name, &crate::Source::id(&Directory::new(snapshot.origin())))
}
