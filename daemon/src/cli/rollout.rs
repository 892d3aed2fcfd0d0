//! Watching a fleet: `replug fleet`, and `--wait` after a change.

use super::deploy::Target;
use super::inspect::short;
use super::output::{self, gist};
use crate::config::units::Time;
use crate::fleet::view::{Cell, Fleet, Node, State, judge, label};
use anyhow::{Result, bail};
use replug_core::{Consul, ConsulError, Digest, Name};
use replug_watcher::consul::NodeReport;
use std::time::{Duration, Instant};

const NO_NODE: &str =
    "no live node reports on this prefix: start `replug run --consul` with a token that may report";
/// Between two readings of the reports, which a large fleet changes all the time.
const PAUSE: Duration = Duration::from_millis(100);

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
    pub index: u64,
}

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
                    if rollout.count(State::Pending) == 0 || Instant::now() >= deadline {
                        return Ok(Some(rollout));
                    }
                    after = Some(index);
                    rollout.progress()
                }
                Err(outage @ ConsulError::Down(_)) if !left.is_zero() => {
                    tokio::time::sleep(PAUSE * 10).await;
                    outage.to_string()
                }
                Err(error) => bail!("the change is made, but cannot be followed: {error}"),
            };
            if progress != shown {
                eprintln!("{}", replug_watcher::text::one_line(&progress));
                shown = progress;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

impl Rollout {
    fn new(reports: &[NodeReport], goals: &[Goal]) -> Self {
        let node = |report: &NodeReport| {
            let cell = |goal: &Goal| {
                (
                    goal.name.clone(),
                    judge(report, &goal.name, goal.digest, goal.index),
                )
            };
            Node {
                node: label(report, reports),
                error: report.error.clone(),
                plugins: goals.iter().map(cell).collect(),
            }
        };
        Self {
            nodes: reports.iter().map(node).collect(),
        }
    }

    fn with(&self, state: State) -> impl Iterator<Item = &Node> {
        self.nodes
            .iter()
            .filter(move |node| node.plugins.values().any(|cell| cell.state == state))
    }

    fn count(&self, state: State) -> usize {
        self.with(state).count()
    }

    fn done(&self) -> usize {
        let is_done = |node: &&Node| {
            node.plugins
                .values()
                .all(|cell| cell.state == State::Current)
        };
        self.nodes.iter().filter(is_done).count()
    }

    fn progress(&self) -> String {
        let names = Vec::from_iter(
            self.with(State::Pending)
                .take(5)
                .map(|node| node.node.as_str()),
        )
        .join(", ");
        let more = if self.count(State::Pending) > 5 {
            " and more"
        } else {
            ""
        };
        format!(
            "{} of {} nodes are done; waiting for {names}{more}",
            self.done(),
            self.nodes.len()
        )
    }

    pub fn verdict(&self) -> Result<()> {
        let (done, all) = (self.done(), self.nodes.len());
        if all == 0 {
            bail!("the change is stored, but {NO_NODE}");
        }
        for node in &self.nodes {
            for (name, note) in node
                .plugins
                .iter()
                .filter_map(|(name, cell)| Some((name, cell.note?)))
            {
                eprintln!(
                    "warning: {}: {name}: {note}",
                    replug_watcher::text::one_line(&node.node)
                );
            }
        }
        if done == all {
            eprintln!("{done} of {all} nodes are done");
            return Ok(());
        }
        let problems = self.nodes.iter().flat_map(|node| {
            let behind = node
                .plugins
                .iter()
                .filter(|(_, cell)| cell.state != State::Current);
            behind.map(|(name, cell)| {
                let error = cell
                    .error
                    .as_deref()
                    .unwrap_or("it was not done in time")
                    .replace('\n', "\n    ");
                format!(
                    "\n  {}: {name} (serving {}): {error}",
                    node.node,
                    short(cell.serving)
                )
            })
        });
        bail!(
            "{} of {all} nodes did not follow; the change stands, and `replug history` shows what to roll back to{}",
            all - done,
            String::from_iter(problems)
        )
    }
}

#[derive(clap::Args)]
pub struct ShowFleet {
    #[command(flatten)]
    target: Target,
}

impl ShowFleet {
    pub async fn run(self) -> Result<()> {
        let fleet = Fleet::read(&self.target.connect()?).await?;
        if self.target.json {
            return output::json(&fleet);
        }
        let of_nodes = fleet.nodes.iter().flat_map(|node| node.plugins.keys());
        let names = std::collections::BTreeSet::from_iter(fleet.plugins.keys().chain(of_nodes));
        let row = |first: &str, cell: &dyn Fn(&Name) -> String| {
            Vec::from_iter(
                [first.to_owned()]
                    .into_iter()
                    .chain(names.iter().map(|name| cell(name))),
            )
        };
        let mut rows = vec![
            row("NODE", &|name| name.to_string()),
            row("(in Consul)", &|name| {
                short(fleet.plugins.get(name).copied().flatten())
            }),
        ];
        let show = |cell: &Cell| match cell.state {
            State::Current => short(cell.serving),
            state => format!(
                "{} {}",
                short(cell.serving),
                format!("{state:?}").to_uppercase()
            ),
        };
        rows.extend(fleet.nodes.iter().map(|node| {
            row(&node.node, &|name| {
                node.plugins.get(name).map_or("-".into(), show)
            })
        }));
        output::table(&rows)?;
        for node in &fleet.nodes {
            let cells = node
                .plugins
                .iter()
                .filter(|(_, cell)| cell.state != State::Pending);
            let errors = cells.filter_map(|(name, cell)| {
                Some(format!(
                    "{name}: {}",
                    gist(cell.error.as_deref().or(cell.note)?)
                ))
            });
            node.error
                .clone()
                .into_iter()
                .chain(errors)
                .try_for_each(|error| output::line(format!("{}: {error}", node.node)))?;
        }
        if fleet.nodes.is_empty() {
            eprintln!("{NO_NODE}");
        }
        Ok(())
    }
}
