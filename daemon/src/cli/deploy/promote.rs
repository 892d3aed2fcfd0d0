//! `replug promote`: finishes a roll-out without waiting for the rest of its soak.

use super::FleetOptions;
use super::trial::{self, Follower};
use super::verdict::Standard;
use super::wait::WaitOptions;
use anyhow::Result;
use replug_core::Name;

#[derive(clap::Args)]
pub struct Promote {
    /// Any plugin of the roll-out
    name: Name,
    /// Do so even with too few calls. A candidate that has failed is never promoted
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    fleet: FleetOptions,
    #[command(flatten)]
    wait: WaitOptions,
}

impl Promote {
    pub async fn run(self) -> Result<()> {
        let consul = self.fleet.connect()?;
        let rollout = trial::find(&consul, &self.name).await?;
        let standard = if self.force {
            Standard::Forced
        } else {
            Standard::Early
        };
        let follower = Follower::new(&consul, rollout, standard, &self.wait);
        follower.run(Vec::new(), &self.fleet).await
    }
}
