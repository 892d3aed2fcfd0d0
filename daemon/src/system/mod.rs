//! The process's ties to the operating system: signals, systemd, the log and the terminal.

pub mod logging;
pub mod signals;
pub mod systemd;
pub mod terminal;
