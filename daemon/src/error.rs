//! The two kinds of error: one that stops a start, and one that fails a call.

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Why replug could not start. The message names the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(pub(crate) String);

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
#[non_exhaustive]
pub struct CallError {
    /// The kind of failure.
    pub code: ErrorCode,
    /// What happened, for a person.
    pub message: String,
}

/// The kinds of [`CallError`]. Over HTTP they are written in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorCode {
    /// The arguments do not fit the command.
    BadArguments,
    /// No plugin has that name.
    UnknownPlugin,
    /// The plugin has no such command or symbol.
    UnknownCommand,
    /// The arguments or the result are over a limit.
    TooLarge,
    /// The plugin returned an error.
    PluginError,
    /// The plugin panicked.
    Panic,
    /// The plugin's process died.
    Crash,
    /// The result does not fit the type that the caller asked for.
    BadResult,
    /// No version of the plugin is serving.
    Unavailable,
    /// Too many calls are waiting.
    Overloaded,
    /// The call took too long.
    Timeout,
}

impl CallError {
    /// An error of this kind.
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { code, message }
    }

    pub(crate) fn timeout(limit: Duration) -> Self {
        let message = format!("no answer within {limit:?}: if it needs longer, raise call-timeout");
        Self::new(ErrorCode::Timeout, message)
    }

    pub(crate) fn too_large(what: &str, limit: usize) -> Self {
        let message =
            format!("the {what} is over {limit} bytes: send less, or raise max-payload-size");
        Self::new(ErrorCode::TooLarge, message)
    }
}
