//! `replug push`: publishes plugins to a fleet.

use super::FleetOptions;
use super::canary::{self, CanaryOptions};
use super::change::{self, Change};
use super::trial::Follower;
use super::verdict::Standard;
use super::wait::WaitOptions;
use crate::cli::local_builder::{self, BuildOptions, LocalBuilder};
use crate::cli::output::{self, note};
use crate::cli::trust::signer::Signer;
use anyhow::{Result, anyhow, bail};
use replug_core::{Consul, Kind, Name, Profile, Snapshot};
use replug_watcher::consul::{MAX_PLUGINS_AT_ONCE, Publication};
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
    /// Have each node switch to all of these plugins at once, or to none
    #[arg(long)]
    together: bool,
    #[command(flatten)]
    canary: CanaryOptions,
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
        let stored = consul.stored(SourceLimits::NONE).await?;
        let signer = self.key.as_deref().map(Signer::open).transpose()?;
        let builder = LocalBuilder::new(&self.build, Profile::Release)?;
        let plugins = self.read(&builder)?;
        for (name, _) in &plugins {
            stored.refuse_if_on_trial(name)?;
        }
        let mut publications = Vec::new();
        for (name, snapshot) in plugins {
            let snapshot = self.prepare(&builder, &name, snapshot).await?;
            // An unchecked library may be for any machine, so the nodes go by its own label.
            let is_checked_library = snapshot.kind() == Kind::Prebuilt && !self.no_check;
            publications.push(Publication {
                snapshot: change::sign(&consul, &name, snapshot, signer.as_ref()).await?,
                name,
                restores: None,
                target: is_checked_library.then(|| replug_compiler::TARGET.to_owned()),
            });
        }
        warn_of_older_nodes(&consul, &publications).await;
        if self.together {
            change::warn_of_nodes_that_switch_apart(&consul).await;
        }

        let (mut candidates, mut others) = (Vec::new(), Vec::new());
        for publication in publications {
            if self.canary.is_asked() && canary::needs_trial(&consul, &publication).await? {
                candidates.push(publication);
            } else {
                others.push(publication);
            }
        }
        if candidates.is_empty() {
            let wait = self.wait.begin(&consul).await;
            let changes = self.publish(&consul, &others).await?;
            return change::finish(&consul, changes, &self.fleet, wait).await;
        }
        let patience = self.wait.timeout.into();
        let rollout = self
            .canary
            .begin(&consul, &candidates, self.together, patience)
            .await?;
        let changes = self.publish(&consul, &others).await?;
        let follower = Follower::new(&consul, rollout, Standard::Soaked, &self.wait);
        follower.run(changes, &self.fleet).await
    }

    fn read(&self, builder: &LocalBuilder) -> Result<Vec<(Name, Snapshot)>> {
        let mut plugins: Vec<(Name, Snapshot)> = Vec::new();
        let is_one_change = self.together || self.canary.is_asked();
        for path in &self.paths {
            for (name, found) in local_builder::read(path, &builder.limits)? {
                let snapshot =
                    found.map_err(|reason| anyhow!("{name}: {reason}; nothing was pushed"))?;
                if is_one_change && plugins.iter().any(|(other, _)| *other == name) {
                    bail!("{name} is among these twice, so nothing was pushed: give it once");
                }
                plugins.push((name, snapshot));
            }
        }
        if self.together && plugins.len() > MAX_PLUGINS_AT_ONCE {
            bail!(
                "at most {MAX_PLUGINS_AT_ONCE} plugins can be pushed together, and these are {}: \
                 name only those that must switch as one",
                plugins.len()
            );
        }
        Ok(plugins)
    }

    /// Publishes to all nodes.
    async fn publish(&self, consul: &Consul, publications: &[Publication]) -> Result<Vec<Change>> {
        let (by, mut changes) = (change::publisher(), Vec::new());
        let at_once = if self.together {
            MAX_PLUGINS_AT_ONCE
        } else {
            1
        };
        for group in publications.chunks(at_once) {
            let outcomes = consul.publish_together(group, &by).await?;
            for (publication, published) in group.iter().zip(outcomes) {
                let change = Change::published(&publication.name, published, "pushed");
                change.print(&self.fleet)?;
                changes.push(change);
            }
        }
        Ok(changes)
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
async fn warn_of_older_nodes(consul: &Consul, publications: &[Publication]) {
    let in_projects = publications
        .iter()
        .filter(|publication| publication.snapshot.file(project::FILE).is_some());
    let names = Vec::from_iter(in_projects.map(|publication| &*publication.name));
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
