//! Warns about files that cargo would see in the plugin's own folder, but that the private copy
//! lacks.

use super::ignore;
use super::reader::Reader;
use crate::snapshot::File;
use crate::source::Reason;
use crate::{package, paths};
use std::collections::BTreeSet;

/// Prefixes of the dot files that configure tools, and do not affect a build.
const TOOL_SETTINGS: [&str; 14] = [
    ".DS_Store",
    ".cargo",
    ".clippy",
    ".direnv",
    ".dockerignore",
    ".editorconfig",
    ".git",
    ".helix",
    ".idea",
    ".replug",
    ".rustfmt",
    ".travis",
    ".vscode",
    ".zed",
];

const MAX_NAMED: usize = 10;

/// Whether this is a dot file that a build may read, rather than a tool's settings or scratch file.
pub(super) fn is_hidden_data(name: &str) -> bool {
    let Some(rest) = name.strip_prefix('.') else {
        return false;
    };
    let is_scratch = ignore::is_ignored(rest)
        || rest.contains(".rs")
        || ["#", "_", "tmp", "nfs", "goutputstream"]
            .iter()
            .any(|start| rest.starts_with(start));
    !is_scratch && !TOOL_SETTINGS.iter().any(|known| name.starts_with(known))
}

impl Reader<'_> {
    /// Warns about dot files that are left out. A build script or a macro that cannot find one may
    /// silently fall back on something else.
    pub fn note_dot_files(&mut self, main: &str, root: &str, top: &str) -> Result<(), Reason> {
        let mut candidates = std::mem::take(&mut self.hidden);
        for path in self.manifest_paths(main) {
            let folder = paths::folder_of(&path);
            let script = self
                .manifest(&path)
                .and_then(|own| package::build_script(&path, &own));
            let script = script.and_then(|script| self.files.get(&script)).cloned();
            if script.is_some() {
                let names = self
                    .list(folder)?
                    .into_iter()
                    .filter(|name| is_hidden_data(name));
                candidates.extend(names.map(|name| paths::join(folder, &name)));
                candidates.extend([".env", ".sqlx"].map(|name| paths::join(root, name)));
            }
            // Nearly every project has a `.git`, so warn about it only if the build seems to read
            // it.
            if script.as_ref().is_some_and(mentions_git) || mentions_git_crate(&self.files[&path]) {
                let ancestors = paths::ancestors(top, folder).into_iter();
                let mut repositories = ancestors.map(|folder| paths::join(&folder, ".git"));
                candidates.extend(repositories.find(|path| self.is_visible(path)));
            }
        }
        candidates.retain(|path| {
            let inside = format!("{path}/");
            let next = self.files.range(inside.clone()..).next();
            let has_part = next.is_some_and(|(file, _)| file.starts_with(&inside));
            !has_part && !self.files.contains_key(path) && self.is_visible(path)
        });
        if candidates.is_empty() {
            return Ok(());
        }
        let shown = Vec::from_iter(
            candidates
                .iter()
                .take(MAX_NAMED)
                .map(|path| self.show(path)),
        );
        let mut note = format!(
            "only a copy of {} is built, without {}",
            self.show(main),
            shown.join(", ")
        );
        let (repositories, others): (Vec<_>, Vec<_>) = candidates
            .iter()
            .partition(|path| paths::file_name(path) == ".git");
        if let Some(first) = others.first() {
            let folder = paths::join(top, paths::folder_of(main));
            note.push_str(&format!(
                ": if a build script or a macro reads one, name it under \
                 [package.metadata.replug], as in include = [{:?}]",
                paths::relative(&folder, &paths::join(top, first))
            ));
        }
        if !repositories.is_empty() {
            note.push_str("; for the commit, write `git rev-parse HEAD` to a file in the crate");
        }
        self.notes.push(note);
        Ok(())
    }

    /// Warns about an `include!` or `#[path]` that leaves a symlinked folder. In the copy that
    /// folder is a plain one, so `..` leads somewhere else.
    pub fn note_paths_through_links(&mut self) -> Result<(), Reason> {
        let mut reads = Vec::new();
        for (path, file) in self.files.iter().filter(|(path, _)| path.ends_with(".rs")) {
            let Ok(code) = str::from_utf8(file.bytes()) else {
                continue;
            };
            let starts = code
                .match_indices("\"../")
                .map(|(quote, _)| code.split_at(quote));
            let includes =
                starts.filter(|(before, _)| before.ends_with("!(") || before.ends_with("path = "));
            let literals = includes.filter_map(|(_, quoted)| quoted.split('"').nth(1));
            reads.extend(
                literals
                    .take(MAX_NAMED)
                    .map(|literal| (path.clone(), literal.to_owned())),
            );
        }
        for (path, literal) in reads {
            let (folder, up) = (
                paths::folder_of(&path),
                "../".repeat(paths::parents(&literal)),
            );
            let real = paths::join(&self.locate(folder)?, &up);
            let in_copy = self.locate(&paths::join(folder, &up));
            if in_copy.is_ok_and(|in_copy| in_copy != real) {
                self.notes.push(format!(
                    "{} lies behind a link, so {literal:?} starts from {real} for cargo, but not in \
                     the copy that replug builds: make that folder a path dependency",
                    self.show(&path),
                ));
                break;
            }
        }
        Ok(())
    }

    /// Warns about a crate that is a symlink into another project. replug looks for the project
    /// above the link, whereas cargo looks above its target.
    pub fn note_link(&mut self, folder: &str, top: &str) -> Result<(), Reason> {
        let location = self.locate(folder)?;
        let parent = paths::folder_of(&location);
        if folder.is_empty() || parent == top.trim_end_matches('/') {
            return Ok(());
        }
        let seen = paths::ancestors(top, "")
            .into_iter()
            .map(|above| paths::join(top, &above));
        let seen = BTreeSet::from_iter(seen);
        let unseen = paths::ancestors(parent, "")
            .into_iter()
            .map(|up| paths::join(parent, &up));
        for above in unseen.take_while(|above| !seen.contains(above)) {
            for name in ["Cargo.lock", ".cargo/config.toml", "rust-toolchain.toml"] {
                let path = paths::join(&above, name);
                if self.is_visible(&path) && self.is_cargo_home(&above) == Ok(false) {
                    self.notes.push(format!(
                        "{} is a link, and is built without {path} and the rest of that project: \
                         watch {parent} instead",
                        self.show(folder),
                    ));
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

fn mentions_git(script: &File) -> bool {
    let text = String::from_utf8_lossy(script.bytes()).to_lowercase();
    text.split(|c: char| !c.is_ascii_alphabetic())
        .any(|word| word == "git")
}

/// Whether a manifest names one of the crates that read the repository during a build.
fn mentions_git_crate(manifest: &File) -> bool {
    let text = String::from_utf8_lossy(manifest.bytes());
    ["vergen", "shadow-rs", "git-version", "git-testament"]
        .iter()
        .any(|name| text.contains(name))
}
