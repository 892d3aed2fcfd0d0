//! Node reports: each daemon writes what it serves to a key that is deleted when its Consul session
//! ends.

use super::backoff::Backoff;
use super::error::{ConsulError, Result};
use super::{Consul, release};
use crate::digest::Digest;
use crate::name::Name;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// Changes within this long of each other make one write.
const DEBOUNCE: Duration = Duration::from_millis(100);
/// Consul's limit for a value is 512 KiB.
const MAX_REPORT_SIZE: usize = 500 << 10;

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
    /// Its plugins from any source.
    pub plugins: BTreeMap<Name, PluginReport>,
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
        // A report that cannot be read still stands for a node, which must not be overlooked.
        let reports = listed.entries.iter().map(|entry| {
            release::decode(&entry.key, &entry.value).unwrap_or_else(|error| NodeReport {
                node: entry.key.trim_start_matches(&folder).to_owned(),
                error: Some(error.to_string()),
                ..NodeReport::default()
            })
        });
        Ok((reports.collect(), listed.index))
    }
}

/// Keeps one node's report in Consul.
pub struct Reporter {
    consul: Consul,
    ttl: Duration,
    session: Option<String>,
}

impl Reporter {
    /// A node that stops renewing drops out after one to two times `ttl`.
    pub fn new(consul: Consul, ttl: Duration) -> Self {
        // The range that Consul allows by default.
        let ttl = ttl.clamp(Duration::from_secs(10), Duration::from_secs(86_400));
        Self {
            consul,
            ttl,
            session: None,
        }
    }

    /// Writes each report until the sender is dropped, and then withdraws the node.
    pub async fn run(mut self, mut reports: watch::Receiver<NodeReport>) {
        let mut closing = reports.clone();
        tokio::select! {
            denial = self.keep_reporting(&mut reports) => {
                tracing::warn!("this node does not report to the fleet, because {denial}");
            }
            () = async { while closing.changed().await.is_ok() {} } => {}
        }
        if let Some(session) = &self.session {
            // If Consul is unreachable, the session expires by itself.
            let _ = timeout(
                Duration::from_secs(2),
                self.consul.client.destroy_session(session),
            )
            .await;
        }
    }

    /// Reports, and retries on errors. It returns only if the token can read the prefix but is not
    /// allowed to report.
    async fn keep_reporting(&mut self, reports: &mut watch::Receiver<NodeReport>) -> ConsulError {
        let (mut backoff, mut has_reported) = (Backoff::new(), false);
        loop {
            let Err(error) = self.report(reports, &mut has_reported).await else {
                backoff = Backoff::new();
                continue;
            };
            let is_denied = matches!(error, ConsulError::Denied(_)) && !has_reported;
            if is_denied
                && self
                    .consul
                    .check_readable(self.consul.prefix.as_str())
                    .await
                    .is_ok()
            {
                return error;
            }
            tracing::debug!("cannot report to the fleet: {error}");
            backoff.wait().await;
        }
    }

    /// Reports under one session, until that has ended.
    async fn report(
        &mut self,
        reports: &mut watch::Receiver<NodeReport>,
        has_reported: &mut bool,
    ) -> Result<()> {
        let client = &self.consul.client;
        let NodeReport { node, instance, .. } = reports.borrow().clone();
        let key_safe_name = node.replace(
            |c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c),
            "_",
        );
        let key = format!("{}{key_safe_name}.{instance}", self.consul.prefix.nodes());
        let session = match self.session.clone() {
            Some(session) if client.renew_session(&session).await? => session,
            _ => {
                client
                    .create_session(&format!("replug {node}"), self.ttl)
                    .await?
            }
        };
        self.session = Some(session.clone());
        let renew_every = self.ttl * 2 / 5;
        let mut renewal = Instant::now() + renew_every;
        reports.mark_changed();
        loop {
            tokio::select! {
                biased;
                () = sleep_until(renewal) => {
                    if !client.renew_session(&session).await? {
                        return Ok(());
                    }
                    renewal = Instant::now() + renew_every;
                }
                Ok(()) = reports.changed() => {
                    let value = encode_within_limit(reports.borrow_and_update().clone());
                    if !client.put(&key, value, Some(&session)).await? {
                        // This node's own session from before it was killed still holds the key.
                        client.delete(&key).await?;
                        reports.mark_changed();
                    }
                    *has_reported = true;
                    sleep(DEBOUNCE).await;
                }
            }
        }
    }
}

/// Shortens the errors until the report fits in a value.
fn encode_within_limit(mut report: NodeReport) -> Vec<u8> {
    let mut max_error_length = 4096;
    loop {
        for error in report
            .plugins
            .values_mut()
            .filter_map(|plugin| plugin.error.as_mut())
        {
            error.truncate(error.floor_char_boundary(max_error_length));
        }
        let value = release::encode(&report);
        if value.len() <= MAX_REPORT_SIZE || max_error_length == 0 {
            return value;
        }
        max_error_length /= 4;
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
