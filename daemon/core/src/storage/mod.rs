//! What is kept across restarts: the data directory, and what lies in it.

pub(crate) mod checkpoints;
mod copies;
pub(crate) mod data_dir;
pub(crate) mod disk;
pub(crate) mod libraries;
pub(crate) mod locations;
pub(crate) mod records;
mod sealed;
pub(crate) mod settings;
pub(crate) mod transitions;
