//! How one generation takes over from another.
//!
//! `load` makes it from what was `built`. `start` runs its hooks, alone or in a `team`. Its
//! `succession` meanwhile gets it the old version's state, in a `handover`, with that version out of
//! the way if it is `exclusive`, and has `set_aside` keep what it does not take. While it serves, its
//! `monitor` looks after it.

pub(crate) mod built;
mod exclusive;
mod fence;
mod handover;
pub(crate) mod load;
pub(crate) mod monitor;
mod set_aside;
pub(crate) mod start;
mod succession;
pub(crate) mod team;
