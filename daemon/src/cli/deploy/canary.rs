//! `push --canary`: its flags, the choice of nodes, and the start of a roll-out.

use super::{NO_NODE, brief, change};
use crate::cli::output::note;
use crate::config::units::{Rate, Time};
use crate::fleet::view::{PluginState, SyncState, find_plugin};
use anyhow::{Result, bail};
use replug_core::{Consul, Digest, Name};
use replug_watcher::SourceLimits;
use replug_watcher::consul::{
    Deployed, NodeId, NodeReport, Plan, Publication, ROLLOUT_FORMAT, Rollout,
};
use std::str::FromStr;
use std::time::Duration;

#[derive(clap::Args)]
pub struct CanaryOptions {
    /// Try it on this many nodes first, or on this share of them, and go on only if it does well
    #[arg(long, value_name = "N|P%", group = "waiting")]
    canary: Option<HowMany>,
    /// How long each canary serves it
    #[arg(long, value_name = "TIME", default_value = "1m", requires = "canary")]
    soak: Time,
    /// The share of the canaries' calls that may fail. Callers' own mistakes do not count
    #[arg(long, value_name = "P%", default_value = "1%", requires = "canary")]
    max_error_rate: Rate,
    /// With fewer calls than this, only a passing #[health] lets it go on
    #[arg(long, value_name = "N", default_value = "20", requires = "canary")]
    min_calls: u64,
}

#[derive(Clone, Copy)]
enum HowMany {
    Nodes(usize),
    Percent(f64),
}

impl FromStr for HowMany {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = match text.trim().strip_suffix('%') {
            Some(percent) => percent.trim().parse().ok().map(Self::Percent),
            None => text.trim().parse().ok().map(Self::Nodes),
        };
        match parsed {
            Some(nodes @ Self::Nodes(1..)) => Ok(nodes),
            Some(Self::Percent(percent)) if percent > 0.0 && percent <= 100.0 => {
                Ok(Self::Percent(percent))
            }
            _ => Err(format!(
                "{text:?} is not a number of nodes: write one such as 2, or a share such as 10%"
            )),
        }
    }
}

/// A plugin's stable digest, if it has one, and its candidate's.
pub struct Switch<'a> {
    pub name: &'a Name,
    pub from: Option<Digest>,
    pub to: Digest,
}

impl CanaryOptions {
    pub fn is_asked(&self) -> bool {
        self.canary.is_some()
    }

    /// Chooses the canaries and offers them these versions. The roll-out's deadline is `patience`
    /// later than the soak alone would end, which is the time that they have to build.
    pub async fn begin(
        &self,
        consul: &Consul,
        publications: &[Publication],
        together: bool,
        patience: Duration,
    ) -> Result<Rollout> {
        let stored = consul.stored(SourceLimits::NONE).await?;
        let mut switches = Vec::new();
        for Publication { name, snapshot, .. } in publications {
            stored.refuse_if_on_trial(name)?;
            switches.push(Switch {
                name,
                from: stored.plugins.get(name).and_then(Deployed::digest),
                to: snapshot.digest(),
            });
        }
        let (reports, _) = consul.nodes(None).await?;
        let soak_secs = self.soak.0.as_secs_f64().ceil() as u64;
        let plan = Plan {
            id: fastrand::u32(..),
            canaries: self.choose(&reports, &switches)?,
            vanished: None,
            soak_secs,
            min_calls: self.min_calls,
            max_error_rate: self.max_error_rate.0,
            chosen_at: 0,
            lasts_secs: soak_secs + patience.as_secs().max(1),
        };
        let by = change::publisher();
        let rollout = consul
            .begin_rollout(publications, &plan, together, &by)
            .await?;
        let canaries = Vec::from_iter(plan.canaries.iter().map(|id| id.node.as_str()));
        for (name, candidate) in &rollout.candidates {
            let (version, digest) = (candidate.release.version, candidate.release.digest.short());
            let canaries = brief::list(&canaries, "node");
            note!("{name}: trying version {version} ({digest}) on {canaries} for {soak_secs} s");
        }
        let first = &publications[0].name;
        note!("if this is interrupted, run `replug promote {first}` or `replug abort {first}`");
        Ok(rollout)
    }

    fn choose(&self, reports: &[NodeReport], switches: &[Switch]) -> Result<Vec<NodeId>> {
        if reports.is_empty() {
            bail!("nothing was pushed, because {NO_NODE}");
        }
        let mut able = able_nodes(reports, switches);
        let count = match self.canary {
            Some(HowMany::Nodes(count)) => count,
            Some(HowMany::Percent(percent)) => {
                (able.len() as f64 * percent / 100.0).ceil() as usize
            }
            None => 0,
        };
        if count > reports.len() {
            let live = brief::count(reports.len(), "live node");
            bail!("nothing was pushed: ask for fewer canaries, as the fleet has {live}");
        }
        if able.is_empty() || count > able.len() {
            bail!(
                "nothing was pushed, because only {} of the {} can be canaries: ask for fewer, or \
                 upgrade more. A node cannot if it runs an older replug, cannot read Consul, or does \
                 not take the plugin from it",
                able.len(),
                brief::count(reports.len(), "live node")
            );
        }
        able.truncate(count);
        Ok(able)
    }
}

/// The nodes that can be canaries, in a random order, but those first that are well.
pub fn able_nodes(reports: &[NodeReport], switches: &[Switch]) -> Vec<NodeId> {
    let mut able = Vec::new();
    for report in reports {
        let state =
            |switch: &Switch| PluginState::compare(report, switch.name, switch.from, 0).state;
        let can_switch = |switch: &Switch| {
            let plugin = find_plugin(report, switch.name);
            let is_shadowed = plugin.is_some_and(|plugin| plugin.source.is_some());
            let has_it = switch.from != Some(switch.to) && serves(report, switch.name, switch.to);
            state(switch) != SyncState::Drift && !is_shadowed && !has_it
        };
        if report.rollout_format >= ROLLOUT_FORMAT
            && report.error.is_none()
            && switches.iter().all(can_switch)
        {
            let is_unwell = switches
                .iter()
                .any(|switch| state(switch) != SyncState::Current);
            able.push((is_unwell, fastrand::u64(..), report.id()));
        }
    }
    able.sort();
    able.into_iter().map(|(_, _, id)| id).collect()
}

/// Whether any node would run other code than it does now. If not, a canary has nothing to show.
pub async fn needs_trial(consul: &Consul, publication: &Publication) -> Result<bool> {
    let Publication { name, snapshot, .. } = publication;
    let (mut deployed, _) = consul.deployed(SourceLimits::NONE).await?;
    // The digest leaves out the versions of dependencies, and the revision does not.
    let stable = match deployed.remove(name) {
        Some(Deployed::Pushed(release)) if release.digest == snapshot.digest() => {
            consul.fetch(name, &release, SourceLimits::NONE).await.ok()
        }
        Some(Deployed::Plain(Ok(plain))) if plain.digest() == snapshot.digest() => Some(plain),
        // The nodes may all have taken back the stable version, and this is the one before it.
        _ => {
            let (reports, _) = consul.nodes(None).await?;
            let has_it = |report| serves(report, name, snapshot.digest());
            return Ok(reports.is_empty() || !reports.iter().all(has_it));
        }
    };
    Ok(stable.is_none_or(|stable| stable.revision() != snapshot.revision()))
}

fn serves(report: &NodeReport, name: &Name, digest: Digest) -> bool {
    find_plugin(report, name).is_some_and(|plugin| plugin.serving == Some(digest))
}
