//! Why a build failed, in terms of the user's own files.

use crate::shortage::Shortage;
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

/// Phrases from cargo and git that mark a failure as transient: the source is not at fault. So does
/// any [`Shortage`].
const TRANSIENT_PHRASES: [&str; 8] = [
    "spurious network error",
    "failed to download",
    "download of ",
    "failed to fetch",
    "unable to update ",
    "failed to query replaced source",
    "offline mode",
    "linker `cc` not found",
];

/// What rustc and the linker say of a truncated file or incremental cache.
const DAMAGE_PHRASES: [&str; 8] = [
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
const MISSING_FILE_PHRASES: [&str; 2] = ["No such file or directory", "cannot open"];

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
        let mentions = |text: &&str| rendered.contains(text);
        let error = Self {
            is_transient: diagnostics.is_empty() && TRANSIENT_PHRASES.iter().any(mentions),
            diagnostics,
            rendered: rendered.trim_end().to_owned(),
        };
        error.with_shortage()
    }

    /// Makes it transient and adds the remedy, if its text shows a shortage.
    pub(crate) fn with_shortage(self) -> Self {
        match self.shortage() {
            Some(shortage) => self.caused_by(shortage),
            None => self,
        }
    }

    /// What the machine ran out of, if the text says so.
    pub(crate) fn shortage(&self) -> Option<Shortage> {
        Shortage::in_output(&self.plain())
    }

    /// Makes it transient, and adds the remedy.
    pub(crate) fn caused_by(mut self, shortage: Shortage) -> Self {
        self.is_transient = true;
        self.rendered
            .push_str(&format!("\nhelp: {}", shortage.advice()));
        self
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

    /// Whether the error mentions a corrupt file, or one that is missing from the `cache`.
    pub(crate) fn suggests_damage(&self, cache: &Path) -> bool {
        let (plain, cache) = (self.plain(), cache.to_string_lossy());
        // Lines with a gutter quote the user's source, which may say anything.
        let lines = Vec::from_iter(plain.lines().filter(|line| !line.contains(" |")));
        let mentions = |line: &str, any: &[&str]| any.iter().any(|text| line.contains(text));
        // Cargo prints the path and the cause on separate lines. A build script's output may hold
        // both by chance, about its own files, so there they must be on one line.
        let misses_a_file = if plain.contains("failed to run custom build command") {
            lines
                .iter()
                .any(|line| line.contains(&*cache) && mentions(line, &MISSING_FILE_PHRASES))
        } else {
            lines.iter().any(|line| line.contains(&*cache))
                && lines
                    .iter()
                    .any(|line| mentions(line, &MISSING_FILE_PHRASES))
        };
        !self.is_transient
            && (misses_a_file || lines.iter().any(|line| mentions(line, &DAMAGE_PHRASES)))
    }

    /// Whether the damage may be in the shared dependency pool. A compiler crash, or a file that
    /// the plugin's own code cannot read, is no reason to discard the pool.
    pub(crate) fn may_be_in_dependencies(&self) -> bool {
        let is_about_a_file = |one: &Diagnostic| one.message.starts_with("couldn't read");
        !self.rendered.contains("internal compiler error")
            && !self.diagnostics.iter().any(is_about_a_file)
    }

    /// Whether the linker complains about `file`. The echoed linker command always names the file,
    /// so that line, recognised by `--wrap=`, is skipped.
    pub(crate) fn blames(&self, file: &str) -> bool {
        let plain = self.plain();
        plain
            .lines()
            .any(|line| line.contains(file) && !line.contains("--wrap="))
    }
}

impl From<io::Error> for BuildError {
    fn from(error: io::Error) -> Self {
        if let Some(shortage) =
            Shortage::in_output(&error.to_string()).filter(|one| *one != Shortage::Disk)
        {
            return Self::transient(format!("cannot build: {error}")).caused_by(shortage);
        }
        Self::transient(format!(
            "cannot use the cache directory: {error}; free some space there, or choose another \
             with --cache-dir"
        ))
    }
}
