//! The index below which an empty prefix is not believed. It is kept in the source's memo, as a
//! decimal number.

use crate::memo::Memo;
use crate::source::Reason;
use tokio::task::spawn_blocking;

/// No index is above this, so only a listing with keys is believed.
pub(super) const NEVER: u64 = u64::MAX;

pub(super) struct Floor {
    memo: Memo,
    /// Absent until the memo has been read, or a listing has set it.
    index: Option<u64>,
    is_saved: bool,
    /// Whether any plugin has served from the prefix.
    has_last_good: bool,
}

impl Floor {
    pub fn new(memo: Memo, has_last_good: bool) -> Self {
        Self {
            memo,
            index: None,
            is_saved: true,
            has_last_good,
        }
    }

    /// The last index at which the prefix had keys. It fails if that is unknown and plugins are at
    /// stake; the next call then reads the memo again.
    pub async fn get(&mut self) -> Result<u64, Reason> {
        if let Some(index) = self.index {
            return Ok(index);
        }
        let memo = self.memo.clone();
        let read = spawn_blocking(move || memo.read(|text| text.trim().parse().ok())).await;
        let index = match read.map_err(|error| error.to_string())? {
            Ok(Some(index)) => index,
            Ok(None) if self.has_last_good => return Err("no earlier index is recorded".into()),
            Err(reason) if self.has_last_good => return Err(reason),
            Ok(None) => 0,
            Err(reason) => {
                tracing::warn!("{reason}; it will be written anew");
                self.is_saved = false;
                0
            }
        };
        self.index = Some(index);
        Ok(index)
    }

    /// After a failure to write the memo, the next call tries again.
    pub async fn set(&mut self, index: u64) {
        if self.index.replace(index) == Some(index) && self.is_saved {
            return;
        }
        let mut memo = self.memo.clone();
        let write = move || (memo.write(&index.to_string()), memo);
        if let Ok(written) = spawn_blocking(write).await {
            (self.is_saved, self.memo) = written;
        }
    }
}
