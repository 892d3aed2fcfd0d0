//! Reads what `[package.metadata.replug] include` names.

use super::differences::is_hidden_data;
use super::reader::Reader;
use super::{DANGLING, MAX_DEPTH, Node, declared_list, ignore};
use crate::paths;
use crate::source::Reason;
use glob::{MatchOptions, Pattern};
use std::collections::BTreeSet;
use toml::Table;

/// As in a shell, a wildcard does not match a leading dot.
const MATCHING: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

const MAX_VISITS: usize = 100_000;
/// The kernel follows 40 links in a path, so a loop has to be caught before that.
const MAX_SEARCH_DEPTH: usize = 32;

/// Marks a vendored crate. Cargo checks each of its files, so none may be left out.
const VENDORED: &str = ".cargo-checksum.json";

impl Reader<'_> {
    /// Adds what the manifest at `path` includes.
    pub fn add_includes(&mut self, path: &str, manifest: &Table) -> Result<(), Reason> {
        let shown = self.show(path);
        let describe =
            |what: String| format!("{shown}: `include` in [package.metadata.replug] {what}");
        for pattern in patterns(manifest).map_err(describe)? {
            if pattern.starts_with('/') {
                return Err(describe(format!(
                    "has {pattern:?}: write it relative to this file"
                )));
            }
            let relative = paths::join("", pattern);
            let parts = Vec::from_iter(relative.split('/').filter(|part| !part.is_empty()));
            let mut read = || {
                let found = self.expand(paths::folder_of(path), &parts)?;
                for path in &found {
                    self.add_included(path, Take::Sources, 0)?;
                }
                Ok::<_, Reason>(found)
            };
            let found = read().map_err(|error| describe(format!("has {pattern:?}: {error}")))?;
            if found.is_empty() {
                self.notes
                    .push(describe(format!("has {pattern:?}, which matches nothing")));
            }
        }
        Ok(())
    }

    /// The paths from `start` that match the `parts` of a pattern.
    fn expand(&mut self, start: &str, parts: &[&str]) -> Result<BTreeSet<String>, Reason> {
        if parts.len() > MAX_DEPTH {
            return Err(format!("a path may have {MAX_DEPTH} parts"));
        }
        let (mut found, mut seen) = (BTreeSet::new(), BTreeSet::new());
        // Each path, with how many parts have led to it and how many wildcards deep it is.
        let mut pending = vec![(start.to_owned(), 0, 0)];
        while let Some((path, used, depth)) = pending.pop() {
            if !seen.insert((path.clone(), used)) {
                continue;
            }
            match (self.visit(&path, depth)?, parts.get(used)) {
                (Node::Missing, _) => {}
                (Node::Dangling, _) => self.note_skipped(&path, DANGLING),
                (_, None) => {
                    found.insert(path);
                }
                (_, Some(part)) if !part.contains(['*', '?', '[']) => {
                    pending.push((paths::join(&path, part), used + 1, depth));
                }
                (Node::Folder { .. }, Some(part)) => {
                    let pattern = Pattern::new(part).map_err(|error| error.msg)?;
                    let next = if *part == "**" { used } else { used + 1 };
                    for name in self.eligible(&path)? {
                        if pattern.matches_with(&name, MATCHING) {
                            pending.push((paths::join(&path, &name), next, depth + 1));
                        }
                    }
                    if *part == "**" {
                        pending.push((path, used + 1, depth));
                    }
                }
                (_, Some(_)) => {}
            }
        }
        Ok(found)
    }

    fn add_included(&mut self, path: &str, take: Take, depth: usize) -> Result<(), Reason> {
        match self.visit(path, depth)? {
            Node::Missing => {}
            Node::Dangling => self.note_skipped(path, DANGLING),
            Node::Unsupported(what) => self.note_skipped(path, what),
            Node::File { .. } if !paths::is_valid(path) => {
                self.note_skipped(path, "named with a control character or a backslash");
            }
            Node::File { .. } if is_cargo_config(path) && take == Take::Sources => {
                let config = self.read_config(path)?;
                self.insert_config(path, &config)?;
            }
            Node::File { .. } => self.add_file(path)?,
            Node::Folder { .. } => {
                let is_vendored = self.is_file(&paths::join(path, VENDORED))?;
                let take = if is_vendored { Take::Everything } else { take };
                let mut names = self.eligible(path)?;
                let hidden = names.extract_if(.., |name| name.starts_with('.'));
                let hidden = hidden.filter(|name| is_hidden_data(name));
                self.hidden
                    .extend(hidden.map(|name| paths::join(path, &name)));
                if take == Take::Everything {
                    names = self.list(path)?;
                }
                for name in names {
                    self.add_included(&paths::join(path, &name), take, depth + 1)?;
                }
            }
        }
        Ok(())
    }

    /// The names in `folder` that a wildcard or a folder includes. The rest must be named
    /// explicitly.
    fn eligible(&mut self, folder: &str) -> Result<Vec<String>, Reason> {
        let mut names = self.list(folder)?;
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        if has(ignore::OWN_FOLDER_MARK) {
            return Ok(Vec::new());
        }
        let has_manifest = has("Cargo.toml");
        names.retain(|name| {
            !(ignore::is_ignored(name.trim_start_matches('.'))
                || ignore::left_by(name).is_some()
                || holds_secrets(folder, name)
                || (has_manifest && name == "target"))
        });
        Ok(names)
    }

    /// Probes one path. Patterns are untrusted, so the number and depth of probes are bounded.
    fn visit(&mut self, path: &str, depth: usize) -> Result<Node, Reason> {
        self.visits += 1;
        if self.visits > MAX_VISITS {
            return Err(format!(
                "over {MAX_VISITS} entries had to be searched: narrow it down"
            ));
        }
        if depth > MAX_SEARCH_DEPTH {
            let shown = self.show(path);
            return Err(format!(
                "{shown} is over {MAX_SEARCH_DEPTH} deep: look for a link loop"
            ));
        }
        self.probe(path)
    }
}

/// How much of a folder is included.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Take {
    Sources,
    Everything,
}

fn patterns(manifest: &Table) -> Result<Vec<&str>, Reason> {
    let texts = declared_list(manifest, "include");
    texts.ok_or_else(|| r#"is a list of paths: write include = ["../proto/*.proto"]"#.into())
}

fn holds_secrets(folder: &str, name: &str) -> bool {
    name.starts_with(".env") || name == ".git" || is_credentials(&paths::join(folder, name))
}

fn is_credentials(path: &str) -> bool {
    is_in_cargo_folder(path) && paths::file_name(path).starts_with("credentials")
}

fn is_cargo_config(path: &str) -> bool {
    let name = paths::file_name(path);
    is_in_cargo_folder(path)
        && (name == "config" || name.ends_with(".toml"))
        && !is_credentials(path)
}

fn is_in_cargo_folder(path: &str) -> bool {
    paths::file_name(paths::folder_of(path)) == ".cargo"
}
