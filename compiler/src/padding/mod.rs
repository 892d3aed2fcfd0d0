//! Keeps each item of the private copy where it was in the last build, so that an edit recompiles
//! only what it changes.
//!
//! rustc's incremental cache is keyed to positions: an item that has moved by one line or one byte is
//! checked and optimised again, with all that it instantiates. So the copy has blank lines between
//! its items, which an edit uses up or gives back. Nothing but whitespace is ever added, and only
//! between tokens, so the program and the order of its items are the source's.
//!
//! The copy's line numbers are then put right wherever they come out: in `diagnostics`, and in the
//! library's panic `locations` and `debug_info`. Source that could see them in any other way is
//! found by `scan`, and left as it is.

mod debug_info;
pub(crate) mod diagnostics;
mod line_map;
mod locations;
mod placement;
mod scan;

pub(crate) use line_map::LineMap;

use crate::layout::{Layout, Package};
use placement::Placement;
use replug_watcher::{Digest, paths};
use scan::Scan;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A larger file is generated, and so is neither edited nor worth reading token by token.
const MAX_FILE_SIZE: usize = 1 << 20;
/// The folders of a package that are no part of its library.
const NOT_COMPILED: [&str; 3] = ["tests", "benches", "examples"];

/// What one build leaves for the next, for each Rust file by its path in the copy.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Positions(BTreeMap<String, Known>);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Known {
    /// Of the content that `scan` is from.
    digest: Digest,
    scan: Scan,
    placement: Placement,
}

/// Why the lines of a library cannot be put right, so that it must be built from an exact copy.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Doubt {
    #[error("it cannot be read: {0}")]
    Elf(#[from] object::Error),
    #[error("its debug information cannot be read: {0}")]
    Dwarf(#[from] gimli::Error),
    #[error("{0}")]
    Unexpected(&'static str),
}

/// Pads those of the layout's files for which that is safe, and gives the positions to keep.
pub(crate) fn pad(layout: &mut Layout<'_>, last: &Positions) -> Positions {
    let (mut known, mut texts) = (BTreeMap::new(), BTreeMap::new());
    for (path, content) in &layout.files {
        if !is_code(layout, path) {
            continue;
        }
        let digest = Digest::of(content);
        let text = normalized(content);
        let old = last.0.get(path);
        let scan = match (old.filter(|old| old.digest == digest), &text) {
            (Some(same), _) => same.scan.clone(),
            (None, Some(text)) => Scan::of(text),
            (None, None) => Scan::unread(content),
        };
        let placement = old.map(|old| old.placement.clone()).unwrap_or_default();
        known.insert(
            path.clone(),
            Known {
                digest,
                scan,
                placement,
            },
        );
        texts.extend(text.map(|text| (path.clone(), text)));
    }
    let mut padded = Vec::new();
    for path in safe_to_pad(layout, &known) {
        let Known {
            scan, placement, ..
        } = known.get_mut(&path).expect("it was scanned");
        let (text, lines) = placement.apply(&texts[&path], &scan.anchors);
        padded.push((path, text, lines));
    }
    layout.pad(padded);
    Positions(known)
}

/// Gives every line number in a library that was built from a padded copy its true value.
pub(crate) fn restore_lines(library: &mut Vec<u8>, layout: &Layout<'_>) -> Result<(), Doubt> {
    let line_map = |mentioned: &str| layout.line_map(mentioned);
    locations::restore(library, &line_map)?;
    debug_info::restore(library, &line_map)
}

fn is_code(layout: &Layout<'_>, path: &str) -> bool {
    let is_left_out = |package: &Package| {
        let mut folders = NOT_COMPILED
            .iter()
            .map(|name| format!("{}/{name}", package.folder));
        folders.any(|folder| {
            paths::is_within(path, &folder) && !paths::is_within(&layout.folder, &folder)
        })
    };
    path.ends_with(".rs") && !layout.packages.iter().any(is_left_out)
}

/// The text as rustc counts its bytes, ending in a line break.
fn normalized(content: &[u8]) -> Option<String> {
    let mut text = str::from_utf8(content).ok()?.replace("\r\n", "\n");
    if !text.ends_with('\n') {
        text.push('\n');
    }
    (text.len() <= MAX_FILE_SIZE && !text.contains('\r')).then_some(text)
}

fn safe_to_pad(layout: &Layout<'_>, known: &BTreeMap<String, Known>) -> Vec<String> {
    let scans = || known.values().map(|known| &known.scan);
    let is_in_macro_crate = |path: &str| {
        let mut crates = layout
            .packages
            .iter()
            .filter(|package| package.is_proc_macro);
        crates.any(|package| paths::is_within(path, &package.folder))
    };
    let generates_lines = known
        .iter()
        .any(|(path, known)| known.scan.asks_for_lines && is_in_macro_crate(path));
    let tracks_callers =
        scans().any(|scan| scan.asks_for_caller) && scans().any(|scan| scan.tracks_caller);
    let scripts = Vec::from_iter(
        layout
            .packages
            .iter()
            .filter_map(|package| package.build_script.as_ref()),
    );
    // `include!` takes any file, and one that a build script has written.
    let includes_lines = scans().any(|scan| scan.includes_code)
        && layout.files.iter().any(|(path, content)| {
            (!known.contains_key(path) || scripts.contains(&path))
                && Scan::may_define_line_macro(content)
        });
    // A build script may share a module with its library, and its panics are not put right.
    let shares_modules = scripts.iter().any(|script| {
        paths::file_name(paths::folder_of(script)) == "src"
            || known
                .get(*script)
                .is_some_and(|known| known.scan.has_path_attribute)
    });
    if generates_lines
        || includes_lines
        || shares_modules
        || tracks_callers
        || scans().any(|scan| scan.sees_all_lines)
    {
        return Vec::new();
    }
    // What runs during the build would report its panics with the copy's lines.
    let may_run_in_build = layout
        .packages
        .iter()
        .any(|package| package.is_proc_macro || package.has_local_build_dependency);
    let is_library_code = |path: &str| {
        let around = layout
            .packages
            .iter()
            .filter(|package| paths::is_within(path, &package.folder));
        let Some(package) = around.max_by_key(|package| package.folder.len()) else {
            return false;
        };
        let is_own = package.folder == paths::folder_of(&layout.manifest);
        paths::is_within(path, &format!("{}/src", package.folder)) && (is_own || !may_run_in_build)
    };
    let may_be_read = |path: &str| {
        let mut names = scans().flat_map(|scan| &scan.named_files);
        names.any(|name| paths::file_name(path).ends_with(name))
    };
    let safe = known.iter().filter(|(path, known)| {
        !known.scan.anchors.is_empty()
            && (**path == layout.root_module || is_library_code(path))
            && !may_be_read(path)
    });
    safe.map(|(path, _)| path.clone()).collect()
}
