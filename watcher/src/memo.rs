//! The file in which a source keeps a small fact across restarts. All of this blocks.

use crate::files::{self, Durability};
use crate::source::Reason;
use std::path::PathBuf;

/// Without a data directory there is no file, and nothing is kept.
#[derive(Clone, Default)]
pub(crate) struct Memo {
    path: Option<PathBuf>,
    /// The last write failed, and that has been logged.
    is_failing: bool,
}

impl Memo {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self {
            path,
            is_failing: false,
        }
    }

    /// `None` if nothing was ever written. What `parse` refuses is an error.
    pub fn read<T>(&self, parse: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>, Reason> {
        let Some(path) = &self.path else {
            return Ok(None);
        };
        let shown = path.display();
        let unreadable = |error| format!("cannot read {shown}: {error}");
        if !files::exists(path).map_err(unreadable)? {
            return Ok(None);
        }
        let bytes = std::fs::read(path).map_err(unreadable)?;
        match parse(&String::from_utf8_lossy(&bytes)) {
            Some(fact) => Ok(Some(fact)),
            None => Err(format!("{shown} is damaged, or from a newer replug")),
        }
    }

    /// True if it was written. Of several failures in a row, the first is logged.
    pub fn write(&mut self, fact: &str) -> bool {
        let Some(path) = &self.path else {
            return true;
        };
        let written = files::write_atomically(path, fact.as_bytes(), Durability::Synced);
        if let Err(error) = &written
            && !self.is_failing
        {
            tracing::warn!(
                "cannot write {}: {error}; until it can be, a restart may misjudge an empty source",
                path.display()
            );
        }
        self.is_failing = written.is_err();
        written.is_ok()
    }
}
