//! Serialises a snapshot into one byte string, for storage.
//!
//! Format 1 is the line `replug-bundle 1`, one line of JSON that lists the files with their sizes
//! and holds what travels beside them, and then each file's bytes in that order.

use crate::digest::Digest;
use crate::limits::{LimitExceeded, SourceLimits};
use crate::snapshot::{CoreDifference, File, InvalidSnapshot, Kind, Snapshot};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const MAGIC: &str = "replug-bundle ";
const FORMAT: &str = "1";

/// Why a bundle cannot be decoded.
#[derive(Debug, thiserror::Error)]
pub enum BundleError {
    /// It is truncated or corrupt, in the way described.
    #[error("the stored plugin is damaged: {0}")]
    Damaged(String),
    /// A later release wrote it.
    #[error("the plugin is stored in a newer format: upgrade replug")]
    NewerFormat,
    /// It exceeds the limits.
    #[error(transparent)]
    TooLarge(#[from] LimitExceeded),
    /// Its files do not make a snapshot.
    #[error(transparent)]
    Invalid(#[from] InvalidSnapshot),
}

#[derive(Serialize, Deserialize)]
struct Header {
    kind: Kind,
    entry: String,
    digest: Digest,
    files: Vec<(String, usize)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    lock: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    signature: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    core: Option<CoreDifference>,
}

/// The bytes for `snapshot`. Equal snapshots give equal bytes.
pub fn encode(snapshot: &Snapshot) -> Vec<u8> {
    let sizes = snapshot
        .files()
        .map(|(path, file)| (path.to_owned(), file.bytes().len()));
    let header = Header {
        kind: snapshot.kind(),
        entry: snapshot.entry().to_owned(),
        digest: snapshot.digest(),
        files: sizes.collect(),
        lock: snapshot.lock().map(String::from),
        signature: snapshot.signature().map(String::from),
        core: Some(snapshot.core_difference().clone()).filter(|core| *core != Default::default()),
    };
    let header = serde_json::to_string(&header).expect("a header is plain data");
    let mut bytes = format!("{MAGIC}{FORMAT}\n{header}\n").into_bytes();
    for (_, file) in snapshot.files() {
        bytes.extend_from_slice(file.bytes());
    }
    bytes
}

/// Decodes and validates a bundle. `bytes` are untrusted.
pub fn decode(bytes: &[u8], limits: SourceLimits) -> Result<Snapshot, BundleError> {
    let damaged = |what: &str| BundleError::Damaged(what.to_owned());
    let mut lines = bytes.splitn(3, |byte| *byte == b'\n');
    let format = lines
        .next()
        .and_then(|line| line.strip_prefix(MAGIC.as_bytes()));
    let (Some(format), Some(header), Some(mut rest)) = (format, lines.next(), lines.next()) else {
        return Err(damaged("it has no header"));
    };
    if format != FORMAT.as_bytes() {
        return Err(BundleError::NewerFormat);
    }
    let header: Header = serde_json::from_slice(header).map_err(|e| damaged(&e.to_string()))?;
    limits.check(header.files.len(), rest.len() as u64)?;
    let mut files = BTreeMap::new();
    for (path, size) in header.files {
        let content = rest
            .split_off(..size)
            .ok_or_else(|| damaged("it is cut short"))?;
        files.insert(path, File::new(content));
    }
    let snapshot = Snapshot::new(header.kind, &header.entry, files)?;
    if !rest.is_empty() || snapshot.digest() != header.digest {
        return Err(damaged("its content does not match its digest"));
    }
    Ok(snapshot
        .with_core(header.core.unwrap_or_default())
        .with_lock(header.lock.as_deref())
        .with_signature(header.signature.as_deref()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    proptest! {
        #![proptest_config(Config {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        })]

        #[test]
        fn round_trips_and_notices_a_cut(
            extra in prop::collection::btree_map("p/[a-c ]{1,3}", any::<Vec<u8>>(), 0..5),
            cut in any::<prop::sample::Index>(),
        ) {
            let mut files = BTreeMap::from([("p/Cargo.toml".to_owned(), File::new(&b"x"[..]))]);
            files.extend(extra.into_iter().map(|(path, bytes)| (path, File::new(bytes))));
            let snapshot = Snapshot::new(Kind::Crate, "p", files).unwrap();
            let bytes = encode(&snapshot);
            let limits = SourceLimits::default();
            prop_assert_eq!(decode(&bytes, limits).unwrap().revision(), snapshot.revision());
            prop_assert!(decode(&bytes[..cut.index(bytes.len())], limits).is_err());
        }
    }
}
