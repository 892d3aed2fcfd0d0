//! Keeps one node's report in Consul: writes each change, and checks it at each session renewal.

use super::backoff::Backoff;
use super::error::{ConsulError, Result};
use super::fleet::NodeReport;
use super::session::Session;
use super::{Consul, release};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// Changes within this long of each other make one write.
const DEBOUNCE: Duration = Duration::from_millis(100);
/// Consul's limit for a value is 512 KiB.
const MAX_REPORT_SIZE: usize = 500 << 10;

/// Keeps one node's report in Consul.
pub struct Reporter {
    consul: Consul,
    ttl: Duration,
    session: Option<Session>,
    /// The last value that Consul accepted.
    written: Option<Vec<u8>>,
    /// The report's index when it was last read.
    modified: u64,
    /// The whole store's index at that time.
    store_index: u64,
    /// The last failure that was logged, until a report succeeds.
    warning: Option<String>,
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
            written: None,
            modified: 0,
            store_index: 0,
            warning: None,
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
        self.consul.continuity.set_session(None);
        if let Some(session) = &self.session {
            // If Consul is unreachable, the session expires by itself.
            let _ = timeout(
                Duration::from_secs(2),
                self.consul.client.destroy_session(&session.id),
            )
            .await;
        }
    }

    /// Reports, and retries on errors. It returns only if the token can read the prefix but is not
    /// allowed to report.
    async fn keep_reporting(&mut self, reports: &mut watch::Receiver<NodeReport>) -> ConsulError {
        let mut backoff = Backoff::new();
        loop {
            let Err(error) = self.report(reports, &mut backoff).await else {
                continue;
            };
            // If the prefix cannot be read either, the watch has given the warning.
            if self
                .consul
                .check_readable(self.consul.prefix.as_str())
                .await
                .is_ok()
            {
                if matches!(error, ConsulError::Denied(_)) && self.written.is_none() {
                    return error;
                }
                let warning = error.to_string();
                if self.warning.as_ref() != Some(&warning) {
                    tracing::warn!(
                        "this node cannot report to the fleet, so `--wait` may overlook it: {warning}"
                    );
                    self.warning = Some(warning);
                }
            }
            tracing::debug!("cannot report to the fleet: {error}");
            backoff.wait().await;
        }
    }

    /// Reports under one session, until that has ended.
    async fn report(
        &mut self,
        reports: &mut watch::Receiver<NodeReport>,
        backoff: &mut Backoff,
    ) -> Result<()> {
        let NodeReport { node, instance, .. } = reports.borrow().clone();
        let key = self.consul.prefix.report(&node, &instance);
        let session = match self.session.clone() {
            Some(session) if session.renew(&self.consul).await? => {
                self.check(&key, &session).await?;
                session
            }
            _ => Session::create(&self.consul, &format!("replug {node}"), self.ttl).await?,
        };
        (self.session, self.ttl) = (Some(session.clone()), session.ttl);
        let renew_every = self.ttl * 2 / 5;
        let mut renewal = Instant::now() + renew_every;
        reports.mark_changed();
        loop {
            tokio::select! {
                biased;
                () = sleep_until(renewal) => {
                    if !session.renew(&self.consul).await? {
                        self.session = None;
                        return Ok(());
                    }
                    renewal = Instant::now() + renew_every;
                    if !self.check(&key, &session).await? {
                        reports.mark_changed();
                    }
                }
                Ok(()) = reports.changed() => {
                    let value = encode_within_limit(reports.borrow_and_update().clone());
                    if self.write(&key, value, &session).await? {
                        *backoff = Backoff::new();
                    } else {
                        reports.mark_changed();
                    }
                    sleep(DEBOUNCE).await;
                }
            }
        }
    }

    /// False if it must be written again.
    async fn write(&mut self, key: &str, value: Vec<u8>, session: &Session) -> Result<bool> {
        let client = &self.consul.client;
        if !client.put(key, value.clone(), Some(&session.id)).await? {
            // This node's own session from before it was killed still holds the key.
            client.delete(key).await?;
            return Ok(false);
        }
        self.written = Some(value);
        if self.warning.take().is_some() {
            tracing::info!("this node reports to the fleet again");
        }
        Ok(true)
    }

    /// Whether Consul holds the report as it was written. This is a read, because even a write that
    /// changes nothing goes through Raft. If not, whatever changed it may have changed the prefix
    /// without waking the watch.
    async fn check(&mut self, key: &str, session: &Session) -> Result<bool> {
        let (entry, store_index) = self.consul.client.get_indexed(key).await?;
        let modified = entry.as_ref().map(|entry| entry.modified);
        if store_index < self.store_index || modified.is_some_and(|index| index < self.modified) {
            self.consul.continuity.note_loss();
        }
        (self.store_index, self.modified) = (store_index, modified.unwrap_or(0));
        let is_right = entry.is_some_and(|entry| {
            entry.session.as_ref() == Some(&session.id)
                && self.written.as_ref() == Some(&entry.value)
        });
        if !is_right {
            self.consul.continuity.request_listing();
        }
        Ok(is_right)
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
