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
use crate::{Directory, Isolation, Kind, Limits, Name, Profile, Snapshot};
use anyhow::{Context, Result, bail};
use replug_compiler::{Artifact, BuildError, Compiler, Job, Progress, Reuse, TestOutput};
use replug_watcher::{Found, Purpose};
use std::io::Write;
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
    read_for(Purpose::Library, path, limits)
}

pub fn read_for(purpose: Purpose, path: &Path, limits: &Limits) -> Result<Vec<(Name, Found)>> {
    let shown = path.display();
    let listing = Directory::read(path, limits.source(), purpose)
        .with_context(|| format!("cannot read {shown}"))?;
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
    profile: Profile,
    compiler: Compiler,
    terminal: Terminal,
}

impl Workshop {
    pub fn new(options: &BuildOptions, profile: Profile) -> Result<Self> {
        let (limits, terminal) = (options.limits.resolve(), Terminal::new()?);
        Logging::start(&RunOptions::default(), &terminal)?;
        Ok(Self {
            limits,
            profile,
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
        let built =
            self.compiler.build(self.job(&owner(name, snapshot), snapshot, &progress)).await;
        self.terminal.progress(name, None);
        let mut artifact = built.map_err(|error| {
            self.terminal.print(&error.rendered);
            Failure::from(error)
        })?;
        if !artifact.warnings.is_empty() {
            self.terminal.print(&artifact.warnings);
        }
        artifact.notices.iter().for_each(|notice| self.warn(name, notice));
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
        let lock =
            self.compiler.lock_file(self.job(&owner(name, snapshot), snapshot, &|_| {})).await?;
        Ok(snapshot.clone().with_lock(Some(&lock)))
    }

    /// Runs a plugin's unit tests, and shows what they print. True if they pass.
    pub async fn test(&self, name: &Name, snapshot: &Snapshot, arguments: &[String]) -> bool {
        let progress = |doing: &str| self.terminal.progress(name, Some(doing));
        // The tests go on even if nobody reads their output.
        let show = |output: TestOutput<'_>| match output {
            TestOutput::Notice(notice) => self.warn(name, notice),
            TestOutput::Built { warnings } => {
                self.terminal.progress(name, None);
                self.terminal.print(format!("{warnings}\ntesting {name}").trim_start());
            }
            TestOutput::Stdout(line) => drop(std::io::stdout().write_all(line.as_bytes())),
            TestOutput::Stderr(line) => drop(std::io::stderr().write_all(line.as_bytes())),
        };
        let owner = owner(name, snapshot);
        let tested =
            self.compiler.test(self.job(&owner, snapshot, &progress), arguments, &show).await;
        self.terminal.progress(name, None);
        tested.unwrap_or_else(|error| {
            self.terminal.print(&error.rendered);
            false
        })
    }

    fn job<'a>(&self, owner: &'a str, snapshot: &'a Snapshot, progress: Progress<'a>) -> Job<'a> {
        Job { owner, snapshot, profile: self.profile, reuse: Reuse::Cache, progress }
    }

    fn warn(&self, name: &Name, notice: &str) {
        self.terminal.print(&format!("warning: {name}: {}", one_line(notice)));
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
