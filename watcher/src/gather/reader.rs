//! Collects one plugin's files within the size limits, and turns read errors into messages.

use super::exclude::Exclusions;
use super::{DANGLING, GatherOptions, Node, Tree};
use crate::limits::LimitExceeded;
use crate::paths;
use crate::snapshot::{CoreDifference, File, Kind, Snapshot};
use crate::source::{Found, Reason};
use std::collections::{BTreeMap, BTreeSet};
use std::io;

/// Its paths are relative to the folder that holds the plugin.
pub(super) struct Reader<'a> {
    tree: &'a mut dyn Tree,
    folder: &'a str,
    size: u64,
    exclusions: Exclusions,
    pub options: GatherOptions<'a>,
    pub files: BTreeMap<String, File>,
    pub core: CoreDifference,
    /// The folders of the packages that have been read.
    pub packages: BTreeSet<String>,
    /// The folders of the packages of which only the manifest has been read.
    pub manifest_only: BTreeSet<String>,
    /// The dot files that were passed over in subfolders, where they are likely to be data.
    pub hidden: BTreeSet<String>,
    /// How many entries have been looked at for `include`.
    pub visits: usize,
    pub notes: Vec<String>,
}

impl<'a> Reader<'a> {
    pub fn new(tree: &'a mut dyn Tree, folder: &'a str, options: GatherOptions<'a>) -> Self {
        Self {
            tree,
            folder,
            size: 0,
            exclusions: Exclusions::default(),
            options,
            files: BTreeMap::new(),
            core: CoreDifference::default(),
            packages: BTreeSet::new(),
            manifest_only: BTreeSet::new(),
            hidden: BTreeSet::new(),
            visits: 0,
            notes: Vec::new(),
        }
    }

    /// The files so far.
    pub fn snapshot(&self, kind: Kind, entry: &str) -> Found {
        let snapshot =
            Snapshot::new(kind, entry, self.files.clone()).map_err(|error| error.to_string())?;
        Ok(snapshot
            .with_core(self.core.clone())
            .with_origin(self.options.origin))
    }

    pub fn add_file(&mut self, path: &str) -> Result<(), Reason> {
        if self.files.contains_key(path) {
            return Ok(());
        }
        let file = self.read(path)?;
        self.insert(path, file)
    }

    /// Adds a file, or replaces its content.
    pub fn insert(&mut self, path: &str, file: File) -> Result<(), Reason> {
        self.size += file.bytes().len() as u64;
        if let Some(replaced) = self.files.insert(path.to_owned(), file) {
            self.size -= replaced.bytes().len() as u64;
        }
        self.check_limits(0).map_err(|limit| limit.to_string())
    }

    pub fn read(&mut self, path: &str) -> Result<File, Reason> {
        if let Some(file) = self.files.get(path) {
            return Ok(file.clone());
        }
        let shown = self.show(path);
        let Some(size) = self.size_of(path)? else {
            return Err(format!("{shown} does not exist"));
        };
        self.check_limits(size)
            .map_err(|limit| format!("{shown}: {limit}"))?;
        self.read_at_most(path, self.options.limits.size.saturating_add(1))
    }

    /// Reads up to `max_size` bytes of an optional file, without adding it to the snapshot.
    pub fn peek(&mut self, path: &str, max_size: u64) -> Result<Option<File>, Reason> {
        match self.size_of(path)? {
            Some(_) => self.read_at_most(path, max_size).map(Some),
            None => Ok(None),
        }
    }

    /// `None` if nothing is at `path`. Anything there but a file is an error.
    fn size_of(&mut self, path: &str) -> Result<Option<u64>, Reason> {
        let shown = self.show(path);
        match self.probe(path)? {
            Node::File { size, .. } => Ok(Some(size)),
            Node::Missing => Ok(None),
            Node::Dangling => Err(format!("{shown} is {DANGLING}: restore or mount that")),
            Node::Folder { .. } => Err(format!("{shown} is a folder, not a file")),
            Node::Unsupported(what) => Err(format!("{shown} is {what}, not a file: remove it")),
        }
    }

    fn read_at_most(&mut self, path: &str, max_size: u64) -> Result<File, Reason> {
        let file = self.tree.read(&paths::join(self.folder, path), max_size);
        file.map_err(|error| self.unreadable(path, error))
    }

    /// From now on, no list has what the manifest at `path` excludes.
    pub fn add_exclusions(&mut self, path: &str) -> Result<(), Reason> {
        let Some(manifest) = self.manifest(path) else {
            return Ok(());
        };
        let added = self.exclusions.add(paths::folder_of(path), &manifest);
        let shown = self.show(path);
        added.map_err(|why| format!("{shown}: `exclude` in [package.metadata.replug] {why}"))
    }

    /// The names in `folder` that are not excluded.
    pub fn list(&mut self, folder: &str) -> Result<Vec<String>, Reason> {
        let path = paths::join(self.folder, folder);
        let names = self.tree.list(&path);
        let mut names = names.map_err(|error| self.unreadable(folder, error))?;
        if !self.exclusions.is_empty() {
            let (exclusions, folder) = (self.exclusions.clone(), folder.to_owned());
            let is_excluded = move |name: &str| exclusions.covers(&folder, name);
            names.retain(|name| !is_excluded(name));
            self.tree.exclude(&path, Box::new(is_excluded));
        }
        names.sort();
        Ok(names)
    }

    pub fn probe(&mut self, path: &str) -> Result<Node, Reason> {
        let node = self.tree.probe(&paths::join(self.folder, path));
        node.map_err(|error| self.unreadable(path, error))
    }

    /// Whether an optional file is there. Not knowing is an error, as a build without the file
    /// would be another program. As for cargo, a link to nothing is no file.
    pub fn is_file(&mut self, path: &str) -> Result<bool, Reason> {
        let node = self.probe(path)?;
        if matches!(node, Node::Dangling) {
            self.note_skipped(path, DANGLING);
        }
        Ok(matches!(node, Node::File { .. }))
    }

    /// Whether a file or a folder can be seen at `path`. It hides errors, so it is only for hints.
    pub fn is_visible(&mut self, path: &str) -> bool {
        matches!(
            self.probe(path),
            Ok(Node::File { .. } | Node::Folder { .. })
        )
    }

    /// Whether this user lacks the permission to look at `path`.
    pub fn is_forbidden(&mut self, path: &str) -> bool {
        let node = self.tree.probe(&paths::join(self.folder, path));
        node.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    }

    pub fn locate(&mut self, folder: &str) -> Result<String, Reason> {
        let location = self.tree.locate(&paths::join(self.folder, folder));
        location.map_err(|error| self.unreadable(folder, error))
    }

    /// Notes that `path` is left out of the snapshot, because it is `what`.
    pub fn note_skipped(&mut self, path: &str, what: &str) {
        let shown = self.show(path);
        self.notes.push(format!(
            "{} is {what} and is left out",
            shown.escape_debug()
        ));
    }

    /// How to name `path` to a person.
    pub fn show(&self, path: &str) -> String {
        paths::show(self.options.origin, path)
    }

    fn check_limits(&self, extra_bytes: u64) -> Result<(), LimitExceeded> {
        self.options
            .limits
            .check(self.files.len(), self.size.saturating_add(extra_bytes))
    }

    fn unreadable(&self, path: &str, error: io::Error) -> String {
        format!("cannot read {}: {error}", self.show(path))
    }
}
