//! Explains a file that the project may have but the private copy lacks, with the `include` line
//! that would bring it in.

use crate::layout::Layout;
use replug_watcher::{Kind, paths};
use std::collections::BTreeSet;
use std::path::Path;

/// How compilers, build scripts and macros say that there is no such file, in lower case.
const NOT_FOUND: [&str; 6] = [
    "no such file",
    "notfound",
    "file not found",
    "does not exist",
    "not found",
    "could not find",
];

/// Help for a compiler's error, if that is about a missing file. `text` has the copy's paths.
pub(crate) fn help_for_diagnostic(layout: &Layout<'_>, text: &str) -> Option<String> {
    let mut copy_paths = mentioned(layout, text);
    // rustc's `create file` hint is about a missing module. A crate's modules are all copied, so
    // `include` can help only a one-file plugin.
    let mut delimiters = vec![("couldn't read `", '`')];
    if layout.kind == Kind::File {
        delimiters.push(("create file \"", '"'));
    }
    for (start, end) in delimiters {
        if let Some((_, rest)) = text.split_once(start)
            && let Some(path) = rest.split(end).next()
            && !path.starts_with('/')
        {
            copy_paths.insert(layout.path_map.resolve(path));
        }
    }
    copy_paths.retain(|copy_path| !Path::new(copy_path).exists());
    (says_not_found(text) && !copy_paths.is_empty()).then(|| help(layout, &copy_paths))
}

/// Help for a failure of one of the snapshot's build scripts. `text` has the copy's paths.
pub(crate) fn help_for_script(layout: &Layout<'_>, text: &str) -> Option<String> {
    let mut lines = text.lines();
    let failed = lines.find(|line| line.contains("failed to run custom build command"))?;
    if !failed.contains(&layout.path_map.tree) {
        return None;
    }
    let mut copy_paths = in_build_scripts(layout);
    copy_paths.extend(
        mentioned(layout, text)
            .into_iter()
            .filter(|at| !Path::new(at).exists()),
    );
    (says_not_found(text) || !copy_paths.is_empty()).then(|| help(layout, &copy_paths))
}

/// The notice for a build that succeeded although a build script looked for the missing
/// `copy_paths`. Dot files are skipped, because the watcher already reports them.
pub(crate) fn notice(layout: &Layout<'_>, copy_paths: &BTreeSet<String>) -> Option<String> {
    let is_worth_naming = |copy_path: &&String| {
        let path = layout.path_map.in_snapshot(copy_path);
        let is_dot_file = path
            .split('/')
            .any(|part| part.starts_with('.') && part != "..");
        let is_in_package = layout
            .packages
            .iter()
            .any(|own| paths::is_within(copy_path, &own.folder));
        !is_dot_file && !is_in_package
    };
    let copy_paths = BTreeSet::from_iter(copy_paths.iter().filter(is_worth_naming).cloned());
    (!copy_paths.is_empty()).then(|| {
        let (shown, line) = (
            shown(layout, &copy_paths),
            include_line(layout, &copy_paths),
        );
        format!(
            "a build script looks for {shown}, but only a copy is built: if it needs that, add \
             {line} to [package.metadata.replug]"
        )
    })
}

/// The missing paths that the build scripts name in string literals, as `../…` or as a dot file.
pub(crate) fn in_build_scripts(layout: &Layout<'_>) -> BTreeSet<String> {
    let mut copy_paths = BTreeSet::new();
    for (folder, literal) in script_literals(layout) {
        let is_dot_file = [".env", ".sqlx"]
            .iter()
            .any(|name| literal.starts_with(name));
        let Some(start) = literal.find("../").or(is_dot_file.then_some(0)) else {
            continue;
        };
        // The path ends at a format placeholder, a space, an escape or a wildcard.
        let path = literal[start..]
            .split(['{', ' ', '\\', '*'])
            .next()
            .unwrap_or_default();
        let copy_path = paths::join(folder, path);
        if !Path::new(&copy_path).exists() {
            copy_paths.insert(copy_path);
        }
    }
    copy_paths
}

/// The string literals in the snapshot's build scripts, each with its package's folder. This is a
/// guess that needs no parser: whatever stands between two quotes on a line of code.
pub(crate) fn script_literals<'a>(layout: &'a Layout<'_>) -> Vec<(&'a str, String)> {
    let mut literals = Vec::new();
    for package in &layout.packages {
        let Some(script) = &package.build_script else {
            continue;
        };
        let code = String::from_utf8_lossy(&layout.files[script]);
        for line in code
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"))
        {
            let quoted = line.split('"').skip(1).step_by(2);
            literals.extend(quoted.map(|literal| (package.folder.as_str(), literal.to_owned())));
        }
    }
    literals
}

/// The absolute paths in `text` that start in the copy.
fn mentioned(layout: &Layout<'_>, text: &str) -> BTreeSet<String> {
    let tree = &layout.path_map.tree;
    let copy_path = |rest: &str| {
        let end = rest.find(|c: char| c.is_whitespace() || "\"'`:,;()\x1b".contains(c));
        let tail = rest[..end.unwrap_or(rest.len())].trim_end_matches('.');
        paths::join("", &format!("{tree}{tail}"))
    };
    text.split(tree.as_str()).skip(1).map(copy_path).collect()
}

fn says_not_found(text: &str) -> bool {
    let text = text.to_lowercase();
    NOT_FOUND.iter().any(|words| text.contains(words))
}

fn help(layout: &Layout<'_>, copy_paths: &BTreeSet<String>) -> String {
    let lacking = match copy_paths.len() {
        0 => "dot files or anything outside its packages".to_owned(),
        _ => shown(layout, copy_paths),
    };
    format!(
        "help: replug builds only a copy of the plugin, without {lacking}. If that exists, add to \
         {}:\n    [package.metadata.replug]\n    {}\n\n",
        layout.shown_manifest,
        include_line(layout, copy_paths),
    )
}

fn shown(layout: &Layout<'_>, copy_paths: &BTreeSet<String>) -> String {
    let shown = copy_paths.iter().map(|copy_path| {
        layout
            .path_map
            .shown(&layout.path_map.in_snapshot(copy_path))
    });
    Vec::from_iter(shown).join(", ")
}

fn include_line(layout: &Layout<'_>, copy_paths: &BTreeSet<String>) -> String {
    let mut relative = Vec::from_iter(
        copy_paths
            .iter()
            .map(|at| paths::relative(&layout.folder, at)),
    );
    if relative.is_empty() {
        relative.push("../path/to/the/file".into());
    }
    format!("include = {relative:?}")
}
