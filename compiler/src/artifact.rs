//! A built plugin: a shared library followed by a trailer, which the dynamic loader ignores.
//!
//! Format 1 of the trailer is JSON, its length as 8 hex digits, the SHA-256 of all before as 64
//! hex digits, and [`MAGIC`]. So one file carries its metadata and proves that it is whole.

use crate::elf;
use replug_sdk::abi;
use replug_watcher::Digest;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::fs::File;
use std::time::Duration;

/// The platform that this build of replug runs plugins for.
pub const TARGET: &str = env!("REPLUG_TARGET");

const MAGIC: &[u8] = b"replug-artifact 1\n";

/// A plugin that is ready to load. While it lives, the collector leaves it in the cache.
pub struct Artifact {
    bytes: Vec<u8>,
    label: Label,
    /// The compiler's warnings, with colours. Empty for an artifact from the cache.
    pub warnings: String,
    /// How it may differ from what cargo builds in the project, each with its remedy.
    pub notices: Vec<String>,
    /// How long cargo and rustc ran, if they did.
    pub compile_time: Option<Duration>,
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

    /// A library from elsewhere: one that replug built, or one from plain cargo, with no trailer.
    pub(crate) fn prebuilt(file: &[u8]) -> Result<Self, String> {
        let trailer = elf::check_library(file)?;
        let artifact = if file.ends_with(MAGIC) {
            Self::unseal(file.to_vec()).ok_or(elf::INCOMPLETE)?
        } else if trailer.starts_with(b"{") {
            return Err(format!(
                "{}, or if a newer replug built it, upgrade this one",
                elf::INCOMPLETE
            ));
        } else {
            Self::new(
                file.to_vec(),
                Label {
                    abi: abi::VERSION,
                    target: TARGET.into(),
                    metadata: serde_json::json!({}),
                },
            )
        };
        let Label { abi, target, .. } = &artifact.label;
        // This spares running the constructors of a library that is plainly no plugin.
        let entry = [abi::ENTRY.as_bytes(), b"\0"].concat();
        if target != TARGET {
            Err(format!(
                "it is built for {target}, and this machine is {TARGET}: build it for that"
            ))
        } else if *abi != abi::VERSION {
            Err(format!(
                "it has ABI version {abi}, and this replug has {}: build it with this replug",
                abi::VERSION
            ))
        } else if !file.windows(entry.len()).any(|part| part == entry) {
            Err("it is no replug plugin: make one with `replug build`".into())
        } else {
            Ok(artifact)
        }
    }

    pub(crate) fn seal(mut library: Vec<u8>, metadata: Value) -> Self {
        let label = Label {
            abi: abi::VERSION,
            target: TARGET.into(),
            metadata,
        };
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
        Self {
            bytes,
            label,
            warnings: String::new(),
            notices: Vec::new(),
            compile_time: None,
            pin: None,
        }
    }
}
