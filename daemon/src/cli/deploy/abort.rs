//! `replug abort`: ends a roll-out, so that its canaries return to the stable version.

use super::change::{self, Change};
use super::wait::WaitOptions;
use super::{FleetOptions, trial};
use anyhow::{Result, bail};
use replug_core::Name;
use replug_watcher::SourceLimits;
use replug_watcher::consul::{Deployed, Ended, Stage};

#[derive(clap::Args)]
pub struct Abort {
    /// Any plugin of the roll-out
    name: Name,
    #[command(flatten)]
    fleet: FleetOptions,
    #[command(flatten)]
    wait: WaitOptions,
}

impl Abort {
    pub async fn run(self) -> Result<()> {
        let consul = self.fleet.connect()?;
        let rollout = trial::find(&consul, &self.name).await?;
        let (stable, _) = consul.deployed(SourceLimits::NONE).await?;
        let (stage, details) = match rollout.stage() {
            Stage::Running => (Stage::Aborted, format!(" by {}", change::publisher())),
            over => (over, String::new()),
        };
        let wait = self.wait.begin(&consul).await;
        let ended = consul.end_rollout(&rollout, stage, |_| details.clone());
        let Some(Ended { releases, index }) = ended.await? else {
            bail!(
                "the roll-out has just been ended: `replug history {}` shows how",
                self.name
            );
        };
        let mut changes = Vec::new();
        for (name, release) in &releases {
            let stable = stable.get(name).and_then(Deployed::digest);
            let change = Change::withdrawn(name, release, stable, index);
            change.print(&self.fleet)?;
            changes.push(change);
        }
        trial::await_return(&consul, &rollout, index).await;
        change::finish(&consul, changes, &self.fleet, wait).await
    }
}
