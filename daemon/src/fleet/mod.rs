//! Many daemons on one Consul prefix: what each one reports, and the view of them all.

pub mod exceptions;
pub mod node;
pub mod rollouts;
pub mod view;
