//! Reads a cargo manifest, from a `Cargo.toml` or from frontmatter, as far as snapshots need it.

use crate::{frontmatter, text};
use toml::{Table, Value};
use toml_parser::lexer::TokenKind;

const DEEPEST: usize = 48;

/// The SDK's package name. A dependency on it always means the daemon's own copy.
pub const SDK: &str = "replug-sdk";

/// A file that cannot be read as a manifest.
#[derive(Debug, thiserror::Error)]
#[error("{file}:{line}: {message}")]
pub struct Unreadable {
    /// Its path in the snapshot.
    pub file: String,
    /// Where the mistake is.
    pub line: usize,
    /// What it is.
    pub message: String,
}

/// Parses the `Cargo.toml`, or the frontmatter of the `.rs` file, at `path`.
pub fn parse(path: &str, bytes: &[u8]) -> Result<Table, Unreadable> {
    let at = |line, message| Unreadable { file: path.to_owned(), line, message };
    let mut source = text::decode(bytes).map_err(|message| at(1, message))?;
    if path.ends_with(".rs") {
        let parts = frontmatter::split(&source).map_err(|e| at(e.line, e.to_string()))?;
        source = parts.manifest.into();
    }
    if let Some(offset) = too_deep(&source) {
        let message = format!("tables are nested over {DEEPEST} deep: flatten them");
        return Err(at(text::line_at(source.as_bytes(), offset), message));
    }
    source.parse().map_err(|error: toml::de::Error| {
        let offset = error.span().map_or(0, |span| span.start);
        at(text::line_at(source.as_bytes(), offset), error.message().to_owned())
    })
}

/// Where the nesting passes [`DEEPEST`]. The parser limits brackets and dotted keys each alone,
/// and together they can build a tree that overflows the stack.
fn too_deep(toml: &str) -> Option<usize> {
    let (mut open, mut dots) = (vec![0], 0);
    toml_parser::Source::new(toml).lex().find_map(|token| {
        let depth = open[open.len() - 1] + dots + 1;
        match token.kind() {
            TokenKind::Dot => dots += 1,
            TokenKind::Comma | TokenKind::Newline => dots = 0,
            TokenKind::LeftCurlyBracket | TokenKind::LeftSquareBracket => {
                open.push(depth);
                dots = 0;
            }
            TokenKind::RightCurlyBracket | TokenKind::RightSquareBracket if open.len() > 1 => {
                open.pop();
            }
            _ => {}
        }
        (depth > DEEPEST).then(|| token.span().start())
    })
}

/// Every dependency that building the library can need, as its key and its specification:
/// normal and build dependencies for all targets, and patches.
pub fn dependencies(manifest: &mut Table) -> Vec<(&str, &mut Value)> {
    fn subtables(value: &mut Value) -> impl Iterator<Item = &mut Table> {
        let entries = value.as_table_mut().into_iter().flatten();
        entries.filter_map(|(_, inner)| inner.as_table_mut())
    }
    let mut found = Vec::new();
    for (key, value) in manifest {
        let lists = match key.as_str() {
            "target" => {
                found.extend(subtables(value).flat_map(dependencies));
                continue;
            }
            "patch" => subtables(value).collect(),
            "dependencies" | "build-dependencies" | "build_dependencies" => {
                Vec::from_iter(value.as_table_mut())
            }
            _ => continue,
        };
        found.extend(lists.into_iter().flatten().map(|(key, spec)| (key.as_str(), spec)));
    }
    found
}

/// Whether this dependency is the SDK, under any key.
pub fn is_sdk(key: &str, specification: &Value) -> bool {
    let package = specification.get("package").and_then(Value::as_str);
    package.unwrap_or(key).replace('_', "-") == SDK
}

/// Whether this field or dependency is written `workspace = true`.
pub fn is_inherited(value: &Value) -> bool {
    value.get("workspace") == Some(&Value::Boolean(true))
}

/// Whether the manifest takes anything from a workspace.
pub fn inherits(manifest: &mut Table) -> bool {
    let fields = manifest.get("package").and_then(Value::as_table);
    fields.is_some_and(|fields| fields.values().any(is_inherited))
        || dependencies(manifest).iter().any(|(_, spec)| is_inherited(spec))
}

/// The folders where the workspace of the package in `folder` may be, nearest first.
pub fn workspace_candidates(folder: &str, manifest: &Table) -> Vec<String> {
    let named = manifest.get("package").and_then(|p| p.get("workspace"));
    if let Some(path) = named.and_then(Value::as_str) {
        return vec![crate::paths::join(folder, path)];
    }
    let parent = |folder: &String| Some(crate::paths::join(folder, ".."));
    std::iter::successors(Some(folder.to_owned()), parent).take(16).collect()
}
