//! Why a build failed, in terms of the user's own files.

use replug_watcher::package::Unreadable;
use serde::{Deserialize, Serialize};
use std::io;

/// A failed build.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", self.plain())]
pub struct BuildError {
    /// The full text, with cargo's colours.
    pub rendered: String,
    /// The errors that have a place in the source.
    pub diagnostics: Vec<Diagnostic>,
    /// The cause lies outside the source, so trying again may succeed.
    pub is_passing: bool,
}

/// A compiler message with its place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Diagnostic {
    /// The message, on its own.
    pub message: String,
    /// The file, as the plugin's snapshot names it.
    pub file: String,
    /// The line, from 1.
    pub line: usize,
    /// The column, from 1.
    pub column: usize,
}

/// What cargo, git and the system say when the source is not to blame.
const PASSING: [&str; 14] = [
    "spurious network error",
    "failed to download",
    "download of ",
    "failed to fetch",
    "unable to update ",
    "failed to query replaced source",
    "offline mode",
    "No space left on device",
    "Disk quota exceeded",
    "Too many open files",
    "Cannot allocate memory",
    "Resource temporarily unavailable",
    "SIGKILL",
    "linker `cc` not found",
];

/// What rustc and the linker say of a truncated file or incremental cache.
const DAMAGE: [&str; 8] = [
    "E0786",
    "E0460",
    "extern location for",
    "invalid metadata",
    "internal compiler error",
    "compiler unexpectedly panicked",
    "truncated or malformed",
    "could not execute process",
];

impl BuildError {
    /// The text without colours.
    pub fn plain(&self) -> String {
        anstream::adapter::strip_str(&self.rendered).to_string()
    }

    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { rendered: message.into(), diagnostics: Vec::new(), is_passing: false }
    }

    pub(crate) fn passing(message: impl Into<String>) -> Self {
        Self { is_passing: true, ..Self::new(message) }
    }

    pub(crate) fn from_output(rendered: &str, diagnostics: Vec<Diagnostic>) -> Self {
        let says = |text: &&str| rendered.contains(text);
        Self {
            is_passing: diagnostics.is_empty() && PASSING.iter().any(says),
            diagnostics,
            rendered: rendered.trim_end().to_owned(),
        }
    }

    pub(crate) fn unreadable(origin: &str, error: Unreadable) -> Self {
        Self {
            rendered: format!("error: {origin}{error}"),
            is_passing: false,
            diagnostics: vec![Diagnostic {
                message: error.message,
                file: error.file,
                line: error.line,
                column: 1,
            }],
        }
    }

    pub(crate) fn suggests_damage(&self) -> bool {
        // Lines with a gutter quote the user's source, which may say anything.
        let plain = self.plain();
        let mut own_words = plain.lines().filter(|line| !line.contains(" |"));
        !self.is_passing && own_words.any(|line| DAMAGE.iter().any(|text| line.contains(text)))
    }
}

impl From<io::Error> for BuildError {
    fn from(error: io::Error) -> Self {
        Self::passing(format!(
            "cannot use the cache directory: {error}; free some space there, or choose another \
             with --cache-dir"
        ))
    }
}
