//! The commands that work on a fleet through Consul, and the options that they share.

pub mod abort;
mod brief;
mod canary;
mod change;
mod filter;
pub mod fleet;
pub mod history;
pub mod promote;
pub mod pull;
pub mod push;
pub mod remove;
pub mod rollback;
mod roster;
mod trial;
mod verdict;
mod wait;

use crate::fleet::node;
use anyhow::Result;
use replug_core::Consul;

const NO_NODE: &str =
    "no live node reports on this prefix: start `replug run --consul` with a token that may report";

#[derive(clap::Args)]
struct FleetOptions {
    /// The key prefix. Consul is found through CONSUL_HTTP_ADDR and its kin
    #[arg(long, env = "REPLUG_CONSUL", value_name = "PREFIX")]
    consul: String,
    /// The Consul datacenter [default: the agent's]
    #[arg(long, env = "REPLUG_DATACENTER", value_name = "NAME")]
    datacenter: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl FleetOptions {
    fn connect(&self) -> Result<Consul> {
        Ok(node::connect(&self.consul, self.datacenter.as_deref())?)
    }
}
