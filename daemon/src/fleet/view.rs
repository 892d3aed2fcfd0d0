//! Compares what each node reports with what Consul holds.

use super::exceptions::{self, Exception};
use super::rollouts::RolloutState;
use replug_core::{Consul, ConsulError, Digest, Name};
use replug_watcher::SourceLimits;
use replug_watcher::consul::{Deployed, NodeReport, PluginReport, ReportedStatus, Stage, Stored};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

/// What Consul holds, and what each node makes of it.
#[derive(Serialize)]
pub struct Fleet {
    /// The digest that each plugin should have, or null where Consul's copy is unreadable.
    pub plugins: BTreeMap<Name, Option<Digest>>,
    pub nodes: Vec<Node>,
    /// All in `nodes` that is not current, the worst first.
    pub exceptions: Vec<Exception>,
    pub rollouts: Vec<RolloutState>,
}

#[derive(Serialize)]
pub struct Node {
    /// Its name, followed by its instance if another node has the same name.
    pub node: String,
    #[serde(skip)]
    given_name: String,
    pub error: Option<String>,
    pub plugins: BTreeMap<Name, PluginState>,
}

/// One plugin on one node.
#[derive(Serialize)]
pub struct PluginState {
    pub state: SyncState,
    pub serving: Option<Digest>,
    /// As the node words it. `None` if nothing serves, or the node is too old to say.
    pub health: Option<String>,
    pub error: Option<String>,
    /// How a build that is current may still differ from that of other nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<&'static str>,
    /// The digest that this node is to serve in the place of the stable one, as a canary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub candidate: Option<Digest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum SyncState {
    /// It serves what Consul holds, and that is well.
    Current,
    /// It has not seen that yet, or is building it.
    Pending,
    /// It cannot or may not run that, or what it runs is not well.
    Failed,
    /// It serves something else, and will go on doing so.
    Drift,
}

/// The one word that a person is shown for a plugin's state and health. The worst comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Mark {
    /// It cannot answer calls
    Down,
    /// It answers, but is not well
    Failing,
    /// The node cannot run the version in Consul
    Failed,
    /// The node will go on serving something else
    Drift,
    /// The node is still catching up
    Pending,
    /// The node cannot read Consul, or its build may differ from that of other nodes
    Warning,
    /// It serves the version in Consul
    Current,
}

impl Mark {
    /// In capitals if it needs attention.
    pub fn word(self) -> &'static str {
        match self {
            Self::Down => "DOWN",
            Self::Failing => "FAILING",
            Self::Failed => "FAILED",
            Self::Drift => "DRIFT",
            Self::Pending => "PENDING",
            Self::Warning => "WARNING",
            Self::Current => "current",
        }
    }
}

impl Fleet {
    pub fn new(
        plugins: BTreeMap<Name, Option<Digest>>,
        nodes: Vec<Node>,
        rollouts: Vec<RolloutState>,
    ) -> Self {
        Self {
            exceptions: exceptions::all(&nodes),
            plugins,
            nodes,
            rollouts,
        }
    }

    pub async fn read(consul: &Consul) -> Result<Self, ConsulError> {
        let stored = consul.stored(SourceLimits::NONE).await?;
        let (reports, _) = consul.nodes(None).await?;
        let plugins = stored
            .plugins
            .iter()
            .map(|(name, plugin)| (name.clone(), plugin.digest()));
        let named = unique_names(&reports).into_iter().zip(&reports);
        let nodes =
            named.map(|(name, report)| Node::new(name, report, compare_all(report, &stored)));
        let rollouts = stored.rollouts.values().flatten();
        let rollouts = rollouts.map(|rollout| RolloutState::new(rollout, &reports));
        Ok(Self::new(
            plugins.collect(),
            nodes.collect(),
            rollouts.collect(),
        ))
    }
}

impl Node {
    pub fn new(name: String, report: &NodeReport, plugins: BTreeMap<Name, PluginState>) -> Self {
        Self {
            node: name,
            given_name: report.node.clone(),
            error: report.error.clone(),
            plugins,
        }
    }

    /// Its name as `--node` gave it, which other nodes may share.
    pub fn given_name(&self) -> &str {
        &self.given_name
    }

    /// The worst mark of the node and its plugins.
    pub fn mark(&self) -> Mark {
        let own = match self.error {
            Some(_) => Mark::Warning,
            None => Mark::Current,
        };
        self.plugins
            .values()
            .map(PluginState::mark)
            .fold(own, Mark::min)
    }
}

/// The state on one node of each deployed plugin, and of any that it still has from the prefix.
fn compare_all(report: &NodeReport, stored: &Stored) -> BTreeMap<Name, PluginState> {
    let (deployed, index) = (&stored.plugins, stored.index);
    let mut candidates = BTreeMap::new();
    for rollout in stored.rollouts.values().flatten() {
        if rollout.stage() == Stage::Running && rollout.plan.canaries.contains(&report.id()) {
            candidates.extend(&rollout.candidates);
        }
    }
    let mut names = BTreeSet::from_iter(deployed.keys().chain(candidates.keys().copied()));
    for (name, plugin) in &report.plugins {
        if plugin.source.is_none() && plugin.place.is_none() {
            names.insert(name);
        }
    }
    let mut states = BTreeMap::new();
    for name in names {
        let candidate = candidates
            .get(name)
            .map(|candidate| candidate.release.digest);
        let wanted = candidate.or(deployed.get(name).and_then(Deployed::digest));
        // A node that is behind on other plugins may still serve this one as it should, so the
        // index counts only if it does not.
        let mut plugin = PluginState::compare(report, name, wanted, 0);
        if plugin.state != SyncState::Current {
            plugin = PluginState::compare(report, name, wanted, index);
        }
        let has_project = deployed.get(name).is_some_and(Deployed::has_project);
        if has_project && report.project_format == 0 && plugin.state == SyncState::Current {
            plugin.note = Some("it is built without its project: upgrade this node");
        }
        states.insert(
            name.clone(),
            PluginState {
                candidate,
                ..plugin
            },
        );
    }
    states
}

/// Each node's name, followed by its instance if another node has the same name.
pub fn unique_names(reports: &[NodeReport]) -> Vec<String> {
    let mut counts = BTreeMap::new();
    for report in reports {
        *counts.entry(&report.node).or_insert(0) += 1;
    }
    let name = |report: &NodeReport| match counts[&report.node] {
        1 => report.node.clone(),
        _ => format!("{} ({})", report.node, report.instance),
    };
    reports.iter().map(name).collect()
}

impl PluginState {
    /// A failure that no report describes.
    pub fn failed(reason: &str) -> Self {
        Self {
            state: SyncState::Failed,
            serving: None,
            health: None,
            error: Some(reason.into()),
            note: None,
            candidate: None,
        }
    }

    /// Ill health comes before the state, as it is what callers notice.
    pub fn mark(&self) -> Mark {
        match (self.health.as_deref().unwrap_or("ok"), self.state) {
            ("ok", SyncState::Current) if self.note.is_some() => Mark::Warning,
            ("ok", SyncState::Current) => Mark::Current,
            ("ok", SyncState::Pending) => Mark::Pending,
            ("ok", SyncState::Failed) => Mark::Failed,
            ("ok", SyncState::Drift) => Mark::Drift,
            ("down", _) => Mark::Down,
            _ => Mark::Failing,
        }
    }

    /// Compares a node's report with the change that Consul stored at `index`. That change asks
    /// for the digest `wanted`, or with `None`, for the plugin's removal.
    pub fn compare(report: &NodeReport, name: &Name, wanted: Option<Digest>, index: u64) -> Self {
        let plugin = find_plugin(report, name);
        let (state, error) = match plugin {
            None if wanted.is_none() => (SyncState::Current, None),
            _ if report.index < index => (SyncState::Pending, report.error.clone()),
            None => (
                SyncState::Drift,
                Some("the node does not load this plugin".into()),
            ),
            Some(plugin) => sync_state(plugin, wanted),
        };
        let is_partial =
            state == SyncState::Current && plugin.is_some_and(|plugin| plugin.stands_for.is_some());
        Self {
            state,
            serving: plugin.and_then(|plugin| plugin.serving),
            health: plugin.and_then(|plugin| plugin.health.clone()),
            error,
            note: is_partial.then_some("it is built without its project: sign or pin it again"),
            candidate: None,
        }
    }
}

/// The plugin that has this name in its source. A node's manifest may serve it under another.
pub fn find_plugin<'a>(report: &'a NodeReport, name: &Name) -> Option<&'a PluginReport> {
    match report.plugins.get(name) {
        Some(plugin) if plugin.place.is_none() => Some(plugin),
        _ => report
            .plugins
            .values()
            .find(|plugin| plugin.place.as_deref() == Some(name)),
    }
}

/// The state of a plugin on a node that has seen the change, with the reason if it is a problem.
fn sync_state(plugin: &PluginReport, wanted: Option<Digest>) -> (SyncState, Option<String>) {
    match plugin.status {
        ReportedStatus::Building => return (SyncState::Pending, None),
        ReportedStatus::Skipped if wanted.is_none() && plugin.serving.is_none() => {
            return (SyncState::Current, None);
        }
        _ => {}
    }
    let is_from_prefix = plugin.source.is_none();
    if is_from_prefix && plugin.error.is_some() {
        return (SyncState::Failed, plugin.error.clone());
    }
    let serves_part_of_wanted =
        wanted.is_some() && plugin.stands_for == wanted && plugin.error.is_none();
    let is_removed_from_prefix = wanted.is_none() && !is_from_prefix;
    if plugin.serving == wanted || serves_part_of_wanted || is_removed_from_prefix {
        return (SyncState::Current, None);
    }
    let reason = match &plugin.source {
        Some(other) => format!("it is shadowed by the one in {other}"),
        None => "it serves another version".into(),
    };
    (SyncState::Drift, Some(reason))
}
