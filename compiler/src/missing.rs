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
    let mut places = mentioned(layout, text);
    // A crate has all its modules with it, unless they are really missing.
    let is_one_file = layout.kind == Kind::File;
    let leads = [("couldn't read `", '`'), ("create file \"", '"')];
    for (lead, end) in &leads[..if is_one_file { 2 } else { 1 }] {
        let path = text
            .split_once(lead)
            .and_then(|(_, rest)| rest.split(*end).next());
        places.extend(
            path.filter(|path| !path.starts_with('/'))
                .map(|path| layout.places.resolve(path)),
        );
    }
    places.retain(|place| !Path::new(place).exists());
    (says_not_found(text) && !places.is_empty()).then(|| help(layout, &places))
}

/// Help for a failure of one of the snapshot's build scripts. `text` has the copy's paths.
pub(crate) fn help_for_script(layout: &Layout<'_>, text: &str) -> Option<String> {
    let mut lines = text.lines();
    let failed = lines.find(|line| line.contains("failed to run custom build command"))?;
    if !failed.contains(&layout.places.tree) {
        return None;
    }
    let mut places = in_build_scripts(layout);
    places.extend(
        mentioned(layout, text)
            .into_iter()
            .filter(|at| !Path::new(at).exists()),
    );
    (says_not_found(text) || !places.is_empty()).then(|| help(layout, &places))
}

/// For a build that succeeded without the files at `places`. The watcher speaks of dot files.
pub(crate) fn notice(layout: &Layout<'_>, places: &BTreeSet<String>) -> Option<String> {
    let is_worth_naming = |place: &&String| {
        let path = layout.places.in_snapshot(place);
        !path
            .split('/')
            .any(|part| part.starts_with('.') && part != "..")
            && !layout
                .packages
                .iter()
                .any(|own| paths::is_within(place, &own.folder))
    };
    let places = BTreeSet::from_iter(places.iter().filter(is_worth_naming).cloned());
    (!places.is_empty()).then(|| {
        let (shown, line) = (shown(layout, &places), include_line(layout, &places));
        format!(
            "a build script looks for {shown}, but only a copy is built: if it needs that, add \
             {line} to [package.metadata.replug]"
        )
    })
}

/// The places that the build scripts spell out as `../…` or as a dot file, and that are not there.
pub(crate) fn in_build_scripts(layout: &Layout<'_>) -> BTreeSet<String> {
    let mut places = BTreeSet::new();
    for (folder, literal) in script_literals(layout) {
        let is_dot_file = [".env", ".sqlx"]
            .iter()
            .any(|name| literal.starts_with(name));
        let Some(start) = literal.find("../").or(is_dot_file.then_some(0)) else {
            continue;
        };
        // What follows may be a placeholder, or more words.
        let path = literal[start..]
            .split(['{', ' ', '\\', '*'])
            .next()
            .unwrap_or_default();
        let place = paths::join(folder, path);
        if !Path::new(&place).exists() {
            places.insert(place);
        }
    }
    places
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
    let tree = &layout.places.tree;
    let place = |rest: &str| {
        let end = rest.find(|c: char| c.is_whitespace() || "\"'`:,;()\x1b".contains(c));
        paths::join(
            "",
            &format!(
                "{tree}{}",
                rest[..end.unwrap_or(rest.len())].trim_end_matches('.')
            ),
        )
    };
    text.split(tree.as_str()).skip(1).map(place).collect()
}

fn says_not_found(text: &str) -> bool {
    let text = text.to_lowercase();
    NOT_FOUND.iter().any(|words| text.contains(words))
}

fn help(layout: &Layout<'_>, places: &BTreeSet<String>) -> String {
    let lacking = match places.len() {
        0 => "dot files or anything outside its packages".to_owned(),
        _ => shown(layout, places),
    };
    format!(
        "help: replug builds only a copy of the plugin, without {lacking}. If that exists, add to \
         {}:\n    [package.metadata.replug]\n    {}\n\n",
        layout.shown_manifest,
        include_line(layout, places),
    )
}

fn shown(layout: &Layout<'_>, places: &BTreeSet<String>) -> String {
    let shown = places
        .iter()
        .map(|place| layout.places.shown(&layout.places.in_snapshot(place)));
    Vec::from_iter(shown).join(", ")
}

fn include_line(layout: &Layout<'_>, places: &BTreeSet<String>) -> String {
    let mut relative = Vec::from_iter(places.iter().map(|at| paths::relative(&layout.folder, at)));
    if relative.is_empty() {
        relative.push("../path/to/the/file".into());
    }
    format!("include = {relative:?}")
}
