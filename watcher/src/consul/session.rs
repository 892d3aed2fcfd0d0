//! The Consul session that holds a node's report.

use super::Consul;
use super::error::{ConsulError, Result};
use std::time::Duration;
use tokio::time::Instant;

#[derive(Clone)]
pub(super) struct Session {
    pub id: String,
    pub ttl: Duration,
}

impl Session {
    /// Asks again in a way that Consul allows, if it refuses the TTL or the agent's node.
    pub async fn create(consul: &Consul, name: &str, mut ttl: Duration) -> Result<Self> {
        let (client, asked) = (&consul.client, Instant::now());
        let mut node = None;
        let id = loop {
            let refusal = match client.create_session(name, ttl, node.as_deref()).await {
                Ok(id) => break id,
                Err(ConsulError::Down(refusal)) => refusal,
                Err(other) => return Err(other),
            };
            if let Some(min) = min_ttl(&refusal).filter(|min| *min > ttl) {
                tracing::info!("Consul's session_ttl_min is {min:?}, so that is this node's TTL");
                ttl = min;
                continue;
            }
            // The agent's node is unknown in another datacenter, but that one's servers are not.
            let is_foreign =
                client.scope.datacenter.is_some() && refusal.contains("Missing node registration");
            if !is_foreign || node.is_some() {
                return Err(ConsulError::Down(refusal));
            }
            node = client.server_node().await.ok().flatten();
            if node.is_none() {
                return Err(ConsulError::Invalid(format!(
                    "Consul refuses a session ({refusal}): use an agent in that datacenter, or let \
                     the token read the service `consul` and its nodes"
                )));
            }
        };
        consul
            .continuity
            .set_session(Some((id.clone(), asked + ttl)));
        Ok(Self { id, ttl })
    }

    /// False if the session has ended.
    pub async fn renew(&self, consul: &Consul) -> Result<bool> {
        let (continuity, asked) = (&consul.continuity, Instant::now());
        if consul.client.renew_session(&self.id).await? {
            continuity.set_session(Some((self.id.clone(), asked + self.ttl)));
            return Ok(true);
        }
        if continuity.unexpired_session().is_some() {
            continuity.note_loss();
        } else {
            continuity.request_listing();
        }
        continuity.set_session(None);
        Ok(false)
    }
}

/// The lower bound in a refusal that ends like `must be between [1m30s=24h0m0s]`.
fn min_ttl(refusal: &str) -> Option<Duration> {
    let (min, _) = refusal.split_once("must be between [")?.1.split_once('=')?;
    let mut seconds = 0.0;
    for part in min.split_inclusive(['h', 'm', 's']) {
        let unit = match part.chars().last()? {
            'h' => 3600.0,
            'm' => 60.0,
            's' => 1.0,
            _ => return None,
        };
        seconds += unit * part[..part.len() - 1].parse::<f64>().ok()?;
    }
    // Consul's own upper bound.
    (seconds <= 86_400.0).then(|| Duration::from_secs(seconds.ceil() as u64))
}
