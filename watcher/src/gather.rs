//! The rules of a source's layout: what is a plugin, and which files belong to it.

use crate::{File, Found, Kind, Name, Snapshot, SourceLimits, package, paths};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use toml::{Table, Value};

pub(crate) const SIGNATURE: &str = ".minisig";
const LONGEST_SIGNATURE: u64 = 16 << 10;
pub(crate) const DEEPEST: usize = 64;

/// Files on a disk or in memory, by their path from the source's top.
pub(crate) trait Tree {
    fn probe(&mut self, path: &str) -> io::Result<Node>;
    /// The names in a folder.
    fn list(&mut self, path: &str) -> io::Result<Vec<String>>;
    /// Reads no more than `most` bytes.
    fn read(&mut self, path: &str, most: u64) -> io::Result<File>;
}

pub(crate) enum Node {
    Missing,
    File {
        size: u64,
        is_executable: bool,
    },
    /// The identity tells a link loop, where links exist.
    Folder {
        identity: Option<(u64, u64)>,
    },
    /// Something that must not be read, described for a message.
    Odd(&'static str),
}

/// What one entry of a folder turned out to be.
#[derive(Default)]
pub(crate) struct Gathered {
    /// Its place in the listing and its source, if it is a plugin.
    pub plugin: Option<(Arc<str>, Found)>,
    pub notes: Vec<String>,
}

/// Whether an entry with this name deserves a closer look.
pub(crate) fn may_be_plugin(name: &str) -> bool {
    !is_ignored(name) && !name.starts_with('_') && name != "target" && !name.ends_with(SIGNATURE)
}

/// Dot files, and what editors leave behind.
pub(crate) fn is_ignored(name: &str) -> bool {
    const ENDINGS: [&str; 9] =
        ["~", ".swp", ".swo", ".swx", ".tmp", ".bak", ".orig", "___jb_tmp___", "___jb_old___"];
    name.starts_with('.')
        || (name.starts_with('#') && name.ends_with('#'))
        || name == "4913"
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// Reads the entry at `path`. `origin` is what a person would put before that path.
pub(crate) fn gather(
    tree: &mut dyn Tree,
    path: &str,
    origin: &str,
    limits: SourceLimits,
) -> Gathered {
    gather_as(tree, path, origin, limits, None)
}

/// As [`gather`], for an entry whose kind and name may be known already.
pub(crate) fn gather_as(
    tree: &mut dyn Tree,
    path: &str,
    origin: &str,
    limits: SourceLimits,
    known: Option<(Kind, &str)>,
) -> Gathered {
    let (folder, entry) = (paths::folder_of(path), paths::file_name(path));
    let origin = match folder {
        "" => origin.to_owned(),
        _ => format!("{origin}{folder}/"),
    };
    let mut reader = Reader {
        tree,
        folder,
        origin: &origin,
        limits,
        size: 0,
        files: BTreeMap::new(),
        packages: BTreeSet::new(),
        notes: Vec::new(),
    };
    let named = |kind| (kind, if kind == Kind::Crate { entry } else { paths::stem(entry) });
    let Some((kind, stem)) = known.or_else(|| reader.classify(entry).map(named)) else {
        return Gathered::default();
    };
    if let Err(rule) = stem.parse::<Name>() {
        return Gathered {
            plugin: None,
            notes: vec![format!("{origin}{} is ignored: {rule}", entry.escape_debug())],
        };
    }
    let found = reader.snapshot(kind, entry);
    Gathered { plugin: Some((paths::join(folder, stem).into(), found)), notes: reader.notes }
}

/// Collects one plugin's files. Its paths are relative to the folder that holds the plugin.
struct Reader<'a> {
    tree: &'a mut dyn Tree,
    folder: &'a str,
    origin: &'a str,
    limits: SourceLimits,
    size: u64,
    files: BTreeMap<String, File>,
    packages: BTreeSet<String>,
    notes: Vec<String>,
}

impl Reader<'_> {
    fn classify(&mut self, entry: &str) -> Option<Kind> {
        match self.probe(entry) {
            Ok(Node::Missing) => None,
            Ok(Node::Folder { .. }) => match self.probe(&format!("{entry}/Cargo.toml")) {
                Ok(Node::Missing) => None,
                // A root-owned `lost+found` is no plugin, but a crate that turned unreadable is.
                Err(_) if entry.parse::<Name>().is_err() => None,
                _ => Some(Kind::Crate),
            },
            _ => Kind::of_file(entry),
        }
    }

    fn snapshot(&mut self, kind: Kind, entry: &str) -> Found {
        match kind {
            Kind::Crate => self.add_package(entry, true)?,
            Kind::File => self.add_file(entry).and_then(|()| self.add_dependencies(entry))?,
            Kind::Prebuilt | Kind::Executable => self.add_file(entry)?,
        }
        let snapshot = Snapshot::new(kind, entry, std::mem::take(&mut self.files))?;
        Ok(snapshot.with_origin(self.origin).with_signature(self.signature(entry).as_deref()))
    }

    /// One that cannot be read is as good as none, and matters only where signatures are required.
    fn signature(&mut self, entry: &str) -> Option<String> {
        let path = format!("{entry}{SIGNATURE}");
        let Ok(Node::File { .. }) = self.probe(&path) else { return None };
        let file = self.tree.read(&paths::join(self.folder, &path), LONGEST_SIGNATURE).ok()?;
        Some(crate::text::decode(file.bytes()).ok()?.into_owned())
    }

    fn add_package(&mut self, folder: &str, is_plugin: bool) -> Result<(), String> {
        if !self.packages.insert(folder.to_owned()) {
            return Ok(());
        }
        let manifest = paths::join(folder, "Cargo.toml");
        self.add_file(&manifest)?;
        let mut above = Vec::new();
        for path in ["", folder] {
            if let Node::Folder { identity } = self.probe(path)? {
                above.extend(identity);
            }
        }
        self.add_folder(folder, folder, is_plugin, &mut above)?;
        self.add_dependencies(&manifest)
    }

    /// `above` starts with the source's own folder, which a dependency such as `..` contains.
    fn add_folder(
        &mut self,
        package: &str,
        folder: &str,
        is_plugin: bool,
        above: &mut Vec<(u64, u64)>,
    ) -> Result<(), String> {
        if above.len() > DEEPEST {
            return Err(format!(
                "{} has folders over {DEEPEST} deep: flatten them",
                self.show(package)
            ));
        }
        let names = self.tree.list(&paths::join(self.folder, folder));
        let names = names.map_err(|error| self.unreadable(folder, error))?;
        let has_manifest = names.iter().any(|name| name == "Cargo.toml");
        if has_manifest && !is_plugin && folder != package {
            return Ok(());
        }
        for name in names {
            if is_ignored(&name) || (has_manifest && name == "target") {
                continue;
            }
            let path = paths::join(folder, &name);
            if !paths::is_valid(&path) {
                self.pass_over(&path, "named with a control character or a backslash");
                continue;
            }
            match self.probe(&path)? {
                Node::Missing => {}
                Node::File { .. } => self.add_file(&path)?,
                Node::Odd(what) => self.pass_over(&path, what),
                Node::Folder { identity: Some(id) } if above.contains(&id) => {
                    if is_plugin || above[0] != id {
                        self.pass_over(&path, "a link loop");
                    }
                }
                Node::Folder { identity } => {
                    let depth = above.len();
                    above.extend(identity);
                    self.add_folder(package, &path, is_plugin, above)?;
                    above.truncate(depth);
                }
            }
        }
        Ok(())
    }

    /// Follows path dependencies. A manifest that does not parse has none: the compiler reports it.
    fn add_dependencies(&mut self, manifest_path: &str) -> Result<(), String> {
        let Ok(mut manifest) = package::parse(manifest_path, self.files[manifest_path].bytes())
        else {
            return Ok(());
        };
        let folder = paths::folder_of(manifest_path);
        let workspace = match package::inherits(&mut manifest) {
            true => self.add_workspace(folder, &manifest)?,
            false => None,
        };
        for (key, own) in package::dependencies(&mut manifest) {
            let (base, specification) = match &workspace {
                Some((root, table)) if package::is_inherited(own) => {
                    (root.as_str(), table.get("dependencies").and_then(|all| all.get(key)))
                }
                _ => (folder, Some(&*own)),
            };
            let local = specification.filter(|spec| !package::is_sdk(key, spec));
            if let Some(path) = local.and_then(|spec| spec.get("path")?.as_str()) {
                let context = |error| format!("path dependency `{key}`: {error}");
                self.add_package(&paths::join(base, path), false).map_err(context)?;
            }
        }
        Ok(())
    }

    /// Adds the manifest that `folder` inherits from, and returns its folder and `[workspace]`.
    fn add_workspace(
        &mut self,
        folder: &str,
        manifest: &Table,
    ) -> Result<Option<(String, Value)>, String> {
        for root in package::workspace_candidates(folder, manifest) {
            let path = paths::join(&root, "Cargo.toml");
            if !matches!(self.probe(&path)?, Node::File { .. }) {
                continue;
            }
            let table = package::parse(&path, self.read(&path)?.bytes()).ok();
            if let Some(workspace) = table.and_then(|mut table| table.remove("workspace")) {
                self.add_file(&path)?;
                return Ok(Some((root, workspace)));
            }
        }
        Ok(None)
    }

    fn add_file(&mut self, path: &str) -> Result<(), String> {
        if !self.files.contains_key(path) {
            let file = self.read(path)?;
            self.size += file.bytes().len() as u64;
            self.files.insert(path.to_owned(), file);
        }
        self.check(0)
    }

    fn read(&mut self, path: &str) -> Result<File, String> {
        let shown = self.show(path);
        match self.probe(path)? {
            Node::File { size, .. } => {
                self.check(size).map_err(|limit| format!("{shown}: {limit}"))?
            }
            Node::Missing => return Err(format!("{shown} does not exist")),
            Node::Folder { .. } => return Err(format!("{shown} is a folder, not a file")),
            Node::Odd(what) => return Err(format!("{shown} is {what}, not a file: remove it")),
        }
        let whole = paths::join(self.folder, path);
        let file = self.tree.read(&whole, self.limits.size.saturating_add(1));
        file.map_err(|error| self.unreadable(path, error))
    }

    fn check(&self, more: u64) -> Result<(), String> {
        self.limits.check(self.files.len(), self.size.saturating_add(more))
    }

    fn probe(&mut self, path: &str) -> Result<Node, String> {
        let node = self.tree.probe(&paths::join(self.folder, path));
        node.map_err(|error| self.unreadable(path, error))
    }

    fn pass_over(&mut self, path: &str, what: &str) {
        let shown = self.show(path);
        self.notes.push(format!("{} is {what} and is left out", shown.escape_debug()));
    }

    fn unreadable(&self, path: &str, error: io::Error) -> String {
        format!("cannot read {}: {error}", self.show(path))
    }

    fn show(&self, path: &str) -> String {
        let origin = if path.starts_with('/') { "" } else { self.origin };
        format!("{origin}{path}")
    }
}
