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

// Some of the core is there for the service alone, which is where the lint looks at it.
#![cfg_attr(not(feature = "service"), allow(dead_code, unused_imports))]

mod board;
mod builder;
mod contributions;
mod error;
mod event;
mod executables;
mod fan_out;
mod generate;
mod host;
mod info;
mod intercept;
mod json;
mod limits;
mod metrics;
mod plugin;
mod policy;
mod reconciler;
mod registry;
mod runner;
#[cfg(feature = "service")]
mod service;
mod settings;
mod store;
mod supervisor;
mod text;
mod trust;

pub use builder::Builder;
pub use contributions::{MenuEntry, Page, Shortcut};
pub use error::{CallError, ErrorCode, StartError};
pub use event::{Event, Events};
pub use executables::{Convention, Executables};
pub use fan_out::{Response, Selection};
pub use generate::{GenerateError, generate};
pub use host::Replug;
pub use info::{Argument, Command, Metadata, PluginInfo, Status};
pub use intercept::{Call, Next};
pub use limits::{Isolation, Limits};
pub use plugin::Plugin;
pub use policy::Overrides;
pub use registry::{Message, Messages};
pub use replug_compiler::{Diagnostic, Profile};
#[cfg(feature = "consul")]
pub use replug_watcher::consul::{Consul, ConsulError};
pub use replug_watcher::{
    Digest, Directory, Feed, File, InvalidName, Kind, Memory, Name, Snapshot, Source, Watching,
};
pub use runner::{Symbol, run_worker_if_asked};
pub use settings::{Setting, SettingKind};
pub use trust::{Manifest, TrustedKey};

#[cfg(feature = "service")]
#[doc(hidden)]
pub use service::main;

#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct ManualCompiles;
