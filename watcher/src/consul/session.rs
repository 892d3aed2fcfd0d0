//! A Consul session, which holds a node's report or the lock on a scheduled run.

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
    /// The node's own, by which the watch can tell that Consul has lost data.
    pub async fn create(consul: &Consul, name: &str, ttl: Duration) -> Result<Self> {
        let asked = Instant::now();
        let session = Self::open(consul, name, ttl).await?;
        if session.ttl > ttl {
            tracing::info!(
                "Consul's session_ttl_min is {:?}, so that is this node's TTL",
                session.ttl
            );
        }
        consul
            .continuity
            .set_session(Some((session.id.clone(), asked + session.ttl)));
        Ok(session)
    }

    /// Asks again in a way that Consul allows, if it refuses the TTL or the agent's node.
    pub async fn open(consul: &Consul, name: &str, mut ttl: Duration) -> Result<Self> {
        let client = &consul.client;
        let mut node = None;
        let id = loop {
            let refusal = match client.create_session(name, ttl, node.as_deref()).await {
                Ok(id) => break id,
                Err(ConsulError::Down(refusal)) => refusal,
                Err(other) => return Err(other),
            };
            if let Some(min) = min_ttl(&refusal).filter(|min| *min > ttl) {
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
