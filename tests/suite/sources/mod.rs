//! Reading plugins from a directory.

mod editing;
mod excluding;
mod mounts;
mod not_sources;
mod unreadable;
mod watching;
