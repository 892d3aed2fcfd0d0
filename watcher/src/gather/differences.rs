//! Notes on what cargo would see in the plugin's own folder, and will not see in the copy.

use super::reader::Reader;
use crate::{File, package, paths};
use std::collections::BTreeSet;

/// Dot files that say nothing to a build.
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

impl Reader<'_> {
    /// A build script that misses a file may fall back on something else without a word.
    pub fn note_dot_files(&mut self, main: &str, root: &str, top: &str) -> Result<(), String> {
        let mut candidates = BTreeSet::new();
        for path in self.manifest_paths(main) {
            let folder = paths::folder_of(&path);
            let script = self.manifest(&path).and_then(|own| package::build_script(&path, &own));
            let Some(script) = script.and_then(|script| self.files.get(&script)) else { continue };
            // Nearly every project has a repository, so it is named only where it may be missed.
            let mentions_git = mentions_git(script) || mentions_git_crate(&self.files[&path]);
            for name in self.list(folder)? {
                let is_setting = TOOL_SETTINGS.iter().any(|known| name.starts_with(known));
                if name.starts_with('.') && !is_setting && !name.ends_with(".swp") {
                    candidates.insert(paths::join(folder, &name));
                }
            }
            candidates.extend([".env", ".sqlx"].map(|name| paths::join(root, name)));
            if mentions_git {
                let ancestors = paths::ancestors(top, folder).into_iter();
                let mut repositories = ancestors.map(|folder| paths::join(&folder, ".git"));
                candidates.extend(repositories.find(|path| self.exists(path)));
            }
        }
        let mut left_out = Vec::new();
        for path in candidates {
            let inside = format!("{path}/");
            let is_taken = self.files.keys().any(|file| *file == path || file.starts_with(&inside));
            if !is_taken && self.exists(&path) {
                left_out.push(path);
            }
        }
        if let Some(first) = left_out.first() {
            let shown = Vec::from_iter(left_out.iter().map(|path| self.show(path))).join(", ");
            self.notes.push(format!(
                "{} has a build script, but only a copy is built, without {shown}: if the script \
                 reads one, name it under [package.metadata.replug], as in include = [{:?}]",
                self.show(main),
                paths::relative(
                    &paths::join(top, paths::folder_of(main)),
                    &paths::join(top, first)
                ),
            ));
        }
        Ok(())
    }

    /// Paths are followed from where a crate is listed, whereas cargo starts from where it really is.
    pub fn note_link(&mut self, folder: &str, top: &str) {
        let location = self.locate(folder);
        let parent = paths::folder_of(&location);
        if folder.is_empty() || parent == top.trim_end_matches('/') {
            return;
        }
        let seen = paths::ancestors(top, "").into_iter().map(|above| paths::join(top, &above));
        let seen = BTreeSet::from_iter(seen);
        let unseen = paths::ancestors(parent, "").into_iter().map(|up| paths::join(parent, &up));
        for above in unseen.take_while(|above| !seen.contains(above)) {
            for name in ["Cargo.lock", ".cargo/config.toml", "rust-toolchain.toml"] {
                let path = paths::join(&above, name);
                if self.is_file(&path) && !self.is_home(&above) {
                    return self.notes.push(format!(
                        "{} is a link, and is built without {path} and the rest of that project: \
                         watch {parent} instead",
                        self.show(folder),
                    ));
                }
            }
        }
    }
}

fn mentions_git(script: &File) -> bool {
    let text = String::from_utf8_lossy(script.bytes()).to_lowercase();
    text.split(|c: char| !c.is_ascii_alphabetic()).any(|word| word == "git")
}

/// Whether a manifest names one of the crates that read the repository for a build script.
fn mentions_git_crate(manifest: &File) -> bool {
    let text = String::from_utf8_lossy(manifest.bytes());
    ["vergen", "shadow-rs", "git2"].iter().any(|name| text.contains(name))
}
