//! A built plugin: a shared library followed by a trailer, which the dynamic loader ignores.
//!
//! Format 1 of the trailer is JSON, its length as 8 hex digits, the SHA-256 of all before as 64
//! hex digits, and [`MAGIC`]. So one file carries its metadata and proves that it is whole.

use replug_watcher::Digest;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::fs::File;

/// The platform that this build of replug runs plugins for.
pub const TARGET: &str = env!("REPLUG_TARGET");

const MAGIC: &[u8] = b"replug-artifact 1\n";

/// A plugin that is ready to load. While it lives, the collector leaves it in the cache.
pub struct Artifact {
    bytes: Vec<u8>,
    label: Label,
    /// The compiler's warnings, with colours. Empty for an artifact from the cache.
    pub warnings: String,
    /// Whether it was found in the cache rather than compiled.
    pub was_cached: bool,
    pub(crate) pin: Option<File>,
}

#[derive(Serialize, Deserialize)]
struct Label {
    abi: u32,
    target: String,
    metadata: Value,
}

impl Artifact {
    /// The whole file, as it was checked.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// `[package.metadata.replug]`, with the package's `version`, `description` and `authors`.
    pub fn metadata(&self) -> &Value {
        &self.label.metadata
    }

    /// Hands over what protects the cached file from collection, for as long as it is open.
    pub fn take_pin(&mut self) -> Option<File> {
        self.pin.take()
    }

    pub(crate) fn seal(mut library: Vec<u8>, metadata: Value) -> Self {
        let label = Label { abi: replug_sdk::abi::VERSION, target: TARGET.into(), metadata };
        let json = serde_json::to_string(&label).expect("a label is plain data");
        library.extend(format!("{json}{:08x}", json.len()).bytes());
        library.extend(Digest::of(&library).to_string().bytes());
        library.extend(MAGIC);
        Self::new(library, label)
    }

    /// `None` unless `bytes` are exactly what [`Self::seal`] made.
    pub(crate) fn unseal(bytes: Vec<u8>) -> Option<Self> {
        let (covered, digest) = bytes.strip_suffix(MAGIC)?.split_last_chunk::<64>()?;
        if Digest::of(covered).to_string().as_bytes() != digest {
            return None;
        }
        let (rest, length) = covered.split_last_chunk::<8>()?;
        let length = usize::from_str_radix(str::from_utf8(length).ok()?, 16).ok()?;
        let label = serde_json::from_slice(&rest[rest.len().checked_sub(length)?..]).ok()?;
        Some(Self::new(bytes, label))
    }

    fn new(bytes: Vec<u8>, label: Label) -> Self {
        Self { bytes, label, warnings: String::new(), was_cached: false, pin: None }
    }
}
