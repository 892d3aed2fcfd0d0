//! Connects a daemon to Consul, and reports there what it serves.

use crate::config::options::RunOptions;
use replug_core::{Consul, ConsulError, Digest, PluginInfo, Replug, Source, Status};
use replug_watcher::consul::{
    NodeId, NodeReport, PluginReport, ROLLOUT_FORMAT, ReportedStatus, Reporter,
};
use std::path::Path;
use std::time::Duration;
use tokio::sync::watch;

const NODE_TTL: Duration = Duration::from_secs(20);
/// How often a canary reports its evidence, which changes with every call.
const EVIDENCE_INTERVAL: Duration = Duration::from_secs(1);

pub fn connect(prefix: &str, datacenter: Option<&str>) -> Result<Consul, ConsulError> {
    let named = std::env::var("CONSUL_DATACENTER").ok();
    let datacenter = datacenter
        .or(named.as_deref())
        .filter(|name| !name.is_empty());
    let mut consul = Consul::from_env(prefix)?;
    if let Some(datacenter) = datacenter {
        consul = consul.datacenter(datacenter);
    }
    Ok(consul)
}

pub fn source(options: &RunOptions) -> Result<Option<Consul>, ConsulError> {
    let Some(prefix) = &options.consul else {
        return Ok(None);
    };
    let mut consul = connect(prefix, options.datacenter.as_deref())?;
    if let Some(wait) = options.consul_wait {
        consul = consul.wait(wait.into());
    }
    Ok(Some(consul))
}

pub fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

/// It stays the same when the node restarts.
pub fn id(options: &RunOptions, data_dir: &Path) -> NodeId {
    let data_dir = std::path::absolute(data_dir).unwrap_or_default();
    NodeId {
        node: options.node.clone().unwrap_or_else(host_name),
        instance: Digest::of(format!("{} {}", host_name(), data_dir.display())).short(),
    }
}

/// Keeps this node's report current until it stops.
pub fn report(
    consul: Consul,
    replug: Replug,
    options: &RunOptions,
    NodeId { node, instance }: NodeId,
    mut stopping: watch::Receiver<bool>,
) -> impl Future<Output = ()> + use<> {
    let identity = NodeReport {
        node,
        instance,
        rollout_format: ROLLOUT_FORMAT,
        project_format: replug_watcher::project::FORMAT,
        ..NodeReport::default()
    };
    let (reports, latest) = watch::channel(identity.clone());
    let source = consul.id();
    let reporter = Reporter::new(consul, options.node_ttl.map_or(NODE_TTL, Into::into));
    let describe = async move {
        let mut changes = replug.changes();
        loop {
            let report = describe(&replug, &source, identity.clone());
            reports.send_if_modified(|old| std::mem::replace(old, report.clone()) != report);
            let is_canary = report
                .plugins
                .values()
                .any(|plugin| plugin.evidence.is_some());
            tokio::select! {
                () = tokio::time::sleep(EVIDENCE_INTERVAL), if is_canary => {}
                () = changes.changed() => {}
                _ = stopping.changed() => return,
            }
        }
    };
    async move { tokio::join!(describe, reporter.run(latest)).0 }
}

fn describe(replug: &Replug, source: &str, mut report: NodeReport) -> NodeReport {
    // The index is read before the plugins, so that the report never claims more than they show.
    if let Some(health) = replug
        .health()
        .sources
        .into_iter()
        .find(|health| health.id == source)
    {
        (report.index, report.error) = (health.position.unwrap_or(0), health.error);
    }
    for plugin in replug.plugins() {
        let info = plugin.info();
        let entry = PluginReport {
            status: reported_status(info.status),
            serving: info.serving,
            stands_for: plugin.stands_for(),
            health: info.health.map(|health| health.to_string()),
            error: info.error.clone().or_else(|| ill_health(info)),
            source: Some(info.source.clone()).filter(|own| !own.is_empty() && own != source),
            place: plugin
                .name_in_source()
                .filter(|place| *place != plugin.name())
                .map(String::from),
            evidence: replug_core::tools::evidence(&plugin),
        };
        report.plugins.insert(info.name.clone(), entry);
    }
    report
}

/// Such as `it is down: …`, unless the plugin is well.
pub fn ill_health(plugin: &PluginInfo) -> Option<String> {
    Some(format!(
        "it is {}: {}",
        plugin.health?,
        plugin.health_reason.as_ref()?
    ))
}

fn reported_status(status: Status) -> ReportedStatus {
    match status {
        Status::Building => ReportedStatus::Building,
        Status::Ready => ReportedStatus::Ready,
        Status::Failed => ReportedStatus::Failed,
        Status::Skipped => ReportedStatus::Skipped,
        other => ReportedStatus::Other(other.to_string()),
    }
}
