//! Paths within a snapshot: text with `/` between parts, relative to the source's top.
//!
//! A path dependency outside the source gives leading `..` parts or an absolute path. Otherwise
//! paths are always normalised. The compiler maps such a path into its private copy before writing
//! to it.

/// How far above its source a path may reach.
pub(crate) const MAX_PARENTS: usize = 32;

/// `path` as seen from `folder`, with `.` and inner `..` removed as cargo removes them.
pub fn join(folder: &str, path: &str) -> String {
    let folder = if path.starts_with('/') { "" } else { folder };
    let absolute = path.starts_with('/') || folder.starts_with('/');
    let mut parts = Vec::new();
    for part in folder.split('/').chain(path.split('/')) {
        match part {
            "" | "." => {}
            ".." if absolute || parts.last().is_some_and(|last| *last != "..") => {
                parts.pop();
            }
            part => parts.push(part),
        }
    }
    [if absolute { "/" } else { "" }, &parts.join("/")].concat()
}

/// The folder that holds the file at `path`.
pub fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// The last part of `path`.
pub fn file_name(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}

/// A plugin's file name without what marks its kind.
pub fn stem(file: &str) -> &str {
    match file.rsplit_once('.') {
        Some((name, "so")) => name
            .strip_prefix("lib")
            .filter(|rest| !rest.is_empty())
            .unwrap_or(name),
        Some((name, "rs" | "sh" | "bash" | "py" | "pl" | "rb" | "js")) => name,
        _ => file,
    }
}

/// Added to an executable's file name, these name the files that say what its commands take.
pub const DESCRIPTOR_SET: &str = ".protoset";
/// See [`DESCRIPTOR_SET`].
pub const MESSAGE_TYPES: &str = ".types.toml";

/// The file name of a library that serves as `name`.
pub fn library(name: &str) -> String {
    if name.starts_with("lib") {
        format!("lib{name}.so")
    } else {
        format!("{name}.so")
    }
}

/// How many leading `..` parts `path` has.
pub fn parents(path: &str) -> usize {
    path.split('/').take_while(|part| *part == "..").count()
}

/// Whether `path` is `folder`, or lies in it.
pub fn is_within(path: &str, folder: &str) -> bool {
    if folder.is_empty() {
        return parents(path) == 0 && !path.starts_with('/');
    }
    path.strip_prefix(folder)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The path that leads from `folder` to `target`. Both start at one place, and have no `..`.
pub fn relative(folder: &str, target: &str) -> String {
    let (from, to) = (parts(folder), parts(target));
    let common = from
        .iter()
        .zip(&to)
        .take_while(|(one, other)| one == other)
        .count();
    let up = std::iter::repeat_n("..", from.len() - common);
    Vec::from_iter(up.chain(to[common..].iter().copied())).join("/")
}

/// `folder` and each folder above it, nearest first. `top` is the absolute path of the source's top.
pub(crate) fn ancestors(top: &str, folder: &str) -> Vec<String> {
    let count = parts(&join(top, folder)).len().min(MAX_PARENTS) + 1;
    let parent = |folder: &String| Some(join(folder, ".."));
    std::iter::successors(Some(folder.to_owned()), parent)
        .take(count)
        .collect()
}

/// The last `count` parts of `path`.
pub(crate) fn last_parts(path: &str, count: usize) -> String {
    let parts = parts(path);
    let usable = parts
        .iter()
        .rev()
        .take(count)
        .take_while(|part| is_valid(part))
        .count();
    parts[parts.len() - usable..].join("/")
}

fn parts(path: &str) -> Vec<&str> {
    path.split('/').filter(|part| !part.is_empty()).collect()
}

/// How to name `path` to a person, given the snapshot's origin.
pub fn show(origin: &str, path: &str) -> String {
    if path.starts_with('/') || path.starts_with("..") {
        join(origin, path)
    } else {
        format!("{origin}{path}")
    }
}

/// Whether `path` may name a file in a snapshot. Control characters and `\` are out because they
/// would make a digest listing ambiguous.
pub fn is_valid(path: &str) -> bool {
    !matches!(file_name(path), "" | "..")
        && !path.contains(|c: char| c.is_control() || c == '\\')
        && parents(path) <= MAX_PARENTS
        && join("", path) == path
}

/// Whether `path` is valid and stays below the top.
pub fn is_inside(path: &str) -> bool {
    is_valid(path) && parents(path) == 0 && !path.starts_with('/')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joining_normalises() {
        for (folder, path, joined) in [
            ("a", "../_b/./c/", "_b/c"),
            ("a", "../../../x", "../../x"),
            ("a", "/x/../../y", "/y"),
            ("/x", "../y", "/y"),
            ("a", "..", ""),
        ] {
            assert_eq!(join(folder, path), joined);
        }
    }

    #[test]
    fn odd_paths_are_not_inside() {
        assert!(is_inside("a/b c.rs"));
        for path in [
            "", "..", "../a", "a/../b", "a//b", "/a", "a/", "./a", "a\nb",
        ] {
            assert!(!is_inside(path), "{path:?}");
        }
    }
}
