//! What `push` stores: a release names a bundle by its chunks, and a history lists releases.

use super::Consul;
use super::chunks::{self, CHUNK_SIZE};
use super::error::{ConsulError, Result};
use crate::bundle;
use crate::digest::Digest;
use crate::limits::SourceLimits;
use crate::name::Name;
use crate::snapshot::{Kind, Snapshot};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const FORMAT: u32 = 1;
/// The note on a release that records plain keys.
pub(super) const WAS_PLAIN_KEYS: &str = "was plain keys";
/// The note on a release that restores another, whose version follows.
pub(super) const ROLLBACK_TO: &str = "rollback to ";
/// What a bundle may hold beyond its files: their list, a lock file and a signature.
const OVERHEAD: u64 = 4 << 20;

/// One pushed version of a plugin.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Release {
    /// Counts up from 1 for each plugin.
    pub version: u64,
    /// The digest of its source.
    pub digest: Digest,
    /// The SHA-256 of each piece of its bundle, in order.
    pub chunks: Vec<Digest>,
    /// The format of its chunks' compressed copies, if it has any. One that is unknown is ignored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compression: Option<String>,
    /// The version that a rollback from this one goes to.
    pub previous: Option<u64>,
    /// The other plugins that switch with it, and their versions.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub together: BTreeMap<Name, u64>,
    /// When it was published, in seconds since 1970.
    pub time: u64,
    /// The time that its signature claims.
    pub signed_at: Option<u64>,
    /// Whether its source has a project record, which an older node does not follow.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_project: bool,
    /// Whether it left no plain keys of the plugin behind, so that any there are came later.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub left_no_plain_keys: bool,
    /// Who says that they published it.
    pub by: String,
    /// How it came about, or what it is built for, if it is no plain push of sources.
    pub note: Option<String>,
}

impl Release {
    /// The version that it brought back, if it is a rollback.
    pub fn restored_version(&self) -> Option<u64> {
        self.note
            .as_deref()?
            .strip_prefix(ROLLBACK_TO)?
            .parse()
            .ok()
    }

    /// `versions` are all that switch together, this one of `name` included.
    pub(super) fn switch_with(&mut self, name: &Name, versions: &BTreeMap<Name, u64>) {
        self.together = versions.clone();
        self.together.remove(name);
    }
}

/// In seconds since 1970.
pub(super) fn now() -> u64 {
    let since = std::time::UNIX_EPOCH.elapsed();
    since.map_or(0, |since| since.as_secs())
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct History {
    /// A counter that makes every write differ. Consul does not advance a key's index for a write
    /// that changes nothing, which would defeat check-and-set.
    pub writes: u64,
    pub last_version: u64,
    /// Oldest first, except that the last is the newest that was stable.
    pub releases: Vec<Release>,
}

/// JSON with a `format` beside its other fields.
pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut json = serde_json::to_value(value).expect("it is plain data");
    json["format"] = FORMAT.into();
    json.to_string().into_bytes()
}

/// Why a value that [`encode`] should have written cannot be read.
#[derive(Debug, thiserror::Error)]
pub(super) enum DecodeError {
    #[error("the key {key} is not as replug writes it ({cause}): delete it, or push again")]
    Damaged {
        key: String,
        cause: serde_json::Error,
    },
    #[error("a newer replug wrote the key {key}: upgrade this one")]
    NewerFormat { key: String },
}

pub(super) fn decode<T: DeserializeOwned>(
    key: &str,
    bytes: &[u8],
) -> std::result::Result<T, DecodeError> {
    #[derive(Deserialize)]
    struct Marked {
        format: u32,
    }
    let damaged = |cause| DecodeError::Damaged {
        key: key.to_owned(),
        cause,
    };
    let Marked { format } = serde_json::from_slice(bytes).map_err(damaged)?;
    if format != FORMAT {
        return Err(DecodeError::NewerFormat {
            key: key.to_owned(),
        });
    }
    serde_json::from_slice(bytes).map_err(damaged)
}

impl Consul {
    /// Downloads a release and checks it. `Invalid` means that this release is unusable.
    #[doc(hidden)]
    pub async fn fetch(
        &self,
        name: &Name,
        release: &Release,
        limits: SourceLimits,
    ) -> Result<Snapshot> {
        self.fetch_missing(name, release, limits, None).await
    }

    /// As [`fetch`](Self::fetch), but it downloads no chunk that is also one of `held`.
    pub(super) async fn fetch_missing(
        &self,
        name: &Name,
        release: &Release,
        limits: SourceLimits,
        held: Option<&Snapshot>,
    ) -> Result<Snapshot> {
        let invalid = |what: &str| {
            ConsulError::Invalid(format!("version {} {what}: push it again", release.version))
        };
        let check_size = |size: usize| {
            limits
                .check(0, (size as u64).saturating_sub(OVERHEAD))
                .map_err(|error| ConsulError::Invalid(error.to_string()))
        };
        check_size(
            release
                .chunks
                .len()
                .saturating_sub(1)
                .saturating_mul(CHUNK_SIZE),
        )?;
        let mut known = held.map(chunks::split).unwrap_or_default();
        let mut bytes = Vec::new();
        for digest in &release.chunks {
            if !known.contains_key(digest) {
                let chunk = self.download_chunk(name, release, *digest).await?;
                let chunk = chunk.ok_or_else(|| invalid("has a missing or damaged chunk"))?;
                known.insert(*digest, chunk);
            }
            bytes.extend_from_slice(&known[digest]);
            check_size(bytes.len())?;
        }
        let snapshot = bundle::decode(&bytes, limits)
            .map_err(|error| ConsulError::Invalid(error.to_string()))?;
        if snapshot.digest() != release.digest
            || snapshot.stem() != &**name
            || snapshot.kind() == Kind::Executable
        {
            return Err(invalid("holds another plugin than it says"));
        }
        Ok(snapshot)
    }
}
