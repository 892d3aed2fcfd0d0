//! Judges the nodes' reports against what Consul holds.

use replug_core::{Consul, ConsulError, Digest, Name};
use replug_watcher::SourceLimits;
use replug_watcher::consul::{Deployed, NodeReport, PluginReport, ReportedStatus};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

/// Nodes against plugins.
#[derive(Serialize)]
pub struct Fleet {
    /// The digest that each plugin should have, or null where Consul's copy is unreadable.
    pub plugins: BTreeMap<Name, Option<Digest>>,
    pub nodes: Vec<Node>,
}

#[derive(Serialize)]
pub struct Node {
    pub node: String,
    pub error: Option<String>,
    pub plugins: BTreeMap<Name, Cell>,
}

#[derive(Serialize)]
pub struct Cell {
    pub state: State,
    pub serving: Option<Digest>,
    pub error: Option<String>,
    /// How a build that is current may still differ from that of other nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// It serves what Consul holds.
    Current,
    /// It has not seen that yet, or is building it.
    Pending,
    /// It cannot or may not run that.
    Failed,
    /// It serves something else, and will go on doing so.
    Drift,
}

impl Fleet {
    pub async fn read(consul: &Consul) -> Result<Self, ConsulError> {
        let (deployed, index) = consul.deployed(SourceLimits::NONE).await?;
        let plugins = BTreeMap::from_iter(
            deployed
                .iter()
                .map(|(name, now)| (name.clone(), now.digest())),
        );
        let (reports, _) = consul.nodes(None).await?;
        let node = |report: &NodeReport| {
            let left_over = report
                .plugins
                .iter()
                .filter(|(_, plugin)| plugin.source.is_none() && plugin.place.is_none());
            let names = BTreeSet::from_iter(plugins.keys().chain(left_over.map(|(name, _)| name)));
            let cell = |name: &Name| {
                let wanted = plugins.get(name).copied().flatten();
                // A node that is behind on other plugins still serves this one as it should.
                let early = judge(report, name, wanted, 0);
                let mut cell = if early.state == State::Current {
                    early
                } else {
                    judge(report, name, wanted, index)
                };
                let has_project = deployed.get(name).is_some_and(Deployed::has_project);
                if has_project && report.project_format == 0 && cell.state == State::Current {
                    cell.note = Some("it is built without its project: upgrade this node");
                }
                (name.clone(), cell)
            };
            Node {
                node: label(report, &reports),
                error: report.error.clone(),
                plugins: names.into_iter().map(cell).collect(),
            }
        };
        let nodes = reports.iter().map(node).collect();
        Ok(Self { plugins, nodes })
    }
}

/// The node's name, made unique if another has it too.
pub fn label(report: &NodeReport, all: &[NodeReport]) -> String {
    match all.iter().filter(|other| other.node == report.node).count() {
        1 => report.node.clone(),
        _ => format!("{} ({})", report.node, report.instance),
    }
}

/// How a node stands to the change at `index`, which asks for `wanted`, or for the plugin to go.
pub fn judge(report: &NodeReport, name: &Name, wanted: Option<Digest>, index: u64) -> Cell {
    let renamed = || {
        report
            .plugins
            .values()
            .find(|plugin| plugin.place.as_deref() == Some(name))
    };
    let plugin = report
        .plugins
        .get(name)
        .filter(|plugin| plugin.place.is_none())
        .or_else(renamed);
    let serving = plugin.and_then(|plugin| plugin.serving);
    let (state, error) = match plugin {
        None if wanted.is_none() => (State::Current, None),
        _ if report.index < index => (State::Pending, report.error.clone()),
        None => (
            State::Drift,
            Some("the node does not load this plugin".into()),
        ),
        Some(plugin) if plugin.status == ReportedStatus::Building => (State::Pending, None),
        Some(PluginReport { status, .. })
            if *status == ReportedStatus::Skipped && (wanted, serving) == (None, None) =>
        {
            (State::Current, None)
        }
        Some(PluginReport {
            error: Some(error),
            source: None,
            ..
        }) => (State::Failed, Some(error.clone())),
        Some(_) if serving == wanted => (State::Current, None),
        Some(PluginReport {
            stands_for: whole @ Some(_),
            error: None,
            ..
        }) if *whole == wanted => (State::Current, None),
        Some(PluginReport {
            source: Some(_), ..
        }) if wanted.is_none() => (State::Current, None),
        Some(PluginReport {
            source: Some(other),
            ..
        }) => (
            State::Drift,
            Some(format!("it is shadowed by the one in {other}")),
        ),
        Some(_) => (State::Drift, Some("it serves another version".into())),
    };
    let is_partial = state == State::Current && plugin.is_some_and(|one| one.stands_for.is_some());
    let note = is_partial.then_some("it is built without its project: sign or pin it again");
    Cell {
        state,
        serving,
        error,
        note,
    }
}
