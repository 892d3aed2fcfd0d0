//! The three kinds of error: one that stops a start, one that keeps a version of a plugin from
//! serving, and one that fails a call.

use replug_compiler::{BuildError, Diagnostic};
use replug_sdk::abi::Status;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::task::JoinError;

/// Why replug could not start. The message names the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct StartError {
    kind: StartErrorKind,
    message: String,
}

/// The kinds of [`StartError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StartErrorKind {
    /// A directory to watch does not exist, and nothing has served from it before.
    MissingSource,
    /// Another replug holds the data directory.
    DataDirInUse,
    /// The data directory cannot be used, or a newer replug wrote it.
    DataDir,
    /// The cache directory cannot be used.
    CacheDir,
    /// A default directory is needed, and the user has no home.
    NoHome,
    /// A manifest cannot be read, or is not valid.
    Manifest,
    /// A public key cannot be read, or is not valid.
    Key,
    /// The system would not start a thread.
    Threads,
    /// A plugin that the manifest requires cannot serve.
    RequiredPlugin,
    /// A goplugin config cannot be read, or is not valid.
    GopluginConfig,
}

impl StartError {
    /// What kind of failure it is.
    pub fn kind(&self) -> StartErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: StartErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
        }
    }

    /// Says which file it is about.
    pub(crate) fn in_file(self, path: &std::path::Path) -> Self {
        Self::new(self.kind, format!("{}: {}", path.display(), self.message))
    }
}

/// Why a version could not be built, loaded or started.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct LoadError {
    /// What happened and what to do, in plain text.
    pub message: String,
    /// The places in the source that it speaks of.
    pub diagnostics: Vec<Diagnostic>,
    /// For a failed build, the message with cargo's colours.
    pub(crate) rendered: Option<String>,
    /// The cause lies outside the version, so trying again may succeed.
    pub(crate) is_transient: bool,
    /// It could not take the state over, and may start with another.
    pub(crate) is_about_state: bool,
}

impl LoadError {
    /// One that only another version can mend.
    pub fn permanent(message: impl ToString) -> Self {
        Self {
            message: message.to_string(),
            diagnostics: Vec::new(),
            rendered: None,
            is_transient: false,
            is_about_state: false,
        }
    }

    pub(crate) fn transient(message: impl ToString) -> Self {
        Self {
            is_transient: true,
            ..Self::permanent(message)
        }
    }

    /// Says that the version could not take the state over, unless the cause lies outside it.
    pub(crate) fn about_state(self) -> Self {
        Self {
            is_about_state: !self.is_transient,
            ..self
        }
    }

    /// The same kind of error, with more said.
    pub(crate) fn reworded(self, reword: impl FnOnce(String) -> String) -> Self {
        Self {
            message: reword(self.message),
            ..self
        }
    }

    /// A mistake in what a plugin declares.
    pub(crate) fn in_metadata(mistake: impl std::fmt::Display) -> Self {
        Self::permanent(format!("mend [package.metadata.replug]: {mistake}"))
    }
}

/// A task that panics, as in the host's observer, fails its version rather than leave it building.
impl From<JoinError> for LoadError {
    fn from(panic: JoinError) -> Self {
        Self::transient(format!("replug's own work on it failed: {panic}"))
    }
}

impl From<BuildError> for LoadError {
    fn from(error: BuildError) -> Self {
        Self {
            message: error.plain(),
            diagnostics: error.diagnostics,
            rendered: Some(error.rendered),
            is_transient: error.is_transient,
            is_about_state: false,
        }
    }
}

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
#[non_exhaustive]
pub struct CallError {
    /// The kind of failure.
    pub code: ErrorCode,
    /// What happened, for a person.
    pub message: String,
    /// Boxed, as every call returns room for one of these.
    #[serde(skip)]
    #[expect(clippy::box_collection, reason = "it keeps the error small")]
    fields: Option<Box<BTreeMap<String, String>>>,
    #[serde(skip)]
    is_unseen: bool,
}

/// The kinds of [`CallError`]. Over HTTP they are written in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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
    /// The plugin says that what the caller named does not exist.
    NotFound,
    /// The plugin says that the request conflicts with how things stand.
    Conflict,
    /// The plugin says that the arguments make no sense, although their types fit.
    Unprocessable,
}

impl ErrorCode {
    /// Whether the caller is to blame, rather than the plugin or replug.
    pub(crate) fn is_mistake(self) -> bool {
        use ErrorCode::*;
        matches!(
            self,
            BadArguments | UnknownCommand | NotFound | Conflict | Unprocessable
        )
    }
}

impl CallError {
    /// An error of this kind.
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        let message = message.into();
        Self {
            code,
            message,
            fields: None,
            is_unseen: false,
        }
    }

    /// For settings that were refused: what is wrong, by each one's dotted path.
    pub fn fields(&self) -> Option<&BTreeMap<String, String>> {
        self.fields.as_deref()
    }

    /// The error for a name that no plugin has.
    #[cold]
    pub fn unknown_plugin(name: &str) -> Self {
        let message = format!("no plugin is named {name:?}: `replug list` shows those there are");
        Self::new(ErrorCode::UnknownPlugin, message)
    }

    /// What a plugin means by the `status` of its `answer`.
    #[inline]
    pub(crate) fn unless_ok(status: Status, answer: &[u8]) -> Result<(), Self> {
        let code = match status {
            Status::OK => return Ok(()),
            Status::BAD_ARGUMENTS => ErrorCode::BadArguments,
            Status::PANIC => ErrorCode::Panic,
            Status::NOT_FOUND => ErrorCode::NotFound,
            Status::CONFLICT => ErrorCode::Conflict,
            Status::UNPROCESSABLE => ErrorCode::Unprocessable,
            Status::TIMED_OUT => ErrorCode::Timeout,
            Status::HANDED_OVER => ErrorCode::Unavailable,
            _ => ErrorCode::PluginError,
        };
        Err(Self::new(code, String::from_utf8_lossy(answer)))
    }

    pub(crate) fn with_fields(self, fields: BTreeMap<String, String>) -> Self {
        Self {
            fields: Some(Box::new(fields)),
            ..self
        }
    }

    /// Says that the request never reached the plugin's code.
    pub(crate) fn unseen(self) -> Self {
        Self {
            is_unseen: true,
            ..self
        }
    }

    /// Whether making the request again would not run it twice.
    pub(crate) fn is_unseen(&self) -> bool {
        self.is_unseen || self.code == ErrorCode::Unavailable
    }

    pub(crate) fn stopping() -> Self {
        Self::new(ErrorCode::Unavailable, "replug is stopping")
    }

    pub(crate) fn timeout(limit: Duration) -> Self {
        let message = format!("no answer within {limit:?}: if it needs longer, raise call-timeout");
        Self::new(ErrorCode::Timeout, message)
    }

    pub(crate) fn request_too_large(limit: usize) -> Self {
        let message = format!(
            "the request is over {limit} bytes: send less, or raise the daemon's max-payload-size"
        );
        Self::new(ErrorCode::TooLarge, message)
    }

    /// `what` is the plugin's result, or an executable's output.
    pub(crate) fn answer_too_large(what: &str, limit: usize) -> Self {
        let message = format!(
            "the {what} is over {limit} bytes: have the plugin return less, or raise the daemon's \
             max-payload-size"
        );
        Self::new(ErrorCode::TooLarge, message)
    }
}
