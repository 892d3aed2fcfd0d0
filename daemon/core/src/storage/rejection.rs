//! The record of a version that was taken back during its probation.
//!
//! `rejected/NAME` in the data directory is this as JSON, with `"format":1`.

use replug_watcher::Digest;
use serde::{Deserialize, Serialize};
use std::io;

const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Rejection {
    format: u32,
    pub revision: Digest,
    /// The version number of its trial, if it was a canary.
    pub trial: Option<u64>,
    pub reason: String,
}

impl Rejection {
    pub fn new(revision: Digest, trial: Option<u64>, reason: String) -> Self {
        Self {
            format: FORMAT,
            revision,
            trial,
            reason,
        }
    }

    pub(super) fn decode(bytes: &[u8]) -> io::Result<Self> {
        let rejection: Self = serde_json::from_slice(bytes)?;
        if rejection.format != FORMAT {
            return Err(io::Error::other("a newer replug wrote it"));
        }
        Ok(rejection)
    }
}
