//! A built plugin: a shared library followed by a trailer, which the dynamic loader ignores.
//!
//! Format 1 of the trailer is JSON, its length as 8 hex digits, the SHA-256 of all before as 64
//! hex digits, and [`MAGIC`]. So one file carries its metadata and proves that it is whole.

use crate::elf::{self, ElfError};
use crate::link::shared::SharedLibrary;
use replug_sdk::abi;
use replug_watcher::Digest;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

/// The platform that this build of replug runs plugins for.
pub const TARGET: &str = env!("REPLUG_TARGET");

const MAGIC: &[u8] = b"replug-artifact 1\n";

/// A plugin that is ready to load. While it lives, the collector leaves it in the cache.
pub struct Artifact {
    bytes: Vec<u8>,
    trailer: Trailer,
    /// Its dependencies, if it does not stand alone.
    pub shared: Option<Arc<SharedLibrary>>,
    /// The compiler's warnings, with colours. Empty for an artifact from the cache.
    pub warnings: String,
    /// How it may differ from what cargo builds in the project, each with its remedy.
    pub notices: Vec<String>,
    /// How long cargo and rustc ran, if they did.
    pub compile_time: Option<Duration>,
    /// The cached file under a shared lock, which stops the garbage collector from deleting it.
    pub(crate) cache_lock: Option<File>,
}

/// Why a prebuilt library is refused.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PrebuiltError {
    #[error(transparent)]
    Elf(#[from] ElfError),
    #[error(
        "{}, or if a newer replug built it, upgrade this one",
        ElfError::Incomplete
    )]
    UnknownTrailer,
    #[error("it is built for {0}, and this machine is {TARGET}: build it for that")]
    WrongTarget(String),
    #[error(
        "it has ABI version {found}, and this replug has {}: build it with this replug",
        abi::VERSION
    )]
    WrongAbi { found: u32 },
    #[error("it is no replug plugin: make one with `replug build`")]
    NoEntryPoint,
}

/// The JSON part of the trailer.
#[derive(Serialize, Deserialize)]
struct Trailer {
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
        &self.trailer.metadata
    }

    /// Takes the lock on the cached file. The garbage collector spares the file while this is open.
    pub fn take_cache_lock(&mut self) -> Option<File> {
        self.cache_lock.take()
    }

    /// What [`Self::bytes`] gave, if that is whole and can be loaded here.
    pub fn from_bytes(bytes: Vec<u8>) -> Option<Self> {
        let fits =
            |found: &Self| found.trailer.abi == abi::VERSION && found.trailer.target == TARGET;
        Self::unseal(bytes).filter(fits)
    }

    /// A library from elsewhere: one that replug built, or one from plain cargo, with no trailer.
    pub(crate) fn prebuilt(file: &[u8]) -> Result<Self, PrebuiltError> {
        let trailer = elf::check_library(file)?;
        let artifact = if file.ends_with(MAGIC) {
            Self::unseal(file.to_vec()).ok_or(ElfError::Incomplete)?
        } else if trailer.starts_with(b"{") {
            return Err(PrebuiltError::UnknownTrailer);
        } else {
            Self::new(
                file.to_vec(),
                Trailer {
                    abi: abi::VERSION,
                    target: TARGET.into(),
                    metadata: serde_json::json!({}),
                },
            )
        };
        let Trailer { abi, target, .. } = &artifact.trailer;
        // Searching for the entry point's name avoids loading, and so running the constructors of,
        // a library that is clearly not a plugin.
        let entry = [abi::ENTRY.as_bytes(), b"\0"].concat();
        if target != TARGET {
            Err(PrebuiltError::WrongTarget(target.clone()))
        } else if *abi != abi::VERSION {
            Err(PrebuiltError::WrongAbi { found: *abi })
        } else if !file.windows(entry.len()).any(|part| part == entry) {
            Err(PrebuiltError::NoEntryPoint)
        } else {
            Ok(artifact)
        }
    }

    /// Appends the trailer to a library that has just been built.
    pub(crate) fn seal(mut library: Vec<u8>, metadata: Value) -> Self {
        let trailer = Trailer {
            abi: abi::VERSION,
            target: TARGET.into(),
            metadata,
        };
        let json = serde_json::to_string(&trailer).expect("a label is plain data");
        library.extend(format!("{json}{:08x}", json.len()).bytes());
        library.extend(Digest::of(&library).to_string().bytes());
        library.extend(MAGIC);
        Self::new(library, trailer)
    }

    /// `None` unless `bytes` are exactly what [`Self::seal`] made.
    pub(crate) fn unseal(bytes: Vec<u8>) -> Option<Self> {
        let (covered, digest) = bytes.strip_suffix(MAGIC)?.split_last_chunk::<64>()?;
        if Digest::of(covered).to_string().as_bytes() != digest {
            return None;
        }
        let (rest, length) = covered.split_last_chunk::<8>()?;
        let length = usize::from_str_radix(str::from_utf8(length).ok()?, 16).ok()?;
        let trailer = serde_json::from_slice(&rest[rest.len().checked_sub(length)?..]).ok()?;
        Some(Self::new(bytes, trailer))
    }

    fn new(bytes: Vec<u8>, trailer: Trailer) -> Self {
        Self {
            bytes,
            trailer,
            shared: None,
            warnings: String::new(),
            notices: Vec::new(),
            compile_time: None,
            cache_lock: None,
        }
    }
}
