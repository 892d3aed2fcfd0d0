//! The wording of what has changed in a plugin, and of what a build leaves out.

use replug_watcher::project::{self, Project};
use replug_watcher::{Snapshot, paths};
use std::collections::BTreeSet;

/// The most files that one line names.
const MAX_NAMED: usize = 5;

/// What has changed from one version to the next, if anything has.
pub(super) fn changes(old: &Snapshot, new: &Snapshot) -> Option<String> {
    match new.changes_since(old) {
        files if !files.is_empty() => Some(list_files(new, &files)),
        _ if old.lock() != new.lock() => Some("its pushed lock file".into()),
        _ => None,
    }
}

/// Says what is left out where a pin or a signature covers only the `core` of `whole`.
pub(super) fn left_out(whole: &Snapshot, core: &Snapshot) -> String {
    let mut files = whole.changes_since(core);
    files.extend(
        Project::of(whole)
            .ok()
            .flatten()
            .iter()
            .flat_map(Project::files),
    );
    files.remove(project::FILE);
    let lacking = if files.is_empty() {
        "its profile, lints and resolver".into()
    } else {
        list_files(whole, &files)
    };
    format!(
        "it is built without {lacking}, as its pin or signature covers only its own files and path \
         dependencies: sign or pin it again to build it as cargo does"
    )
}

/// Some paths of `snapshot`, as a person would name them.
pub(super) fn list_files(snapshot: &Snapshot, files: &BTreeSet<String>) -> String {
    let real = files.iter().filter(|path| *path != project::FILE);
    let mut named = Vec::from_iter(real.map(|path| paths::show(snapshot.origin(), path)));
    match named.len() {
        0 => return "its place in the project".into(),
        1..=MAX_NAMED => {}
        all => {
            named.truncate(MAX_NAMED);
            return format!("{} and {} more", named.join(", "), all - MAX_NAMED);
        }
    }
    named.join(", ")
}
