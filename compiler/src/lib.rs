//! Turns one snapshot into a cached cdylib, or into diagnostics.
//!
//! Cargo builds a private copy of the snapshot, in a workspace of that plugin's own, so no build
//! waits for another's lock. This crate knows nothing of where sources come from or of loading.
//!
//! [`Compiler::build`] first looks in the `cache`. On a miss, `build` runs these steps:
//!
//! 1. `layout` plans the private copy, and `workspace` writes it.
//! 2. `cargo` resolves the dependencies into a `graph`.
//! 3. Dependencies are linked in from the `pool`, or compiled and added to it.
//! 4. `cargo` compiles the plugin, or `replay` reruns the last rustc command if only its code changed.
//!    For a `quick` build, `link` keeps the dependencies in a library of their own.
//! 5. The library becomes an [`Artifact`], and is cached with the `inputs` that its build read.
//!
//! Each step that runs cargo or rustc first waits for a permit from the `limiter`.

mod artifact;
mod build;
mod cache;
mod cargo;
mod compiler;
mod dotenv;
mod elf;
mod error;
mod files;
mod gc;
mod graph;
mod inputs;
mod job;
mod job_tokens;
mod layout;
mod limiter;
mod link;
mod messages;
mod missing;
mod pool;
pub mod process;
mod progress;
mod replay;
pub mod sdk;
mod settings;
mod shortage;
mod toolchain;
mod units;
mod workspace;

pub use artifact::{Artifact, TARGET};
pub use compiler::{Compiler, Options};
pub use elf::{ElfError, check_machine};
pub use error::{BuildError, Diagnostic};
pub use files::{Durability, write_atomically};
pub use job::{Job, Linkage, Profile, Progress, Reuse, TestOutput};
pub use link::shared::SharedLibrary;
