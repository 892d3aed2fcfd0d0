//! A Consul key prefix as a source, and the publishing and reporting that go with it.

mod backoff;
mod catalog;
mod chunks;
mod client;
mod continuity;
mod error;
mod fleet;
mod floor;
mod history;
mod offers;
mod prefix;
mod publish;
mod release;
mod reporter;
mod rollout;
mod session;
mod settings;
mod staging;
mod superseded;
mod transaction;
mod transport;
mod turns;
mod watch;

pub use catalog::{Deployed, Stored, plain_plugins};
pub use error::ConsulError;
pub use fleet::{NodeId, NodeReport, PluginReport, ReportedStatus};
pub use publish::{Publication, Published};
pub use release::Release;
pub use reporter::Reporter;
pub use rollout::{Candidate, Plan, ROLLOUT_FORMAT, Rollout, Stage};
pub use staging::Ended;
pub use transaction::MAX_PLUGINS_AT_ONCE;

use crate::source::{Feed, Source, Watching};
use client::Client;
use continuity::Continuity;
use prefix::Prefix;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// The plugins under a Consul key prefix, watched with blocking queries.
#[derive(Clone)]
pub struct Consul {
    client: Client,
    prefix: Prefix,
    wait: Duration,
    /// Shared by the clones that watch and report for one node.
    continuity: Arc<Continuity>,
    /// The name by which a roll-out chooses that node. Without one it is never a canary.
    node: Arc<OnceLock<NodeId>>,
}

impl Consul {
    /// Finds Consul as its own tools do, through `CONSUL_HTTP_ADDR` and the related variables.
    /// A prefix that ends in a dot takes dotted keys; any other is a folder.
    pub fn from_env(prefix: &str) -> Result<Self, ConsulError> {
        Ok(Self {
            prefix: prefix.parse().map_err(ConsulError::Invalid)?,
            client: settings::client_from_env().map_err(ConsulError::Invalid)?,
            wait: Duration::from_secs(55),
            continuity: Arc::default(),
            node: Arc::default(),
        })
    }

    /// Uses this datacenter instead of the agent's own.
    pub fn datacenter(mut self, name: impl Into<String>) -> Self {
        self.client.scope.datacenter = Some(name.into());
        self
    }

    /// How long one blocking query lasts, and so how soon a silently dead connection is noticed.
    /// The default of 55 seconds is just under the usual timeout of a proxy.
    pub fn wait(mut self, wait: Duration) -> Self {
        // Consul allows ten minutes at most.
        self.wait = wait.clamp(Duration::from_secs(1), Duration::from_secs(600));
        self
    }

    /// Says which node watches through this and its clones. Call it before the watch begins.
    #[doc(hidden)]
    pub fn identify(&self, node: NodeId) {
        let _ = self.node.set(node);
    }
}

impl Source for Consul {
    fn id(&self) -> String {
        let scope = &self.client.scope;
        let mut id = format!("consul:{}", self.prefix.as_str());
        for (mark, name) in [
            ("@", &scope.datacenter),
            (",partition=", &scope.partition),
            (",namespace=", &scope.namespace),
        ] {
            if let Some(name) = name {
                id += &format!("{mark}{name}");
            }
        }
        id
    }

    fn watch(&self, feed: Feed) -> Watching {
        Box::pin(watch::run(self.clone(), feed))
    }

    fn turns(&self) -> Option<Arc<dyn crate::turns::Turns>> {
        Some(Arc::new(self.clone()))
    }
}
