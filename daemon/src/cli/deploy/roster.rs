//! The nodes that `--wait` counts, and which of them have stopped reporting.

use crate::fleet::view::unique_names;
use replug_watcher::consul::NodeReport;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// How long a node's report may be gone before the node has vanished. It covers a restart, and
/// the longest back-off of a node that has lost its session.
pub const RESTART_GRACE: Duration = Duration::from_secs(20);

/// The nodes that were live just before a change.
pub struct Roster(pub Vec<Member>);

pub struct Member {
    /// The name to show, which no other member has.
    pub name: String,
    /// Its latest report.
    pub report: NodeReport,
    /// When its report was first found gone, unless it is there.
    missing_since: Option<Instant>,
}

impl Roster {
    pub fn new(reports: Vec<NodeReport>) -> Self {
        let named = unique_names(&reports).into_iter().zip(reports);
        let members = named.map(|(name, report)| Member {
            name,
            report,
            missing_since: None,
        });
        Self(members.collect())
    }

    /// Gives each member its report. Those of nodes that have joined since are dropped.
    pub fn update(&mut self, reports: Vec<NodeReport>) {
        let mut by_name = BTreeMap::<String, Vec<NodeReport>>::new();
        for report in reports {
            by_name.entry(report.node.clone()).or_default().push(report);
        }
        let mut unmatched = Vec::new();
        for member in &mut self.0 {
            let namesakes = by_name.entry(member.report.node.clone()).or_default();
            let is_own = |report: &NodeReport| report.instance == member.report.instance;
            match namesakes.iter().position(is_own) {
                Some(position) => member.found(namesakes.swap_remove(position)),
                None => unmatched.push(member),
            }
        }
        // A node that restarts in a new container keeps its name, but not its instance.
        for member in unmatched {
            match by_name.get_mut(&member.report.node).and_then(Vec::pop) {
                Some(report) => member.found(report),
                None if member.is_missing() => {}
                None => member.missing_since = Some(Instant::now()),
            }
        }
    }

    /// Starts each missing member's grace period again. While Consul is down, none can come back.
    pub fn renew_grace(&mut self) {
        for member in self.0.iter_mut().filter(|member| member.is_missing()) {
            member.missing_since = Some(Instant::now());
        }
    }

    /// How long until the next grace period ends.
    pub fn grace_left(&self) -> Option<Duration> {
        self.0.iter().filter_map(Member::grace_left).min()
    }
}

impl Member {
    pub fn is_missing(&self) -> bool {
        self.missing_since.is_some()
    }

    /// How much longer it may take to come back. `None` if it is there, or has vanished.
    pub fn grace_left(&self) -> Option<Duration> {
        RESTART_GRACE.checked_sub(self.missing_since?.elapsed())
    }

    fn found(&mut self, report: NodeReport) {
        self.report = report;
        self.missing_since = None;
    }
}
