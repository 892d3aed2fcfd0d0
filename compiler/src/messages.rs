//! Collects rustc's diagnostics, and rewrites the paths in them to the user's.

use crate::error::{BuildError, Diagnostic};
use crate::layout::Layout;
use crate::missing;
use cargo_metadata::CompilerMessage;
use cargo_metadata::diagnostic::{self, DiagnosticLevel, DiagnosticSpan};
use std::collections::BTreeSet;

/// The most bytes that are kept of a build's diagnostics, and of cargo's own messages.
pub(crate) const MAX_MESSAGE_BYTES: usize = 256 << 10;

/// Added to errors about a missing tokio. The SDK's macros cannot give this help themselves,
/// because a macro cannot see a crate's dependencies.
const RUNTIME_HELP: &str = "help: an `async fn` needs a runtime: add to [dependencies] \
                            tokio = { version = \"1\", features = [\"rt-multi-thread\"] }\n\n";

/// Added to errors about a variable that a macro needs, which projects tend to keep in `.env`.
const DOTENV_HELP: &str = "help: only `replug dev` gives a build the variables in .env. Elsewhere set \
                           them in replug's environment, or for sqlx run `cargo sqlx prepare` and \
                           add include = [\".sqlx\"] to [package.metadata.replug]\n\n";

#[derive(Default)]
pub(crate) struct RustcMessages {
    errors: String,
    warnings: String,
    diagnostics: Vec<Diagnostic>,
}

impl RustcMessages {
    /// Adds a diagnostic that cargo relayed. Warnings in downloaded crates, which `-vv` turns on,
    /// are dropped.
    pub fn add_from_cargo(&mut self, diagnostic: CompilerMessage, layout: &Layout<'_>) {
        let is_error = matches!(
            diagnostic.message.level,
            DiagnosticLevel::Error | DiagnosticLevel::Ice
        );
        if is_error || diagnostic.package_id.repr.starts_with("path+") {
            self.add(diagnostic.message, layout);
        }
    }

    pub fn warnings(&self) -> &str {
        self.warnings.trim_end()
    }

    pub fn add(&mut self, diagnostic: diagnostic::Diagnostic, layout: &Layout<'_>) {
        let is_error = matches!(
            diagnostic.level,
            DiagnosticLevel::Error | DiagnosticLevel::Ice
        );
        let text = if is_error {
            &mut self.errors
        } else {
            &mut self.warnings
        };
        // rustc counts its messages at the end. Cargo leaves that out, and so does this.
        let is_count = diagnostic.message.starts_with("aborting due to")
            || diagnostic.message.ends_with(" emitted");
        if text.len() > MAX_MESSAGE_BYTES
            || diagnostic.level == DiagnosticLevel::FailureNote
            || (is_count && diagnostic.spans.is_empty())
        {
            return;
        }
        let lacks_variable = is_error
            && ["`DATABASE_URL`", "not defined at compile time"]
                .iter()
                .any(|words| diagnostic.message.contains(words));
        // sqlx says the same of every query.
        if lacks_variable
            && self
                .diagnostics
                .iter()
                .any(|known| known.message == diagnostic.message)
        {
            return;
        }
        let all = diagnostic
            .spans
            .iter()
            .chain(diagnostic.children.iter().flat_map(|child| &child.spans));
        let mut rendered = diagnostic.rendered.clone().unwrap_or_default();
        let files =
            BTreeSet::from_iter(all.flat_map(expansions).map(|span| span.file_name.as_str()));
        for file in files {
            if let Some(path) = layout.original(file) {
                // A file name follows `-->` or `:::`, and in coloured output an escape sequence
                // too.
                for prefix in ["> \x1b[0m", ": \x1b[0m", "> "] {
                    let written = format!("{prefix}{file}:");
                    let shown = layout.path_map.shown(&path);
                    rendered = rendered.replace(&written, &format!("{prefix}{shown}:"));
                }
            }
        }
        text.push_str(&layout.translate(&rendered));
        let needs_runtime = diagnostic.message.contains("`tokio`")
            || diagnostic.message.contains("`new_multi_thread`");
        if is_error && needs_runtime && !text.contains(RUNTIME_HELP) {
            text.push_str(RUNTIME_HELP);
        }
        if lacks_variable && !text.contains(DOTENV_HELP) {
            text.push_str(DOTENV_HELP);
        }
        if is_error {
            let notes = diagnostic
                .children
                .iter()
                .map(|child| child.message.as_str());
            let words =
                Vec::from_iter([diagnostic.message.as_str()].into_iter().chain(notes)).join("\n");
            text.extend(missing::help_for_diagnostic(layout, &words));
        }
        let primary = diagnostic
            .spans
            .iter()
            .filter(|span| span.is_primary && is_error);
        let mut spans = primary.flat_map(expansions);
        self.diagnostics.extend(spans.find_map(|span| {
            Some(Diagnostic {
                message: layout.translate(&diagnostic.message),
                file: layout.original(&span.file_name)?,
                line: span.line_start,
                column: span.column_start,
            })
        }));
    }

    /// Returns a successful build's warnings. For a failed one, rustc's errors are preferred to
    /// cargo's.
    pub fn finish(self, outcome: Result<(), BuildError>) -> Result<String, BuildError> {
        match outcome {
            Ok(()) => Ok(self.warnings().to_owned()),
            Err(error) if self.errors.is_empty() => Err(error),
            Err(cargos) => {
                let mut error = BuildError::from_output(&self.errors, self.diagnostics);
                // rustc's errors may only follow from what cargo reports, such as a killed process.
                if let Some(shortage) = cargos.shortage().filter(|_| !error.is_transient) {
                    error = error.caused_by(shortage);
                }
                Err(error)
            }
        }
    }
}

/// A span, then the macro calls that it came from.
fn expansions(span: &DiagnosticSpan) -> impl Iterator<Item = &DiagnosticSpan> {
    std::iter::successors(Some(span), |span| Some(&span.expansion.as_ref()?.span))
}
