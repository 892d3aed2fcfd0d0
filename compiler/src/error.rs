//! Why a build failed, in terms of the user's own files.

use replug_watcher::package::Unreadable;
use replug_watcher::paths;
use serde::{Deserialize, Serialize};
use std::io;
use std::path::Path;

/// A failed build.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", self.plain())]
pub struct BuildError {
    /// The full text, with cargo's colours.
    pub rendered: String,
    /// The errors that have a place in the source.
    pub diagnostics: Vec<Diagnostic>,
    /// The cause lies outside the source, so trying again may succeed.
    pub is_transient: bool,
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
const TRANSIENT: [&str; 14] = [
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

/// What cargo, rustc and the linker say of a file that is not there.
const MISSING: [&str; 2] = ["No such file or directory", "cannot open"];

impl BuildError {
    /// The text without colours.
    pub fn plain(&self) -> String {
        anstream::adapter::strip_str(&self.rendered).to_string()
    }

    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self {
            rendered: message.into(),
            diagnostics: Vec::new(),
            is_transient: false,
        }
    }

    pub(crate) fn transient(message: impl Into<String>) -> Self {
        Self {
            is_transient: true,
            ..Self::new(message)
        }
    }

    pub(crate) fn from_output(rendered: &str, diagnostics: Vec<Diagnostic>) -> Self {
        let says = |text: &&str| rendered.contains(text);
        Self {
            is_transient: diagnostics.is_empty() && TRANSIENT.iter().any(says),
            diagnostics,
            rendered: rendered.trim_end().to_owned(),
        }
    }

    pub(crate) fn unreadable(origin: &str, error: Unreadable) -> Self {
        Self {
            rendered: format!(
                "error: {}:{}: {}",
                paths::show(origin, &error.file),
                error.line,
                error.message
            ),
            is_transient: false,
            diagnostics: vec![Diagnostic {
                message: error.message,
                file: error.file,
                line: error.line,
                column: 1,
            }],
        }
    }

    /// Adds how the build differs from cargo's, which may be why it failed.
    pub(crate) fn with_notes(mut self, notices: &[String]) -> Self {
        for notice in notices {
            self.rendered.push_str(&format!("\nnote: {notice}"));
        }
        self
    }

    /// Whether it speaks of a damaged file, or of one that is missing from the `cache`.
    pub(crate) fn suggests_damage(&self, cache: &Path) -> bool {
        let (plain, cache) = (self.plain(), cache.to_string_lossy());
        // Lines with a gutter quote the user's source, which may say anything.
        let lines = Vec::from_iter(plain.lines().filter(|line| !line.contains(" |")));
        let says = |line: &str, any: &[&str]| any.iter().any(|text| line.contains(text));
        // Cargo gives the cause on a line of its own. So may a build script, about its own files.
        let misses_a_file = if plain.contains("failed to run custom build command") {
            lines
                .iter()
                .any(|line| line.contains(&*cache) && says(line, &MISSING))
        } else {
            lines.iter().any(|line| line.contains(&*cache))
                && lines.iter().any(|line| says(line, &MISSING))
        };
        !self.is_transient && (misses_a_file || lines.iter().any(|line| says(line, &DAMAGE)))
    }

    /// A compiler that crashes, or a file that the plugin's own code misses, says nothing against
    /// the dependencies that all plugins share.
    pub(crate) fn may_lie_in_dependencies(&self) -> bool {
        let is_about_a_file = |one: &Diagnostic| one.message.starts_with("couldn't read");
        !self.rendered.contains("internal compiler error")
            && !self.diagnostics.iter().any(is_about_a_file)
    }

    /// Whether the linker complains of `file`, which its command line names in any case.
    pub(crate) fn blames(&self, file: &str) -> bool {
        let plain = self.plain();
        plain
            .lines()
            .any(|line| line.contains(file) && !line.contains("--wrap="))
    }
}

impl From<io::Error> for BuildError {
    fn from(error: io::Error) -> Self {
        Self::transient(format!(
            "cannot use the cache directory: {error}; free some space there, or choose another \
             with --cache-dir"
        ))
    }
}
