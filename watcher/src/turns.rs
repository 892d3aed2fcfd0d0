//! How the nodes that share a source agree which of them makes a scheduled run.

use crate::name::Name;
use crate::source::Reason;
use std::any::Any;
use std::pin::Pin;
use std::time::Duration;

/// A run that has come due.
pub struct Due {
    /// Whose it is.
    pub plugin: Name,
    /// The scheduled function's name.
    pub job: String,
    /// In milliseconds since 1970. It is the same on every node.
    pub time: u64,
    /// The longest that it may take.
    pub timeout: Duration,
}

/// Who makes a run.
pub enum Turn {
    /// This node. No other begins one until the value is dropped.
    Ours(Box<dyn Any + Send + Sync>),
    /// Another node has made it, or is making it.
    Theirs {
        /// Its name.
        node: String,
        /// Why that node may not have made the run after all.
        doubt: Option<String>,
    },
    /// Nobody, because an earlier run may not have ended.
    StillRunning,
}

/// Resolves to who makes a run, or to why that cannot be known.
pub type Taking<'a> = Pin<Box<dyn Future<Output = Result<Turn, Reason>> + Send + 'a>>;

/// Gives each run to at most one node.
pub trait Turns: Send + Sync {
    /// Asks for a run. It must be called on a tokio runtime.
    fn take(&self, due: Due) -> Taking<'_>;
}
