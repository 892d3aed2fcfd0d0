//! `replug rollback`: publishes an earlier version of a plugin again.

use super::change::{self, Change};
use super::wait::WaitOptions;
use super::{FleetOptions, history};
use crate::cli::output::note;
use crate::cli::trust::signer::Signer;
use anyhow::{Context, Result, bail};
use replug_core::Name;
use replug_watcher::SourceLimits;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Rollback {
    /// The plugin
    name: Name,
    /// A version from `replug history` [default: the one that the current one replaced]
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

impl Rollback {
    pub async fn run(self) -> Result<()> {
        let consul = self.fleet.connect()?;
        let name = &self.name;
        let (releases, current) = history::read(&consul, name).await?;
        let previous = match current {
            Some(current) => current.previous,
            // The plugin was removed or overwritten with plain keys, so return to the last push.
            None => releases.last().map(|last| last.version),
        };
        let Some(version) = self.to.or(previous) else {
            bail!("{name} has no earlier version: push one, or remove it with `replug rm`");
        };
        let release = history::find_version(&releases, name, version)?;
        let mut snapshot = consul.fetch(name, release, SourceLimits::NONE).await?;
        let signer = self.key.as_deref().map(Signer::open).transpose()?;
        if signer.is_none() && snapshot.signature().is_some() {
            note!(
                "warning: nodes that require signatures will refuse this as a downgrade; if there are \
                 any, run `replug rollback {name} --to {version} --key KEY`"
            );
        }
        if let Some(signer) = &signer {
            let remedy = || {
                format!(
                    "version {version} is not signed again (check it with `replug pull --version {version}`, then push that)"
                )
            };
            snapshot = signer
                .verified_part(&snapshot, &self.trusted_key)
                .with_context(remedy)?;
        }
        let snapshot = change::sign(&consul, name, snapshot, signer.as_ref()).await?;
        let wait = self.wait.begin(&consul).await;
        let published = consul
            .publish(name, &snapshot, Some(release), None, &change::publisher())
            .await?;
        let verb = format!("rolled back to version {version}");
        let change = Change::published(name, published, &verb);
        change.print(&self.fleet)?;
        change::finish(&consul, vec![change], &self.fleet, wait).await
    }
}
