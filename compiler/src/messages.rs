//! Gathers the compiler's messages, and gives them the user's file names.

use crate::layout::Layout;
use crate::{BuildError, Diagnostic, missing};
use cargo_metadata::CompilerMessage;
use cargo_metadata::diagnostic::{self, DiagnosticLevel, DiagnosticSpan};
use std::collections::BTreeSet;

/// The most of a build's diagnostics, and of cargo's own messages, that is kept.
pub(crate) const MOST_TEXT: usize = 256 << 10;

/// A macro cannot see a crate's dependencies, so it cannot say this itself.
const RUNTIME_HELP: &str = "help: an `async fn` needs a runtime: add to [dependencies] \
                            tokio = { version = \"1\", features = [\"rt-multi-thread\"] }\n\n";

#[derive(Default)]
pub(crate) struct Messages {
    errors: String,
    warnings: String,
    diagnostics: Vec<Diagnostic>,
}

impl Messages {
    /// With `-vv` come the warnings of other people's crates, which are left out.
    pub fn add_from_cargo(&mut self, said: CompilerMessage, layout: &Layout<'_>) {
        let is_error = matches!(
            said.message.level,
            DiagnosticLevel::Error | DiagnosticLevel::Ice
        );
        if is_error || said.package_id.repr.starts_with("path+") {
            self.add(said.message, layout);
        }
    }

    pub fn warnings(&self) -> &str {
        self.warnings.trim_end()
    }

    pub fn add(&mut self, said: diagnostic::Diagnostic, layout: &Layout<'_>) {
        let is_error = matches!(said.level, DiagnosticLevel::Error | DiagnosticLevel::Ice);
        let text = if is_error {
            &mut self.errors
        } else {
            &mut self.warnings
        };
        // rustc counts its messages at the end. Cargo leaves that out, and so does this.
        let is_count =
            said.message.starts_with("aborting due to") || said.message.ends_with(" emitted");
        if text.len() > MOST_TEXT
            || said.level == DiagnosticLevel::FailureNote
            || (is_count && said.spans.is_empty())
        {
            return;
        }
        let all = said
            .spans
            .iter()
            .chain(said.children.iter().flat_map(|child| &child.spans));
        let mut rendered = said.rendered.clone().unwrap_or_default();
        for file in BTreeSet::from_iter(all.flat_map(expansions).map(|span| &span.file_name)) {
            if let Some(path) = layout.original(file) {
                // The place follows an arrow and, in colour, an escape sequence.
                for lead in ["> \x1b[0m", ": \x1b[0m", "> "] {
                    let written = format!("{lead}{file}:");
                    let shown = layout.places.shown(&path);
                    rendered = rendered.replace(&written, &format!("{lead}{shown}:"));
                }
            }
        }
        text.push_str(&layout.translate(&rendered));
        let needs_runtime =
            said.message.contains("`tokio`") || said.message.contains("`new_multi_thread`");
        if is_error && needs_runtime && !text.contains(RUNTIME_HELP) {
            text.push_str(RUNTIME_HELP);
        }
        if is_error {
            let notes = said.children.iter().map(|child| child.message.as_str());
            let words = Vec::from_iter([said.message.as_str()].into_iter().chain(notes)).join("\n");
            text.extend(missing::help_for_diagnostic(layout, &words));
        }
        let primary = said.spans.iter().filter(|span| span.is_primary && is_error);
        let mut places = primary.flat_map(expansions);
        self.diagnostics.extend(places.find_map(|span| {
            Some(Diagnostic {
                message: layout.translate(&said.message),
                file: layout.original(&span.file_name)?,
                line: span.line_start,
                column: span.column_start,
            })
        }));
    }

    /// The warnings of a build that succeeded, or the best account of one that did not.
    pub fn conclude(self, ran: Result<(), BuildError>) -> Result<String, BuildError> {
        match ran {
            Ok(()) => Ok(self.warnings().to_owned()),
            Err(error) if self.errors.is_empty() => Err(error),
            Err(_) => Err(BuildError::from_output(&self.errors, self.diagnostics)),
        }
    }
}

/// A span, then the macro calls that it came from.
fn expansions(span: &DiagnosticSpan) -> impl Iterator<Item = &DiagnosticSpan> {
    std::iter::successors(Some(span), |span| Some(&span.expansion.as_ref()?.span))
}
