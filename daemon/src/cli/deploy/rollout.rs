//! `--wait`: follows the nodes' reports after a change, until each has applied it or failed.

use super::NO_NODE;
use crate::cli::output::note;
use crate::cli::output::short_digest;
use crate::config::units::Time;
use crate::fleet::view::{Node, PluginState, SyncState, unique_name};
use anyhow::{Result, bail};
use replug_core::{Consul, ConsulError, Digest, Name};
use replug_watcher::consul::NodeReport;
use replug_watcher::text::one_line;
use std::time::{Duration, Instant};

/// The least time between two reads of the reports, which a large fleet changes constantly.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The extra wait after Consul could not be reached.
const OUTAGE_BACKOFF: Duration = Duration::from_secs(1);
/// How many nodes a line of progress names.
const MAX_NAMED_NODES: usize = 5;

#[derive(clap::Args)]
pub struct WaitOptions {
    /// Wait until every live node has followed, and fail if one does not
    #[arg(long)]
    wait: bool,
    /// How long to wait
    #[arg(long, value_name = "TIME", default_value = "15m", requires = "wait")]
    timeout: Time,
}

/// What a change asks of the nodes: a digest, or for the plugin to go.
pub struct Goal {
    pub name: Name,
    pub digest: Option<Digest>,
    /// The Consul index at which the change was stored.
    pub index: u64,
}

/// How far each node has got with some goals.
pub struct Rollout {
    pub nodes: Vec<Node>,
}

impl WaitOptions {
    /// Follows the reports until no node is pending, or the time is up.
    pub async fn follow(&self, consul: &Consul, goals: &[Goal]) -> Result<Option<Rollout>> {
        if !self.wait {
            return Ok(None);
        }
        let deadline = Instant::now() + self.timeout.0;
        let (mut after, mut shown) = (None, String::new());
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let wait = left.clamp(Duration::from_secs(1), Duration::from_secs(30));
            let progress = match consul.nodes(after.take().map(|index| (index, wait))).await {
                Ok((reports, index)) => {
                    let rollout = Rollout::new(&reports, goals);
                    if rollout.pending().is_empty() || Instant::now() >= deadline {
                        return Ok(Some(rollout));
                    }
                    after = Some(index);
                    rollout.progress()
                }
                Err(outage @ ConsulError::Down(_)) if !left.is_zero() => {
                    tokio::time::sleep(OUTAGE_BACKOFF).await;
                    outage.to_string()
                }
                Err(error) => bail!("the change is made, but cannot be followed: {error}"),
            };
            if progress != shown {
                note!("{}", one_line(&progress));
                shown = progress;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

impl Rollout {
    fn new(reports: &[NodeReport], goals: &[Goal]) -> Self {
        let node = |report: &NodeReport| {
            let plugin = |goal: &Goal| {
                let state = PluginState::compare(report, &goal.name, goal.digest, goal.index);
                (goal.name.clone(), state)
            };
            Node {
                node: unique_name(report, reports),
                error: report.error.clone(),
                plugins: goals.iter().map(plugin).collect(),
            }
        };
        Self {
            nodes: reports.iter().map(node).collect(),
        }
    }

    /// The names of the nodes that are still working on a goal.
    fn pending(&self) -> Vec<&str> {
        let is_pending = |plugin: &PluginState| plugin.state == SyncState::Pending;
        self.nodes
            .iter()
            .filter(|node| node.plugins.values().any(is_pending))
            .map(|node| node.node.as_str())
            .collect()
    }

    fn count_done(&self) -> usize {
        let is_current = |plugin: &PluginState| plugin.state == SyncState::Current;
        self.nodes
            .iter()
            .filter(|node| node.plugins.values().all(is_current))
            .count()
    }

    fn progress(&self) -> String {
        let pending = self.pending();
        let mut names = pending[..pending.len().min(MAX_NAMED_NODES)].join(", ");
        if pending.len() > MAX_NAMED_NODES {
            names += " and more";
        }
        let (done, all) = (self.count_done(), self.nodes.len());
        format!("{done} of {all} nodes are done; waiting for {names}")
    }

    /// Prints the outcome. It is an error unless there are nodes and all of them are done.
    pub fn report(&self) -> Result<()> {
        let (done, all) = (self.count_done(), self.nodes.len());
        if all == 0 {
            bail!("the change is stored, but {NO_NODE}");
        }
        let mut problems = String::new();
        for Node { node, plugins, .. } in &self.nodes {
            for (name, plugin) in plugins {
                if let Some(note) = plugin.note {
                    note!("warning: {}: {name}: {note}", one_line(node));
                }
                if plugin.state != SyncState::Current {
                    let error = plugin.error.as_deref().unwrap_or("it was not done in time");
                    let error = error.replace('\n', "\n    ");
                    let serving = short_digest(plugin.serving);
                    problems += &format!("\n  {node}: {name} (serving {serving}): {error}");
                }
            }
        }
        if done < all {
            bail!(
                "{} of {all} nodes did not follow; the change stands, and `replug history` shows what to roll back to{problems}",
                all - done
            );
        }
        note!("{done} of {all} nodes are done");
        Ok(())
    }
}
