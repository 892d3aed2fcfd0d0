//! replug as a program: the daemon, its HTTP interface, and the commands that work with it.

mod address;
mod cli;
mod client;
mod config;
mod credentials;
mod daemon;
mod executables;
mod fleet;
mod hints;
mod http;
mod logging;
mod node;
mod options;
mod systemd;
mod terminal;
mod units;

pub use cli::main;
