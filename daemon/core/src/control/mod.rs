//! Decides which version of each plugin is to serve, and brings that about.
//!
//! The pure `machine` makes every decision, under the `policy` and by what `trust` says. The `driver`
//! is the one loop that feeds it and carries out its effects, and it tells `status` the outcome.

pub(crate) mod driver;
pub(crate) mod machine;
pub(crate) mod policy;
pub(crate) mod status;
pub(crate) mod trust;
