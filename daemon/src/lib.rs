//! Compiles Rust plugins as their sources change, and reloads them without dropping a call.
//!
//! ```no_run
//! use replug::{Event, Replug};
//!
//! let replug = Replug::builder().watch("plugins").start()?;
//! for event in replug.subscribe() {
//!     if let Event::Scan(_) | Event::Update(_) = event {
//!         let sum: i64 = replug.call("add", "add", (1, 2))?;
//!         println!("1 + 2 = {sum}");
//!     }
//! }
//! replug.shutdown();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The default feature `service` adds the HTTP server and the command line. A program that embeds
//! replug can turn it off.

// The service is built in layers on the core's public API. Each uses only those after it, which a
// test checks: `cli`, `http`, `fleet`, `system`, `config`.
#[cfg(feature = "service")]
mod cli;
#[cfg(feature = "service")]
mod config;
#[cfg(feature = "service")]
mod fleet;
#[cfg(feature = "service")]
mod http;
#[cfg(feature = "service")]
mod system;

#[doc(inline)]
pub use replug_core::public::*;

#[cfg(feature = "service")]
#[doc(hidden)]
pub use cli::main;

#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct ManualCompiles;
