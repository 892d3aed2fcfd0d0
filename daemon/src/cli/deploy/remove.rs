//! `replug rm`: removes a plugin from a fleet.

use super::FleetOptions;
use super::change::{self, Change};
use super::wait::WaitOptions;
use anyhow::Result;
use replug_core::Name;

#[derive(clap::Args)]
pub struct Remove {
    /// The plugin
    name: Name,
    /// Delete its history too, so that no rollback can bring it back
    #[arg(long)]
    purge: bool,
    #[command(flatten)]
    fleet: FleetOptions,
    #[command(flatten)]
    wait: WaitOptions,
}

impl Remove {
    pub async fn run(self) -> Result<()> {
        let consul = self.fleet.connect()?;
        let wait = self.wait.begin(&consul).await;
        let index = consul
            .remove(&self.name, self.purge, &change::publisher())
            .await?;
        let change = Change::removed(&self.name, index);
        change.print(&self.fleet)?;
        change::finish(&consul, vec![change], &self.fleet, wait).await
    }
}
