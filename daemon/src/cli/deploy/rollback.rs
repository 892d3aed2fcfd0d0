//! `replug rollback`: publishes earlier versions of plugins again.

use super::change::{self, Change};
use super::wait::WaitOptions;
use super::{FleetOptions, history};
use crate::cli::output::note;
use crate::cli::trust::signer::Signer;
use anyhow::{Context, Result, bail};
use replug_core::{Consul, Name};
use replug_watcher::SourceLimits;
use replug_watcher::consul::{Publication, Release};
use std::collections::BTreeMap;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Rollback {
    /// The plugins. They go back as one, with any that were pushed together with them
    #[arg(value_name = "NAME", required = true)]
    names: Vec<Name>,
    /// A version from `replug history`, for one plugin alone [default: the one that the current one
    /// replaced]
    #[arg(long, value_name = "VERSION")]
    to: Option<u64>,
    /// Sign it again with this secret key, as nodes that require signatures refuse an older one.
    /// It must have been signed with that key before
    #[arg(long, value_name = "KEY")]
    key: Option<PathBuf>,
    /// Or with this public key, from before a rotation
    #[arg(long, value_name = "FILE", requires = "key")]
    trusted_key: Vec<PathBuf>,
    #[command(flatten)]
    fleet: FleetOptions,
    #[command(flatten)]
    wait: WaitOptions,
}

/// A plugin's releases, and the one that is current.
struct Versions {
    releases: Vec<Release>,
    current: Option<Release>,
}

impl Rollback {
    pub async fn run(self) -> Result<()> {
        if self.to.is_some() && self.names.len() > 1 {
            bail!("each plugin has its own version numbers: give --to with one name");
        }
        let consul = self.fleet.connect()?;
        let signer = self.key.as_deref().map(Signer::open).transpose()?;
        let targets = self.targets(&consul).await?;
        let mut publications = Vec::new();
        for (name, release) in &targets {
            publications.push(
                self.prepare(&consul, name, release, signer.as_ref())
                    .await?,
            );
        }
        if publications.len() > 1 {
            change::warn_of_nodes_that_switch_apart(&consul).await;
        }
        let wait = self.wait.begin(&consul).await;
        let outcomes = consul
            .publish_together(&publications, &change::publisher())
            .await?;
        let mut changes = Vec::new();
        for ((name, release), published) in targets.iter().zip(outcomes) {
            let verb = format!("rolled back to version {}", release.version);
            let change = Change::published(name, published, &verb);
            change.print(&self.fleet)?;
            changes.push(change);
        }
        change::finish(&consul, changes, &self.fleet, wait).await
    }

    /// The release that each plugin goes back to.
    async fn targets(&self, consul: &Consul) -> Result<BTreeMap<Name, Release>> {
        let stored = consul.stored(SourceLimits::NONE).await?;
        let mut plugins = BTreeMap::new();
        for name in &self.names {
            stored.refuse_if_on_trial(name)?;
            plugins.insert(name.clone(), Versions::read(consul, name).await?);
        }
        let origins = plugins.values().filter_map(Versions::origin);
        let together = Vec::from_iter(origins.flat_map(|origin| origin.together.clone()));
        for (name, version) in together.into_iter().filter(|_| self.to.is_none()) {
            if plugins.contains_key(&name) || !stored.plugins.contains_key(&name) {
                continue;
            }
            let other = Versions::read(consul, &name).await?;
            if other
                .origin()
                .is_some_and(|origin| origin.version == version)
            {
                plugins.insert(name, other);
            } else {
                note!(
                    "warning: {name} was in the same push, but has been changed since, so it stays"
                );
            }
        }
        let can_any_go_back = plugins
            .values()
            .any(|versions| versions.previous().is_some());
        let mut targets = BTreeMap::new();
        for (name, versions) in plugins {
            match self.to.or(versions.previous()) {
                Some(version) => {
                    let release = history::find_version(&versions.releases, &name, version)?;
                    if !release.was_stable() {
                        bail!(
                            "version {version} of {name} was a candidate that was never promoted, so \
                             nothing was changed: choose another, or get it with `replug pull {name} \
                             --version {version}` and push that"
                        );
                    }
                    targets.insert(name, release.clone());
                }
                // To remove it would fail the calls of the others until they have switched.
                None if can_any_go_back
                    && versions
                        .origin()
                        .is_some_and(|new| !new.together.is_empty()) =>
                {
                    note!(
                        "warning: {name} was new in that push, so it stays: `replug rm {name}` removes it"
                    );
                }
                None => {
                    bail!("{name} has no earlier version: push one, or remove it with `replug rm`")
                }
            }
        }
        Ok(targets)
    }

    /// Downloads a release, and signs it again if there is a key.
    async fn prepare(
        &self,
        consul: &Consul,
        name: &Name,
        release: &Release,
        signer: Option<&Signer>,
    ) -> Result<Publication> {
        let version = release.version;
        let mut snapshot = consul.fetch(name, release, SourceLimits::NONE).await?;
        if signer.is_none() && snapshot.signature().is_some() {
            note!(
                "warning: nodes that require signatures will refuse this as a downgrade; if there are \
                 any, run `replug rollback {name} --to {version} --key KEY`"
            );
        }
        if let Some(signer) = signer {
            let remedy = || {
                format!(
                    "version {version} is not signed again (check it with `replug pull --version {version}`, then push that)"
                )
            };
            snapshot = signer
                .verified_part(&snapshot, &self.trusted_key)
                .with_context(remedy)?;
        }
        Ok(Publication {
            name: name.clone(),
            snapshot: change::sign(consul, name, snapshot, signer).await?,
            restores: Some(release.clone()),
            target: None,
        })
    }
}

impl Versions {
    async fn read(consul: &Consul, name: &Name) -> Result<Self> {
        let (releases, current) = history::read(consul, name).await?;
        Ok(Self { releases, current })
    }

    fn previous(&self) -> Option<u64> {
        match &self.current {
            Some(current) => current.previous,
            // The plugin was removed or overwritten with plain keys, so return to the last push.
            None => Some(self.releases.iter().rfind(|old| old.was_stable())?.version),
        }
    }

    /// The push that a rollback would undo: the current release, or the one that it restored.
    fn origin(&self) -> Option<&Release> {
        let mut origin = self.current.as_ref()?;
        while let Some(version) = origin
            .restored_version()
            .filter(|old| *old < origin.version)
        {
            origin = self.releases.iter().find(|old| old.version == version)?;
        }
        Some(origin)
    }
}
