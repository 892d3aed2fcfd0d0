//! Maps paths between the snapshot, the private copy, and what the user sees.

use replug_watcher::{Snapshot, paths};

/// Stands for a folder above the source whose name the snapshot does not record.
const UNNAMED: &str = ".up/";

/// The paths are absolute, with no closing slash.
pub(crate) struct PathMap {
    /// Holds the whole copy.
    pub tree: String,
    /// The copy of the source's top folder. It is nested deep enough for every `..` to stay in the
    /// tree.
    pub top: String,
    /// The root of the workspace that cargo sees. rustc names files relative to it.
    pub cargo_root: String,
    origin: String,
}

impl PathMap {
    /// `named` are the folders that lead down to the source's top, as far as they are known.
    pub fn new(snapshot: &Snapshot, workspace: &str, named: &str) -> Self {
        let tree = format!("{workspace}/tree");
        let needed = snapshot
            .files()
            .map(|(path, _)| paths::parents(path))
            .max()
            .unwrap_or(0);
        let unnamed = needed.saturating_sub(named.split_terminator('/').count());
        let top = paths::join(&tree, &(UNNAMED.repeat(unnamed) + named));
        Self {
            cargo_root: top.clone(),
            tree,
            top,
            origin: snapshot.origin().to_owned(),
        }
    }

    /// Holds the files that the snapshot names by an absolute path.
    fn absolute(&self) -> String {
        format!("{}/.absolute", self.tree)
    }

    /// Where the copy of the snapshot's `path` is.
    pub fn in_copy(&self, path: &str) -> String {
        match path.strip_prefix('/') {
            Some(absolute) => paths::join(&self.absolute(), absolute),
            None => paths::join(&self.top, path),
        }
    }

    /// The absolute path of a file that rustc mentions.
    pub fn resolve(&self, mentioned: &str) -> String {
        paths::join(&self.cargo_root, mentioned)
    }

    /// The path that the snapshot has, or would have, for `copy_path`.
    pub fn in_snapshot(&self, copy_path: &str) -> String {
        match copy_path.strip_prefix(&self.absolute()) {
            Some(absolute) => absolute.to_owned(),
            None => paths::relative(&self.top, copy_path),
        }
    }

    /// How to name a file of the snapshot to a person.
    pub fn shown(&self, path: &str) -> String {
        paths::join(&self.origin, path)
    }

    /// A message of cargo's or a build script's, with the copy's paths turned into the user's.
    pub fn translate(&self, message: &str) -> String {
        let mut message = message.replace(&self.absolute(), "");
        for folder in self.up_from(&self.top) {
            let shown = self.shown(&self.in_snapshot(&folder));
            message = match shown.as_str() {
                "" => message
                    .replace(&format!("{folder}/"), "")
                    .replace(&folder, "."),
                _ => message.replace(&folder, &shown),
            };
        }
        message
    }

    /// rustc flags that keep the copy's location out of panic messages and debug information. Paths
    /// then start from the workspace's root, as they do under cargo. rustc applies the last flag
    /// that matches.
    pub fn remap_flags(&self) -> Vec<String> {
        let mut remaps = vec![(self.absolute(), "/".to_owned())];
        if paths::is_within(&self.cargo_root, &self.absolute()) {
            remaps.insert(0, (self.cargo_root.clone(), ".".into()));
        } else {
            for folder in self.up_from(&self.cargo_root) {
                let relative = paths::relative(&self.cargo_root, &folder);
                let shown = if relative.is_empty() {
                    ".".into()
                } else {
                    relative
                };
                remaps.push((folder, shown));
            }
        }
        remaps
            .iter()
            .rev()
            .map(|(from, to)| format!("--remap-path-prefix={from}={to}"))
            .collect()
    }

    /// `folder` and those above it in the tree, nearest first.
    fn up_from(&self, folder: &str) -> Vec<String> {
        let parent = |folder: &String| {
            Some(paths::folder_of(folder).to_owned()).filter(|up| paths::is_within(up, &self.tree))
        };
        std::iter::successors(Some(folder.to_owned()), parent).collect()
    }
}
