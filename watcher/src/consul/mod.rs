//! A Consul key prefix as a source, and the publishing and reporting that go with it.

mod backoff;
mod catalog;
mod client;
mod error;
mod fleet;
mod floor;
mod prefix;
mod publish;
mod release;
mod settings;
mod watch;

pub use catalog::{Deployed, plain_plugins};
pub use error::ConsulError;
pub use fleet::{NodeReport, PluginReport, ReportedStatus, Reporter};
pub use publish::Published;
pub use release::Release;

use crate::source::{Feed, Source, Watching};
use client::Client;
use prefix::Prefix;
use std::time::Duration;

/// The plugins under a Consul key prefix, watched with blocking queries.
#[derive(Clone)]
pub struct Consul {
    client: Client,
    prefix: Prefix,
    wait: Duration,
}

impl Consul {
    /// Finds Consul as its own tools do, through `CONSUL_HTTP_ADDR` and the related variables.
    /// A prefix that ends in a dot takes dotted keys; any other is a folder.
    pub fn from_env(prefix: &str) -> Result<Self, ConsulError> {
        Ok(Self {
            prefix: prefix.parse().map_err(ConsulError::Invalid)?,
            client: settings::client_from_env().map_err(ConsulError::Invalid)?,
            wait: Duration::from_secs(55),
        })
    }

    /// Uses this datacenter instead of the agent's own.
    pub fn datacenter(mut self, name: impl Into<String>) -> Self {
        self.client.datacenter = Some(name.into());
        self
    }

    /// How long one blocking query lasts, and so how soon a silently dead connection is noticed.
    /// The default of 55 seconds is just under the usual timeout of a proxy.
    pub fn wait(mut self, wait: Duration) -> Self {
        // Consul allows ten minutes at most.
        self.wait = wait.clamp(Duration::from_secs(1), Duration::from_secs(600));
        self
    }
}

impl Source for Consul {
    fn id(&self) -> String {
        let datacenter = self
            .client
            .datacenter
            .as_ref()
            .map(|name| format!("@{name}"));
        format!(
            "consul:{}{}",
            self.prefix.as_str(),
            datacenter.unwrap_or_default()
        )
    }

    fn watch(&self, feed: Feed) -> Watching {
        Box::pin(watch::run(self.clone(), feed))
    }
}
