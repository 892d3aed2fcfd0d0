//! Reading and building plugins without a daemon.

use super::output::note;
use crate::config::options::{LimitOptions, RunOptions};
use crate::system::logging::Logging;
use crate::system::terminal::Terminal;
use anyhow::{Context, Result, bail};
use replug_compiler::{Artifact, BuildError, Compiler, Job, Linkage, Progress, Reuse, TestOutput};
use replug_core::tools::{self, LoadError, build_owner};
use replug_core::{BuildObserver, Directory, Kind, Limits, Name, Profile, Snapshot};
use replug_watcher::text::one_line;
use replug_watcher::{Found, Purpose};
use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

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
    let listing = Directory::read(path, tools::source_limits(limits), purpose)
        .with_context(|| format!("cannot read {shown}"))?;
    for note in &listing.notes {
        note!("warning: {}", one_line(note));
    }
    if listing.plugins.is_empty() {
        bail!(
            "there is no plugin at {shown}: name a NAME.rs, a crate, or a directory that holds some"
        );
    }
    listing
        .plugins
        .into_iter()
        .map(|(name, found)| Ok((name.parse()?, found)))
        .collect()
}

/// Builds plugins as a daemon would, and shows progress and diagnostics on stderr.
pub struct LocalBuilder {
    pub limits: Limits,
    profile: Profile,
    compiler: Compiler,
    terminal: Terminal,
}

impl LocalBuilder {
    pub fn new(options: &BuildOptions, profile: Profile) -> Result<Self> {
        let (limits, terminal) = (options.limits.resolve(), Terminal::new()?);
        Logging::start(&RunOptions::default(), &terminal)?;
        Ok(Self {
            limits,
            profile,
            compiler: tools::open_compiler(options.cache_dir.clone(), &limits)?,
            terminal,
        })
    }

    /// Builds a plugin and loads it in a worker, without running its `#[init]`.
    pub async fn check(&self, name: &Name, snapshot: &Snapshot) -> Result<Artifact, LoadError> {
        if snapshot.kind() == Kind::Executable {
            let message = format!(
                "{name} is an executable: there is nothing to build, and it runs only from --exec-dir"
            );
            return Err(self.refuse(LoadError::permanent(message)));
        }
        let progress = |doing: &str| self.terminal.progress(name, Some(doing));
        let built = self
            .compiler
            .build(self.job(&build_owner(name, snapshot), snapshot, &progress))
            .await;
        self.terminal.progress(name, None);
        let mut artifact = built.map_err(|error| {
            self.terminal.print(&error.rendered);
            LoadError::from(error)
        })?;
        if !artifact.warnings.is_empty() {
            self.terminal.print(&artifact.warnings);
        }
        for notice in &artifact.notices {
            self.warn(name, notice);
        }
        match tools::try_loading(name, snapshot, &mut artifact, self.limits).await {
            Ok(()) => Ok(artifact),
            Err(error) => Err(self.refuse(error)),
        }
    }

    /// The snapshot with the dependency versions that a build here would use.
    pub async fn resolve(&self, name: &Name, snapshot: &Snapshot) -> Result<Snapshot, BuildError> {
        let lock = self
            .compiler
            .lock_file(self.job(&build_owner(name, snapshot), snapshot, &|_| {}))
            .await?;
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
                self.terminal
                    .print(format!("{warnings}\ntesting {name}").trim_start());
            }
            TestOutput::Stdout(line) => drop(std::io::stdout().write_all(line.as_bytes())),
            TestOutput::Stderr(line) => drop(std::io::stderr().write_all(line.as_bytes())),
        };
        let owner = build_owner(name, snapshot);
        let tested = self
            .compiler
            .test(self.job(&owner, snapshot, &progress), arguments, &show)
            .await;
        self.terminal.progress(name, None);
        tested.unwrap_or_else(|error| {
            self.terminal.print(&error.rendered);
            false
        })
    }

    fn job<'a>(&self, owner: &'a str, snapshot: &'a Snapshot, progress: Progress<'a>) -> Job<'a> {
        Job {
            owner,
            snapshot,
            profile: self.profile,
            reuse: Reuse::Cache,
            linkage: Linkage::Standalone,
            dotenv: const { &BTreeMap::new() },
            progress,
        }
    }

    fn warn(&self, name: &Name, notice: &str) {
        self.terminal
            .print(&format!("warning: {name}: {}", one_line(notice)));
    }

    /// Prints an error, and gives it back.
    pub fn refuse(&self, error: LoadError) -> LoadError {
        self.terminal
            .print(&format!("error: {}", one_line(&error.message)));
        error
    }
}
