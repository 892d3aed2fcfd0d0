//! Decides which version of each plugin is to serve, and brings that about.
//!
//! The `supervisor` is the one loop that changes anything. It holds what the sources offer to the
//! `policy` and to `trust`, asks the pure `reconciler` what to do, and tells `status` the outcome.

pub(crate) mod policy;
pub(crate) mod reconciler;
pub(crate) mod status;
pub(crate) mod supervisor;
pub(crate) mod trust;
