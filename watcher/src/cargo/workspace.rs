//! What a workspace's root manifest decides: its members and its resolver.

use crate::{package, paths};
use glob::{MatchOptions, Pattern};
use toml::{Table, Value};

/// The resolver under which dev-dependencies turn on features in an ordinary build too.
pub const UNIFYING_RESOLVER: &str = "1";

/// The resolver of a build whose root manifest is `root`. `main` is the plugin's own manifest.
pub fn resolver<'a>(main: &str, root: &'a Table) -> &'a str {
    let field = |table: &str, key: &str| root.get(table)?.get(key);
    let named = field("workspace", "resolver").or(field("package", "resolver"));
    if let Some(resolver) = named.and_then(Value::as_str) {
        return resolver;
    }
    let mut edition = field("package", "edition");
    if edition.is_some_and(package::is_inherited) {
        edition = field("workspace", "package").and_then(|shared| shared.get("edition"));
    }
    match edition.and_then(Value::as_str) {
        None if main.ends_with(".rs") && !root.contains_key("workspace") => "3",
        None | Some("2015" | "2018") => UNIFYING_RESOLVER,
        Some("2021") => "2",
        Some(_) => "3",
    }
}

/// Whether a package that is its own workspace root has settings that are ignored when only its
/// [core](crate::snapshot::Snapshot::core) is built. They are ignored there because a core may be a workspace
/// member whose real root is unknown.
pub(crate) fn has_root_settings(main: &str, manifest: &Table) -> bool {
    manifest.contains_key("profile")
        || manifest.contains_key("replace")
        || package::inherits_lints(manifest)
        || resolver(main, manifest) == UNIFYING_RESOLVER
}

/// Whether the path dependency in `folder`, which is relative to the root, is a member too.
pub fn has_dependency(workspace: &Value, folder: &str) -> bool {
    (paths::is_inside(folder) || lists(workspace, folder)) && !excludes(workspace, folder)
}

/// Whether `members` has `folder`, which is relative to the root.
pub(crate) fn lists(workspace: &Value, folder: &str) -> bool {
    let options = MatchOptions {
        require_literal_separator: true,
        ..MatchOptions::new()
    };
    folders(workspace, "members").any(|member| {
        Pattern::new(&member).is_ok_and(|pattern| pattern.matches_with(folder, options))
    })
}

/// Whether `exclude` has `folder`. A member that is spelt out wins over that; a glob does not.
pub(crate) fn excludes(workspace: &Value, folder: &str) -> bool {
    let covers = |key| folders(workspace, key).any(|listed| paths::is_within(folder, &listed));
    covers("exclude") && !covers("members")
}

fn folders<'a>(workspace: &'a Value, key: &str) -> impl Iterator<Item = String> + use<'a> {
    let listed = workspace
        .get(key)
        .and_then(Value::as_array)
        .into_iter()
        .flatten();
    listed.filter_map(|folder| Some(paths::join("", folder.as_str()?)))
}
