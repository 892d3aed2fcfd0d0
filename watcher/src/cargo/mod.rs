//! Cargo's rules for the files around a package, as far as snapshots need them.

pub mod config;
pub(crate) mod lock;
pub mod workspace;
