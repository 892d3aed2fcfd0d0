//! A node's place in a fleet: reporting what it serves, and judging the reports of all.

use super::options::RunOptions;
use crate::{Consul, ConsulError, Digest, Name, Replug, Source};
use replug_watcher::SourceLimits;
use replug_watcher::consul::{NodeReport, PluginReport, Reporter};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;
use tokio::sync::watch;

const NODE_TTL: Duration = Duration::from_secs(20);

pub fn connect(prefix: &str, datacenter: Option<&str>) -> Result<Consul, ConsulError> {
    let named = std::env::var("CONSUL_DATACENTER").ok();
    let datacenter = datacenter.or(named.as_deref()).filter(|name| !name.is_empty());
    Ok(datacenter.into_iter().fold(Consul::from_env(prefix)?, Consul::datacenter))
}

pub fn source(options: &RunOptions) -> Result<Option<Consul>, ConsulError> {
    let Some(prefix) = &options.consul else { return Ok(None) };
    let consul = connect(prefix, options.datacenter.as_deref())?;
    Ok(Some(options.consul_wait.map(Into::into).into_iter().fold(consul, Consul::wait)))
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Keeps this node's report current until it stops.
pub fn report(
    consul: Consul,
    replug: Replug,
    options: &RunOptions,
    data_dir: &Path,
    mut stopping: watch::Receiver<bool>,
) -> impl Future<Output = ()> + use<> {
    let data_dir = std::path::absolute(data_dir).unwrap_or_default();
    let identity = NodeReport {
        node: options.node.clone().unwrap_or_else(host_name),
        instance: Digest::of(format!("{} {}", host_name(), data_dir.display())).short(),
        ..NodeReport::default()
    };
    let (reports, latest) = watch::channel(identity.clone());
    let source = consul.id();
    let reporter = Reporter::new(consul, options.node_ttl.map_or(NODE_TTL, Into::into));
    let describe = async move {
        let mut changes = replug.board.changes();
        loop {
            let report = describe(&replug, &source, identity.clone());
            reports.send_if_modified(|old| std::mem::replace(old, report.clone()) != report);
            tokio::select! {
                _ = changes.changed() => {}
                _ = stopping.changed() => return,
            }
        }
    };
    async move { tokio::join!(describe, reporter.run(latest)).0 }
}

fn describe(replug: &Replug, source: &str, mut report: NodeReport) -> NodeReport {
    // The position first: the plugins are then at least that far on.
    if let Some(health) = replug.board.sources().into_iter().find(|health| health.id == source) {
        (report.index, report.error) = (health.position.unwrap_or(0), health.error);
    }
    for plugin in replug.plugins() {
        let info = plugin.info();
        let entry = PluginReport {
            status: info.status.to_string(),
            serving: info.serving,
            error: info.error.clone(),
            source: Some(info.source.clone()).filter(|own| !own.is_empty() && own != source),
            place: plugin.place.as_deref().filter(|place| **place != *info.name).map(String::from),
        };
        report.plugins.insert(info.name.clone(), entry);
    }
    report
}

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
        let plugins =
            BTreeMap::from_iter(deployed.into_iter().map(|(name, now)| (name, now.digest())));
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
                let cell = if early.state == State::Current {
                    early
                } else {
                    judge(report, name, wanted, index)
                };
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
    let is_it =
        |(own, plugin): &(&Name, &PluginReport)| plugin.place.as_deref().unwrap_or(own) == &**name;
    let plugin = report.plugins.iter().find(is_it).map(|(_, plugin)| plugin);
    let serving = plugin.and_then(|plugin| plugin.serving);
    let (state, error) = match plugin {
        None if wanted.is_none() => (State::Current, None),
        _ if report.index < index => (State::Pending, report.error.clone()),
        None => (State::Drift, Some("the node does not load this plugin".into())),
        Some(plugin) if plugin.status == "building" => (State::Pending, None),
        Some(PluginReport { status, .. })
            if status == "skipped" && (wanted, serving) == (None, None) =>
        {
            (State::Current, None)
        }
        Some(PluginReport { error: Some(error), source: None, .. }) => {
            (State::Failed, Some(error.clone()))
        }
        Some(_) if serving == wanted => (State::Current, None),
        Some(PluginReport { source: Some(_), .. }) if wanted.is_none() => (State::Current, None),
        Some(PluginReport { source: Some(other), .. }) => {
            (State::Drift, Some(format!("it is shadowed by the one in {other}")))
        }
        Some(_) => (State::Drift, Some("it serves another version".into())),
    };
    Cell { state, serving, error }
}
