//! Quotes the source at which a request has panicked or crashed.

use replug_core::Snapshot;
use replug_watcher::project::Project;
use replug_watcher::{paths, text};

/// How many lines are shown on each side.
const CONTEXT: usize = 3;

/// The lines around the first `at FILE:LINE` in `message`, if that is in one of the plugin's files.
pub(super) fn around_place_in(message: &str, source: &Snapshot) -> Option<String> {
    let (_, place) = message.split_once(" at ")?;
    let (stem, rest) = place.split_once(".rs:")?;
    let line: usize = rest.split([':', ' ']).next()?.parse().ok()?;
    // rustc names files from the workspace's root.
    let workspace = Project::of(source)
        .ok()?
        .and_then(|project| project.workspace);
    let root = workspace.unwrap_or_else(|| paths::folder_of(&source.main_file().0).into());
    let file = source.file(&paths::join(&root, &format!("{stem}.rs")))?;
    let code = text::decode(file.bytes()).ok()?;
    let mut excerpt = "\n".to_owned();
    for (text, number) in code.lines().zip(1_usize..) {
        if number.abs_diff(line) <= CONTEXT {
            let mark = if number == line { '>' } else { ' ' };
            excerpt += &format!("\n{mark} {number:>4} | {text}");
        }
    }
    Some(excerpt)
}
