//! What an author should know about a plugin that serves all the same: how its build differs from
//! cargo's, what its signature leaves out, a reload loop, and checkpoints that fail. They are shown with its source's notes.

use super::effects::Serving;
use super::loops::LoopGuard;
use super::sources::Candidate;
use replug_watcher::project::{self, Project};
use replug_watcher::{Name, Snapshot, paths};
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// The most files that one line names.
const MAX_NAMED: usize = 5;

/// Each note, with the id of the source that it belongs to.
pub(super) fn of_plugins<'a>(
    candidates: &'a BTreeMap<Name, Candidate>,
    serving: &HashMap<Name, Serving>,
    loops: &LoopGuard,
) -> Vec<(&'a str, String)> {
    let mut notes = Vec::new();
    for (name, candidate) in candidates {
        let of_trust = candidate.narrowed.as_ref().map(|narrowed| &narrowed.notice);
        let of_build = serving
            .get(name)
            .into_iter()
            .flat_map(|serving| &serving.built.notices);
        let of_loop = loops.note(name);
        let of_state = serving
            .get(name)
            .and_then(|serving| serving.generation.checkpoint_failure());
        for note in of_trust
            .into_iter()
            .chain(of_build)
            .chain(&of_loop)
            .chain(&of_state)
        {
            notes.push((&*candidate.source, format!("{name}: {note}")));
        }
    }
    notes
}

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
