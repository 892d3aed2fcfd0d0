//! The life of a generation, apart from its calls.
//!
//! `load` makes it. `start` runs its `#[init]`, alone or in a `team`, with the state of the version
//! before it (`taking_state`, `handover`, `saved_state`) or with that version out of the way
//! (`exclusive`). While it serves, `monitor` runs
//! its `#[health]` and takes its `checkpoint`s. `retire` ends it.

mod checkpoint;
mod exclusive;
mod handover;
mod hooks;
pub(crate) mod load;
pub(crate) mod monitor;
pub(crate) mod retire;
mod saved_state;
pub(crate) mod start;
mod taking_state;
pub(crate) mod team;
