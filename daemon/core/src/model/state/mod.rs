//! What can become of a plugin's `#[state]`.

mod compare;

pub(crate) use compare::dropped;

use serde::{Deserialize, Serialize};

/// A checkpoint's first line is this and a SHA-256 in hex.
pub(crate) const SEAL_PREFIX: &[u8] = b"checkpoint 2 ";
pub(crate) const SEAL_LENGTH: usize = SEAL_PREFIX.len() + 64 + 1;

/// What a version starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StateTransfer {
    Carry,
    /// As `Carry`, but it does not start if it would drop anything.
    CarryWhole,
    /// As `Carry`, except for the durable states that are in the copy with this number.
    FromCopy(u32),
    /// For going back to the previous version: its durable states as they were before the update.
    FromBeforeUpdate,
    Reset,
}

impl StateTransfer {
    /// Whether any of the present values go on.
    pub fn carries(self) -> bool {
        matches!(self, Self::Carry | Self::CarryWhole | Self::FromCopy(_))
    }

    /// The number of the copy that is put back.
    pub fn copy(self) -> Option<u32> {
        match self {
            Self::FromCopy(number) => Some(number),
            _ => None,
        }
    }
}

/// A copy of durable state that was set aside, as a version could not take it or was told not to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StateCopy {
    /// Counts the plugin's copies, from 1.
    pub number: u32,
    /// When it was made, in milliseconds since 1970.
    pub time: u64,
    /// Why it was made.
    pub reason: String,
    /// The names of the states that it holds.
    pub states: Vec<String>,
}
