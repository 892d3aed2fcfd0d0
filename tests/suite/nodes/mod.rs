//! Consul, and the nodes that share it.

pub mod canaries;
mod canaries_under_calls;
mod consul;
mod consul_access;
mod consul_backups;
mod consul_chunks;
mod consul_outages;
mod consul_reports;
mod deploying;
mod fleet;
mod together;
