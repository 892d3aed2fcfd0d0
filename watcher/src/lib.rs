//! Turns a place where plugin sources live into immutable, digested snapshots.
//!
//! A [`Source`] reports what exists, never what happened: every report is a whole [`Listing`], and
//! whoever reads it compares digests. This crate knows nothing of running cargo or loading code.

pub mod bundle;
pub mod cargo;
#[cfg(feature = "consul")]
pub mod consul;
mod digest;
mod directory;
pub mod frontmatter;
mod gather;
mod memory;
mod name;
pub mod package;
pub mod paths;
pub mod project;
mod snapshot;
mod source;
pub mod text;

pub use digest::Digest;
pub use directory::Directory;
pub use gather::Purpose;
pub use gather::ignore::OWN_FOLDER_MARK;
pub use memory::Memory;
pub use name::{InvalidName, Name};
pub use snapshot::{File, Kind, Snapshot};
pub use source::{Feed, Found, Listing, Report, Source, SourceLimits, Watching};
