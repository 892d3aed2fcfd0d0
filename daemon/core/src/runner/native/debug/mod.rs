//! Says where a plugin was when it panicked or crashed.
//!
//! The process that runs the plugin walks the `stack`, and `symbols` turns the addresses into
//! functions and lines. A `panic` has both done on the spot. After a crash a worker may do very
//! little, so its `signals` handler only writes the addresses, and the daemon reads that `crash`.

pub(in crate::runner) mod crash;
pub(in crate::runner) mod panic;
pub(in crate::runner) mod signals;
pub(in crate::runner) mod stack;
mod symbols;
