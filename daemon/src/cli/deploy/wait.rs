//! `--wait`: follows the nodes that were live before a change, until each has applied it, failed
//! or vanished.

use super::roster::{Member, Roster};
use super::{NO_NODE, brief};
use crate::cli::output::{note, short_digest};
use crate::config::units::Time;
use crate::fleet::exceptions::{self, Exception};
use crate::fleet::view::{Node, PluginState, SyncState};
use anyhow::{Result, anyhow, bail};
use replug_core::{Consul, ConsulError, Digest, Name};
use replug_watcher::text::one_line;
use std::time::{Duration, Instant};
use tokio::time::sleep;

/// Consul sends all reports when one changes, and after a push they change constantly. So each
/// read is followed by a pause that grows with the fleet: a second for 1,000 nodes.
const PAUSE_PER_REPORT: Duration = Duration::from_millis(1);
const MIN_PAUSE: Duration = Duration::from_millis(100);
/// The bounds of one blocking query. After a restore of Consul, a query sleeps to its end.
const MIN_QUERY: Duration = Duration::from_secs(1);
const MAX_QUERY: Duration = Duration::from_secs(10);
/// The extra wait after Consul could not be reached.
pub const OUTAGE_BACKOFF: Duration = Duration::from_secs(1);
/// The least time between two lines of progress.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

const VANISHED: &str = "the node vanished: it stopped reporting and did not come back. The change \
                        may have killed it, so see its log";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("waiting").multiple(true))]
pub struct WaitOptions {
    /// Wait until every node that is live now has followed, and fail if one does not
    #[arg(long, group = "waiting")]
    wait: bool,
    /// How long to wait
    #[arg(long, value_name = "TIME", default_value = "15m", requires = "waiting")]
    pub timeout: Time,
}

/// What a change asks of the nodes: a digest, or for the plugin to go.
pub struct Goal {
    pub name: Name,
    pub digest: Option<Digest>,
    /// The Consul index at which the change was stored.
    pub index: u64,
}

/// A wait that knows its nodes, for a change that is about to be stored.
pub struct Wait {
    /// An error is kept for later: a rollback must go ahead even if it cannot be followed.
    roster: Result<Roster, ConsulError>,
    timeout: Duration,
    next_read: Instant,
}

/// How far each node has got with some goals.
pub struct Progress {
    pub nodes: Vec<Node>,
    /// The names of those that are still working on a goal, or may yet come back.
    pending: Vec<String>,
}

impl WaitOptions {
    /// Under `--wait`, notes which nodes are live. Call it just before the change is stored: after
    /// that, a node which the change kills may be gone already.
    pub async fn begin(&self, consul: &Consul) -> Option<Wait> {
        if !self.wait {
            return None;
        }
        let mut read = consul.nodes(None).await;
        if let Err(ConsulError::Down(_)) = read {
            sleep(OUTAGE_BACKOFF).await;
            read = consul.nodes(None).await;
        }
        let count = read.as_ref().map_or(0, |(reports, _)| reports.len());
        Some(Wait {
            roster: read.map(|(reports, _)| Roster::new(reports)),
            timeout: self.timeout.0,
            next_read: Instant::now() + pause_after(count),
        })
    }
}

impl Wait {
    /// Follows the reports until no node is pending, or the time is up.
    pub async fn follow(self, consul: &Consul, goals: &[Goal]) -> Result<Progress> {
        let cannot_follow = |error| anyhow!("the change is made, but cannot be followed: {error}");
        let mut roster = self.roster.map_err(cannot_follow)?;
        let deadline = Instant::now() + self.timeout;
        let (mut next_read, mut after) = (self.next_read, None);
        let mut printer = ProgressPrinter::default();
        loop {
            sleep(next_read.saturating_duration_since(Instant::now())).await;
            let left = deadline.saturating_duration_since(Instant::now());
            // The end of a grace period changes no report, so the query must not outlast it.
            let wait = left.min(roster.grace_left().unwrap_or(left));
            let wait = wait.clamp(MIN_QUERY, MAX_QUERY);
            match consul.nodes(after.take().map(|index| (index, wait))).await {
                Ok((reports, index)) => {
                    next_read = Instant::now() + pause_after(reports.len());
                    after = Some(index);
                    roster.update(reports);
                    let progress = Progress::new(&roster, goals);
                    if progress.pending.is_empty() || Instant::now() >= deadline {
                        return Ok(progress);
                    }
                    if !printer.print(progress.line()) {
                        // The reports may now be quiet for long, with this line still unprinted.
                        after = None;
                    }
                }
                Err(outage @ ConsulError::Down(_)) if !left.is_zero() => {
                    next_read = Instant::now() + OUTAGE_BACKOFF;
                    roster.renew_grace();
                    printer.print(outage.to_string());
                }
                Err(error) => return Err(cannot_follow(error)),
            }
        }
    }
}

pub fn pause_after(reports: usize) -> Duration {
    PAUSE_PER_REPORT.mul_f64(reports as f64).max(MIN_PAUSE)
}

/// Prints lines of progress, without repeats and not too often.
#[derive(Default)]
pub struct ProgressPrinter {
    last: Option<(String, Instant)>,
}

impl ProgressPrinter {
    /// False if the line is new, but came too soon to be printed.
    pub fn print(&mut self, line: String) -> bool {
        match &self.last {
            Some((last, _)) if *last == line => true,
            Some((_, when)) if when.elapsed() < PROGRESS_INTERVAL => false,
            _ => {
                note!("{}", one_line(&line));
                self.last = Some((line, Instant::now()));
                true
            }
        }
    }
}

impl Progress {
    fn new(roster: &Roster, goals: &[Goal]) -> Self {
        let (mut nodes, mut pending) = (Vec::new(), Vec::new());
        for member in &roster.0 {
            let node = compare(member, goals);
            let is_pending = |plugin: &PluginState| plugin.state == SyncState::Pending;
            if member.grace_left().is_some() {
                pending.push(format!("{} (not reporting)", member.name));
            } else if node.plugins.values().any(is_pending) {
                pending.push(member.name.clone());
            }
            nodes.push(node);
        }
        Self { nodes, pending }
    }

    fn count_done(&self) -> usize {
        let is_done = |node: &&Node| node.plugins.values().all(is_current);
        self.nodes.iter().filter(is_done).count()
    }

    fn line(&self) -> String {
        let (done, all) = (self.count_done(), self.nodes.len());
        let pending = brief::list(&self.pending, "node");
        format!("{done} of {all} nodes are done; waiting for {pending}")
    }

    /// Prints the outcome. It is an error unless there are nodes and all of them are done.
    pub fn report(&self) -> Result<()> {
        let (done, all) = (self.count_done(), self.nodes.len());
        if all == 0 {
            bail!("the change is stored, but {NO_NODE}");
        }
        for warning in exceptions::of_plugins(&self.nodes, |plugin| plugin.note.is_some()) {
            let reason = warning.reason.as_deref().unwrap_or_default();
            note!("warning: {}: {reason}", brief::subject(&warning));
        }
        if done == all {
            note!("{done} of {all} nodes are done");
            return Ok(());
        }
        let failures = exceptions::of_plugins(&self.nodes, |plugin| !is_current(plugin));
        let (listed, rest) = brief::select(&failures);
        let mut problems = Vec::from_iter(listed.into_iter().map(describe));
        if let Some(rest) = rest {
            problems.push(format!("{rest}: see `replug fleet --all`"));
        }
        bail!(
            "{} of {all} nodes did not follow; the change stands, and `replug history` shows what \
             to roll back to\n  {}",
            all - done,
            problems.join("\n  ")
        )
    }
}

/// A member's state for each goal. One that is missing has failed them all, whatever it last said.
fn compare(member: &Member, goals: &[Goal]) -> Node {
    let state = |goal: &Goal| {
        if member.is_missing() {
            PluginState::failed(VANISHED)
        } else {
            PluginState::compare(&member.report, &goal.name, goal.digest, goal.index)
        }
    };
    let plugins = goals.iter().map(|goal| (goal.name.clone(), state(goal)));
    let mut node = Node::new(member.name.clone(), &member.report, plugins.collect());
    if member.is_missing() {
        node.error = Some(VANISHED.into());
    }
    node
}

fn is_current(plugin: &PluginState) -> bool {
    plugin.state == SyncState::Current
}

fn describe(failure: &Exception) -> String {
    let mut subject = brief::subject(failure);
    if let ([_], [digest]) = (&failure.plugins[..], &failure.serving[..]) {
        subject += &format!(" (serving {})", short_digest(*digest));
    }
    let reason = failure.reason.as_deref();
    let reason = reason.unwrap_or("it was not done in time");
    format!("{subject}: {}", reason.replace('\n', "\n    "))
}
