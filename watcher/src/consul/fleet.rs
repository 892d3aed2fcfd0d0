//! Node reports: each daemon writes what it serves to a key that is deleted when its Consul session
//! ends.

use super::error::Result;
use super::{Consul, release};
use crate::digest::Digest;
use crate::name::Name;
use crate::rollout::Evidence;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

/// Which daemon a report is from.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId {
    /// As in its report.
    pub node: String,
    /// As in its report.
    pub instance: String,
}

/// What one node reports about itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeReport {
    /// Its name.
    pub node: String,
    /// Tells apart daemons with one name, and stays the same when one restarts.
    pub instance: String,
    /// The Consul index of the prefix that `plugins` reflects.
    pub index: u64,
    /// Why it cannot read the prefix.
    pub error: Option<String>,
    /// The newest project record format that it understands, or 0 if it understands none.
    #[serde(default)]
    pub project_format: u32,
    /// The newest format of roll-outs that it follows, or 0 if it follows none.
    #[serde(default)]
    pub rollout_format: u32,
    /// Its plugins from any source.
    pub plugins: BTreeMap<Name, PluginReport>,
}

impl NodeReport {
    /// Which daemon it is from.
    pub fn id(&self) -> NodeId {
        NodeId {
            node: self.node.clone(),
            instance: self.instance.clone(),
        }
    }
}

/// One plugin on one node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PluginReport {
    /// As in the node's HTTP interface.
    pub status: ReportedStatus,
    /// The digest that answers calls.
    pub serving: Option<Digest>,
    /// The digest of its newest source, where a pin or a signature lets it build only part of that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stands_for: Option<Digest>,
    /// The health of what serves, as in the node's HTTP interface. The first release reports none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub health: Option<String>,
    /// Why the newest source does not serve, or else why what serves is not well. So a reader that
    /// knows nothing of `health` does not take the plugin for well either.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Its source, where that is not the prefix.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// Its name in the source, where a manifest gives it another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub place: Option<String>,
    /// How `serving` has fared, while that is a candidate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<Evidence>,
}

/// A plugin's status in a node report. It is stored as the word that the HTTP interface uses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReportedStatus {
    /// It is being compiled or started.
    Building,
    /// It is serving.
    Ready,
    /// It could not be read, compiled or started.
    Failed,
    /// It is not allowed to load.
    Skipped,
    /// Any other word, such as one from a later release. It is kept as written.
    #[serde(untagged)]
    Other(String),
}

#[doc(hidden)]
impl Consul {
    /// The live nodes' reports, and an index to wait on for the next change.
    pub async fn nodes(&self, after: Option<(u64, Duration)>) -> Result<(Vec<NodeReport>, u64)> {
        let folder = self.prefix.nodes();
        let listed = self.client.list(&folder, after).await?;
        if listed.entries.is_empty() {
            self.check_readable(&folder).await?;
        }
        // `kv import` writes reports without their sessions, and nothing would ever delete those.
        let live = listed
            .entries
            .iter()
            .filter(|entry| entry.session.is_some());
        // A report that cannot be read still stands for a node, which must not be overlooked.
        let reports = live.map(|entry| {
            release::decode(&entry.key, &entry.value).unwrap_or_else(|error| NodeReport {
                node: entry.key.trim_start_matches(&folder).to_owned(),
                error: Some(error.to_string()),
                ..NodeReport::default()
            })
        });
        Ok((reports.collect(), listed.index))
    }
}

#[cfg(test)]
mod tests {
    use super::ReportedStatus;

    #[test]
    fn a_status_is_one_word_and_an_unknown_one_is_kept() {
        for (status, json) in [
            (ReportedStatus::Building, r#""building""#),
            (ReportedStatus::Skipped, r#""skipped""#),
            (ReportedStatus::Other("paused".into()), r#""paused""#),
        ] {
            assert_eq!(serde_json::to_string(&status).unwrap(), json);
            assert_eq!(
                serde_json::from_str::<ReportedStatus>(json).unwrap(),
                status
            );
        }
    }
}
