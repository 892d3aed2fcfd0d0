//! What is kept across restarts: the data directory, and the settings in it.

pub(crate) mod checkpoints;
pub(crate) mod data_dir;
pub(crate) mod libraries;
pub(crate) mod locations;
pub(crate) mod marks;
pub(crate) mod rejection;
pub(crate) mod settings;
