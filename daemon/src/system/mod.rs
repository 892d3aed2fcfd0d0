//! The process's ties to the operating system: what it inherits, signals, systemd, the log and the
//! terminal.

pub mod backlog;
mod dispositions;
pub mod hang_up;
pub mod inherited;
mod init;
pub mod journal;
pub mod limits;
mod log_file;
pub mod logging;
pub mod signals;
pub mod systemd;
pub mod terminal;
