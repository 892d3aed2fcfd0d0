//! `replug push`: publishes plugins to a fleet.

use super::FleetOptions;
use super::change::{self, Change};
use super::wait::WaitOptions;
use crate::cli::local_builder::{self, BuildOptions, LocalBuilder};
use crate::cli::output::{self, note};
use crate::cli::trust::signer::Signer;
use anyhow::{Result, anyhow, bail};
use replug_core::{Consul, Kind, Name, Profile, Snapshot};
use replug_watcher::{SourceLimits, project};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Push {
    /// A plugin's file or crate, or a directory of plugins
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Do not compile first
    #[arg(long)]
    no_check: bool,
    /// Ship the built library, so that the nodes need no toolchain
    #[arg(long, conflicts_with = "no_check")]
    prebuilt: bool,
    /// Sign what is shipped, dependency versions included, with this secret key
    #[arg(long, value_name = "KEY")]
    key: Option<PathBuf>,
    #[command(flatten)]
    fleet: FleetOptions,
    #[command(flatten)]
    wait: WaitOptions,
    #[command(flatten)]
    build: BuildOptions,
}

impl Push {
    pub async fn run(self) -> Result<()> {
        let consul = self.fleet.connect()?;
        // Before any long build, learn whether Consul is there.
        consul.deployed(SourceLimits::NONE).await?;
        let signer = self.key.as_deref().map(Signer::open).transpose()?;
        let builder = LocalBuilder::new(&self.build, Profile::Release)?;
        let mut ready = Vec::new();
        for path in &self.paths {
            for (name, found) in local_builder::read(path, &builder.limits)? {
                let snapshot =
                    found.map_err(|reason| anyhow!("{name}: {reason}; nothing was pushed"))?;
                ready.push((name.clone(), self.prepare(&builder, &name, snapshot).await?));
            }
        }
        warn_of_older_nodes(&consul, &ready).await;
        let wait = self.wait.begin(&consul).await;
        let mut changes = Vec::new();
        for (name, snapshot) in ready {
            let snapshot = change::sign(&consul, &name, snapshot, signer.as_ref()).await?;
            // An unchecked library may be for any machine, so the nodes go by its own label.
            let is_checked_library = snapshot.kind() == Kind::Prebuilt && !self.no_check;
            let target = is_checked_library.then_some(replug_compiler::TARGET);
            let published = consul
                .publish(&name, &snapshot, None, target, &change::publisher())
                .await?;
            let change = Change::published(&name, published, "pushed");
            change.print(&self.fleet)?;
            changes.push(change);
        }
        change::finish(&consul, changes, &self.fleet, wait).await
    }

    /// Checks a plugin, and returns what to ship: a library, or its source with a lock file.
    async fn prepare(
        &self,
        builder: &LocalBuilder,
        name: &Name,
        snapshot: Snapshot,
    ) -> Result<Snapshot> {
        let build_failed = |_| anyhow!("{name} does not build, so nothing was pushed");
        let snapshot = match snapshot.kind() {
            Kind::Executable => {
                bail!("{name} is an executable, and those run only from a node's own --exec-dir")
            }
            Kind::Prebuilt => snapshot,
            _ if self.prebuilt => {
                if snapshot.signature().is_some() && self.key.is_none() {
                    note!(
                        "warning: the signature of {name}'s source does not cover a library: give --key"
                    );
                }
                let artifact = builder.check(name, &snapshot).await.map_err(build_failed)?;
                return Ok(Snapshot::prebuilt(name, artifact.bytes()));
            }
            _ => match builder.resolve(name, &snapshot).await {
                Ok(locked) => locked,
                Err(error) if self.no_check => {
                    let cause = output::error_summary(&error.to_string());
                    note!(
                        "warning: each node will choose the versions of {name}'s dependencies itself: {cause}"
                    );
                    snapshot
                }
                Err(error) => bail!("{name} does not build, so nothing was pushed: {error}"),
            },
        };
        if !self.no_check {
            builder.check(name, &snapshot).await.map_err(build_failed)?;
        }
        Ok(snapshot)
    }
}

/// Names the nodes that would build these plugins without their projects.
async fn warn_of_older_nodes(consul: &Consul, plugins: &[(Name, Snapshot)]) {
    let in_projects = plugins
        .iter()
        .filter(|(_, snapshot)| snapshot.file(project::FILE).is_some());
    let names = Vec::from_iter(in_projects.map(|(name, _)| &**name));
    if names.is_empty() {
        return;
    }
    // A publisher need not be allowed to read the reports.
    let Ok((reports, _)) = consul.nodes(None).await else {
        return;
    };
    let older = reports
        .iter()
        .filter(|report| report.project_format < project::FORMAT);
    let older = Vec::from_iter(older.map(|report| report.node.as_str()));
    if !older.is_empty() {
        note!(
            "warning: {} of the nodes ({}) run an older replug, which builds {} without the \
             workspace's patches and lints, the cargo config and the toolchain file: upgrade \
             them, or push with --prebuilt",
            older.len(),
            replug_watcher::text::one_line(&older[..older.len().min(5)].join(", ")),
            names.join(", "),
        );
    }
}
