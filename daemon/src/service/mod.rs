//! replug as a program: the daemon, its HTTP interface, and the commands that work with it.

mod address;
mod cli;
mod client;
mod daemon;
mod fleet;
mod http;
mod logging;
mod options;
mod terminal;
mod units;

pub use cli::main;
