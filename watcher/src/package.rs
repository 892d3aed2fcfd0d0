//! Reads a cargo manifest, from a `Cargo.toml` or from frontmatter, as far as snapshots need it.

use crate::{frontmatter, text};
use toml::{Table, Value};
use toml_parser::lexer::TokenKind;

const MAX_NESTING: usize = 48;

/// The SDK's package name. A dependency on it always means the daemon's own copy.
pub const SDK: &str = "replug-sdk";

/// The two spellings of the table of dev-dependencies.
pub const DEV_SECTIONS: [&str; 2] = ["dev-dependencies", "dev_dependencies"];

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
    let at = |line, message| Unreadable {
        file: path.to_owned(),
        line,
        message,
    };
    let mut source = text::decode(bytes).map_err(|error| at(1, error.to_string()))?;
    if path.ends_with(".rs") {
        let parts = frontmatter::split(&source).map_err(|e| at(e.line, e.to_string()))?;
        source = parts.manifest.into();
    }
    if let Some(offset) = too_deep(&source) {
        let message = format!("tables are nested over {MAX_NESTING} deep: flatten them");
        return Err(at(text::line_at(source.as_bytes(), offset), message));
    }
    source.parse().map_err(|error: toml::de::Error| {
        let offset = error.span().map_or(0, |span| span.start);
        at(
            text::line_at(source.as_bytes(), offset),
            error.message().to_owned(),
        )
    })
}

/// The offset at which the nesting exceeds [`MAX_NESTING`]. The parser limits brackets and dotted
/// keys only separately, and together they can build a tree that overflows the stack.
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
        (depth > MAX_NESTING).then(|| token.span().start())
    })
}

/// Every dependency that building the library can need, as its key and its specification:
/// normal and build dependencies for all targets, and patches.
pub fn dependencies(manifest: &mut Table) -> Vec<(&str, &mut Value)> {
    entries_in(
        manifest,
        &[
            "dependencies",
            "build-dependencies",
            "build_dependencies",
            "patch",
        ],
    )
}

/// The dev-dependencies for all targets.
pub fn dev_dependencies(manifest: &mut Table) -> Vec<(&str, &mut Value)> {
    entries_in(manifest, &DEV_SECTIONS)
}

/// The entries of `[patch]` and `[replace]`.
pub fn overrides(manifest: &mut Table) -> Vec<(&str, &mut Value)> {
    entries_in(manifest, &["patch", "replace"])
}

fn entries_in<'a>(manifest: &'a mut Table, sections: &[&str]) -> Vec<(&'a str, &'a mut Value)> {
    fn subtables(value: &mut Value) -> impl Iterator<Item = &mut Table> {
        let entries = value.as_table_mut().into_iter().flatten();
        entries.filter_map(|(_, inner)| inner.as_table_mut())
    }
    let mut found = Vec::new();
    for (key, value) in manifest {
        let lists = match key.as_str() {
            "target" => {
                found.extend(subtables(value).flat_map(|target| entries_in(target, sections)));
                continue;
            }
            other if !sections.contains(&other) => continue,
            "patch" => subtables(value).collect(),
            _ => Vec::from_iter(value.as_table_mut()),
        };
        found.extend(
            lists
                .into_iter()
                .flatten()
                .map(|(key, spec)| (key.as_str(), spec)),
        );
    }
    found
}

/// The name of the package that a manifest describes.
pub fn name(manifest: &Table) -> Option<&str> {
    manifest.get("package")?.get("name")?.as_str()
}

/// The name of the package that a dependency, a patch or a replacement stands for.
pub fn name_of<'a>(key: &'a str, specification: &'a Value) -> &'a str {
    let unversioned = key.split([':', '@']).next().unwrap_or(key);
    specification
        .get("package")
        .and_then(Value::as_str)
        .unwrap_or(unversioned)
}

/// Whether this dependency is the SDK, under any key.
pub fn is_sdk(key: &str, specification: &Value) -> bool {
    name_of(key, specification).replace('_', "-") == SDK
}

/// Where the build script of the manifest at `path` is, if that file exists.
pub fn build_script(path: &str, manifest: &Table) -> Option<String> {
    // A one-file plugin has no build script.
    if path.ends_with(".rs") {
        return None;
    }
    let setting = manifest
        .get("package")
        .and_then(|package| package.get("build"));
    let script = match setting {
        Some(Value::Boolean(false)) => return None,
        Some(Value::String(script)) => script,
        _ => "build.rs",
    };
    Some(crate::paths::join(crate::paths::folder_of(path), script))
}

/// Whether this field or dependency is written `workspace = true`.
pub fn is_inherited(value: &Value) -> bool {
    value.get("workspace") == Some(&Value::Boolean(true))
}

/// Whether the manifest takes its lints from a workspace.
pub fn inherits_lints(manifest: &Table) -> bool {
    manifest.get("lints").is_some_and(is_inherited)
}

/// The folder of the workspace that the package in `folder` says that it belongs to.
pub(crate) fn named_workspace(folder: &str, manifest: &Table) -> Option<String> {
    Some(crate::paths::join(
        folder,
        manifest.get("package")?.get("workspace")?.as_str()?,
    ))
}

/// Whether the manifest takes a field or a dependency from a workspace.
pub fn inherits(manifest: &mut Table) -> bool {
    let fields = manifest.get("package").and_then(Value::as_table);
    fields.is_some_and(|fields| fields.values().any(is_inherited))
        || dependencies(manifest)
            .iter()
            .any(|(_, spec)| is_inherited(spec))
}

/// The folders where the workspace of the package in `folder` may be, nearest first.
pub fn workspace_candidates(folder: &str, manifest: &Table) -> Vec<String> {
    if let Some(root) = named_workspace(folder, manifest) {
        return vec![root];
    }
    let parent = |folder: &String| Some(crate::paths::join(folder, ".."));
    std::iter::successors(Some(folder.to_owned()), parent)
        .take(16)
        .collect()
}
