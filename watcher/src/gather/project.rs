//! Adds the files outside a plugin's packages that affect its build, found by cargo's and rustup's
//! rules.

use super::Purpose;
use super::packages::Role;
use super::reader::Reader;
use crate::cargo::{lock, workspace};
use crate::project::{self, Project};
use crate::snapshot::File;
use crate::source::Reason;
use crate::{package, paths};
use std::collections::BTreeSet;
use toml::{Table, Value};

/// A workspace's root.
struct Root {
    folder: String,
    manifest: Table,
}

/// A patch or a replacement, with the folder that its `path` starts from.
pub(super) struct Patch {
    base: String,
    key: String,
    specification: Value,
}

impl Reader<'_> {
    /// Adds the project around the plugin whose manifest is at `main`, and the record of it.
    pub fn add_project(&mut self, main: &str) -> Result<(), Reason> {
        // The compiler reports a manifest that does not parse.
        let Some(mut manifest) = self.manifest(main) else {
            return Ok(());
        };
        let core = BTreeSet::from_iter(self.files.keys().cloned());
        let omitted = self.core.omitted.clone();
        let folder = paths::folder_of(main);
        let top = self.locate("")?;
        let ancestors = paths::ancestors(&top, folder);

        let mut patches = Vec::new();
        let mut project = Project::default();
        self.add_configs(&ancestors, &mut project.configs, &mut patches)?;
        project.toolchain = self.add_toolchain_file(&ancestors)?;
        let root = self.find_root(main, &mut manifest, &top)?;
        let root_manifest = root.as_ref().map_or(&manifest, |root| &root.manifest);
        let needs_dev = self.options.purpose == Purpose::Tests
            || workspace::resolver(main, root_manifest) == workspace::UNIFYING_RESOLVER;
        if needs_dev {
            let role = match self.options.purpose {
                Purpose::Tests => Role::Dependency,
                Purpose::Library => Role::ManifestOnly,
            };
            self.add_dev_dependencies(main, role)?;
        }
        let root_folder = root.as_ref().map_or(folder, |root| &root.folder);
        patches.extend(patches_in(root_folder, root_manifest));
        match &root {
            Some(root) => {
                project.unused_patches = self.add_workspace(main, root, patches, needs_dev)?
            }
            None => self.add_patches(&patches)?,
        }
        for path in self.manifest_paths(main) {
            if let Some(manifest) = self.manifest(&path) {
                self.add_includes(&path, &manifest)?;
            }
        }
        self.note_dot_files(main, root_folder, &top)?;
        self.note_link(folder, &top)?;
        self.note_paths_through_links()?;
        project.workspace = root.map(|root| root.folder);

        // Only leftovers among the core's own files can be part of an older digest.
        self.core
            .omitted
            .retain(|path, _| omitted.contains_key(path) || core.contains(path));
        let added = self.files.keys().filter(|path| !core.contains(*path));
        self.core.added.extend(added.cloned());
        let is_plain =
            project == Project::default() && !workspace::has_root_settings(main, &manifest);
        if is_plain && self.core.added.is_empty() {
            return Ok(());
        }
        let reached = self
            .core
            .added
            .iter()
            .chain(&project.workspace)
            .chain(&project.toolchain);
        let levels = reached.map(|path| paths::parents(path)).max().unwrap_or(0);
        project.top = paths::last_parts(&top, levels);
        self.core.added.insert(project::FILE.into());
        self.insert(project::FILE, File::new(project.encode()))
    }

    /// The manifests of the plugin and of all its path dependencies.
    pub fn manifest_paths(&self, main: &str) -> BTreeSet<String> {
        let packages = self
            .packages
            .iter()
            .map(|folder| paths::join(folder, "Cargo.toml"));
        packages.chain([main.to_owned()]).collect()
    }

    /// Stores an excerpt of a file. If the core holds the whole file, the difference is recorded.
    pub fn insert_excerpt(&mut self, path: &str, excerpt: String) -> Result<(), Reason> {
        let excerpt = File::new(excerpt.into_bytes());
        if let Some(whole) = self
            .files
            .get(path)
            .filter(|old| old.digest() != excerpt.digest())
        {
            self.core.omitted.insert(path.to_owned(), whole.digest());
            self.core.added.insert(path.to_owned());
        }
        self.insert(path, excerpt)
    }

    pub fn read_toml(&mut self, path: &str) -> Result<Table, Reason> {
        let parsed = package::parse(path, self.read(path)?.bytes());
        parsed.map_err(|error| format!("{}:{}: {}", self.show(path), error.line, error.message))
    }

    fn add_toolchain_file(&mut self, ancestors: &[String]) -> Result<Option<String>, Reason> {
        for folder in ancestors {
            for name in ["rust-toolchain", "rust-toolchain.toml"] {
                let path = paths::join(folder, name);
                if self.is_file(&path)? {
                    self.add_file(&path)?;
                    return Ok(Some(path));
                }
            }
        }
        Ok(None)
    }

    /// The workspace that the plugin is a member of, unless it is its own.
    fn find_root(
        &mut self,
        main: &str,
        manifest: &mut Table,
        top: &str,
    ) -> Result<Option<Root>, Reason> {
        let inherits = package::inherits(manifest) || package::inherits_lints(manifest);
        // To cargo a script is a workspace of its own.
        if manifest.contains_key("workspace") || (main.ends_with(".rs") && !inherits) {
            return Ok(None);
        }
        let folder = paths::folder_of(main);
        let named = package::named_workspace(folder, manifest);
        let candidates = match &named {
            Some(root) => vec![root.clone()],
            None => paths::ancestors(top, folder),
        };
        for candidate in candidates {
            let path = paths::join(&candidate, "Cargo.toml");
            if path == main || !self.is_file(&path)? {
                continue;
            }
            let root = Root {
                manifest: self.read_toml(&path)?,
                folder: candidate,
            };
            let Some(table) = root.manifest.get("workspace") else {
                continue;
            };
            let member =
                paths::relative(&paths::join(top, &root.folder), &paths::join(top, folder));
            if workspace::excludes(table, &member) {
                continue;
            }
            let is_member = inherits
                || named.is_some()
                || workspace::lists(table, &member)
                || self.is_locked(&root, manifest)?;
            if !is_member {
                self.notes.push(format!(
                    "{} is built without the lock file and patches of {}, which does not list it: \
                     add {member:?} to `members` or to `exclude` there",
                    self.show(folder),
                    self.show(&path),
                ));
            }
            return Ok(is_member.then_some(root));
        }
        Ok(None)
    }

    /// Whether the workspace's lock file lists the package. A member's path dependency is a member
    /// too, and this shows that without reading every member's manifest.
    fn is_locked(&mut self, root: &Root, manifest: &Table) -> Result<bool, Reason> {
        let path = paths::join(&root.folder, "Cargo.lock");
        if !self.is_file(&path)? {
            return Ok(false);
        }
        let lock = package::parse(&path, self.read(&path)?.bytes());
        let name = package::name(manifest);
        Ok(lock.is_ok_and(|lock| name.is_some_and(|name| lock::has_local(&lock, name))))
    }

    /// Adds the root's manifest, and as much of its lock file and patches as the plugin needs.
    /// Gives the names of the patched packages that it does not.
    fn add_workspace(
        &mut self,
        main: &str,
        root: &Root,
        patches: Vec<Patch>,
        needs_dev: bool,
    ) -> Result<BTreeSet<String>, Reason> {
        self.add_file(&paths::join(&root.folder, "Cargo.toml"))?;
        let path = paths::join(&root.folder, "Cargo.lock");
        if self.is_file(&path)? {
            let whole = self.read_toml(&path)?;
            while let Some(part) = lock::Excerpt::new(&whole, &self.needs(main, root, needs_dev)) {
                let known = self.packages.len();
                let (used, unused): (Vec<_>, Vec<_>) =
                    patches.iter().partition(|patch| part.has(patch.package()));
                self.add_patches(used)?;
                // A patch may have dependencies that the lock file does not know yet.
                if self.packages.len() == known {
                    self.insert_excerpt(&path, part.write())?;
                    return Ok(unused
                        .iter()
                        .map(|patch| patch.package().to_owned())
                        .collect());
                }
            }
            self.add_file(&path)?;
        }
        self.add_patches(&patches)?;
        Ok(BTreeSet::new())
    }

    /// What the plugin and its path dependencies ask of the lock file.
    fn needs(&self, main: &str, root: &Root, needs_dev: bool) -> Vec<lock::Need> {
        let shared = root
            .manifest
            .get("workspace")
            .and_then(|table| table.get("dependencies"));
        let need = |path: String| {
            let mut manifest = self.manifest(&path)?;
            let mut listed = Vec::new();
            if path == main && needs_dev {
                let dev = package::dev_dependencies(&mut manifest).into_iter();
                listed.extend(dev.map(|(key, own)| lock::Requirement::new(key, own, shared)));
            }
            manifest.remove("patch");
            let normal = package::dependencies(&mut manifest).into_iter();
            listed.extend(normal.map(|(key, own)| lock::Requirement::new(key, own, shared)));
            let name = package::name(&manifest).unwrap_or_default().to_owned();
            Some(lock::Need {
                name,
                is_plugin: path == main,
                requirements: listed,
            })
        };
        let mut manifests = self.manifest_paths(main);
        manifests.extend(
            self.manifest_only
                .iter()
                .map(|folder| paths::join(folder, "Cargo.toml")),
        );
        manifests.into_iter().filter_map(need).collect()
    }

    fn add_patches<'p>(
        &mut self,
        patches: impl IntoIterator<Item = &'p Patch>,
    ) -> Result<(), Reason> {
        for Patch {
            base,
            key,
            specification,
        } in patches
        {
            self.add_dependency(base, key, specification, Role::Dependency)?;
        }
        Ok(())
    }
}

impl Patch {
    fn package(&self) -> &str {
        package::name_of(&self.key, &self.specification)
    }
}

pub(super) fn patches_in(base: &str, table: &Table) -> Vec<Patch> {
    let mut table = table.clone();
    let patch = |(key, specification): (&str, &mut Value)| Patch {
        base: base.to_owned(),
        key: key.to_owned(),
        specification: specification.clone(),
    };
    package::overrides(&mut table)
        .into_iter()
        .map(patch)
        .collect()
}
