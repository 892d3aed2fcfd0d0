//! Turns a place where plugin sources live into immutable, digested snapshots.
//!
//! A [`Source`] reports what exists, never what happened: every report is a whole [`Listing`], and
//! whoever reads it compares digests. This crate knows nothing of running cargo or loading code.
//!
//! There are three sources: [`Directory`], [`Memory`] and, behind a feature, `consul::Consul`. Each
//! presents its files as a tree to the `gather` module, which decides what is a plugin and which
//! files belong to it. The result for each plugin is a [`Snapshot`], or the reason why there is none.

pub mod bundle;
pub mod cargo;
#[cfg(feature = "consul")]
pub mod consul;
mod digest;
mod directory;
pub mod files;
pub mod frontmatter;
mod gather;
mod limits;
mod memo;
mod memory;
mod name;
pub mod package;
pub mod paths;
pub mod project;
#[doc(hidden)]
pub mod rollout;
pub mod sealed;
mod snapshot;
mod source;
pub mod text;
#[doc(hidden)]
pub mod turns;

pub use digest::Digest;
pub use directory::Directory;
pub use gather::Purpose;
pub use gather::ignore::OWN_FOLDER_MARK;
pub use limits::{LimitExceeded, SourceLimits};
pub use memory::Memory;
pub use name::{InvalidName, Name};
pub use snapshot::{File, InvalidSnapshot, Kind, Snapshot};
pub use source::{Feed, Found, Listing, Reason, Report, Source, Watching};
