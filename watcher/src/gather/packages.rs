//! Reads a package's folder, and those of its path dependencies.

use super::differences::is_hidden_data;
use super::reader::Reader;
use super::{DANGLING, MAX_DEPTH, Node, ignore};
use crate::source::Reason;
use crate::{package, paths};
use toml::{Table, Value};

/// Why a package is read, which decides how much of it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Plugin,
    /// Packages in its subfolders are left out, as it may be the root of a whole project.
    Dependency,
    /// A dev-dependency that is never compiled. Its manifest is still needed, for the features that
    /// it enables.
    ManifestOnly,
}

/// A walk through one package.
struct Walk<'a> {
    package: &'a str,
    role: Role,
    /// The identities of the folders on the way here. The first is the source's own folder, which
    /// a dependency such as `..` contains.
    ancestors: Vec<(u64, u64)>,
}

impl Reader<'_> {
    pub fn add_package(&mut self, folder: &str, role: Role) -> Result<(), Reason> {
        let known = if role == Role::ManifestOnly {
            &mut self.manifest_only
        } else {
            &mut self.packages
        };
        if !known.insert(folder.to_owned()) {
            return Ok(());
        }
        let manifest = paths::join(folder, "Cargo.toml");
        self.add_file(&manifest)?;
        if role == Role::ManifestOnly {
            return self.add_listed(&manifest, package::dependencies, role);
        }
        self.add_exclusions(&manifest)?;
        let mut walk = Walk {
            package: folder,
            role,
            ancestors: Vec::new(),
        };
        for path in ["", folder] {
            if let Node::Folder { identity } = self.probe(path)? {
                walk.ancestors.extend(identity);
            }
        }
        self.add_folder(folder, &mut walk)?;
        self.add_dependencies(&manifest)
    }

    fn add_folder(&mut self, folder: &str, walk: &mut Walk<'_>) -> Result<(), Reason> {
        if walk.ancestors.len() > MAX_DEPTH {
            let shown = self.show(walk.package);
            return Err(format!(
                "{shown} has folders over {MAX_DEPTH} deep: flatten them"
            ));
        }
        let names = self.list(folder)?;
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        let has_manifest = has("Cargo.toml");
        let is_other_package = has_manifest && walk.role == Role::Dependency;
        if folder != walk.package && (is_other_package || has(ignore::OWN_FOLDER_MARK)) {
            return Ok(());
        }
        for name in &names {
            if !has_manifest && is_hidden_data(name) {
                self.hidden.insert(paths::join(folder, name));
            }
            if ignore::is_ignored(name) || (has_manifest && name == "target") {
                continue;
            }
            let path = paths::join(folder, name);
            if !paths::is_valid(&path) {
                self.note_skipped(&path, "named with a control character or a backslash");
                continue;
            }
            if let Some(tool) = ignore::left_by(name) {
                self.notes
                    .push(ignore::leftover_note(&self.show(&path), tool));
            }
            let is_leftover = ignore::is_leftover(&path[walk.package.len()..]);
            match self.probe(&path)? {
                Node::Missing => {}
                Node::Dangling => self.note_skipped(&path, DANGLING),
                Node::File { .. } if is_leftover => self.omit(&path),
                Node::File { .. } => self.add_file(&path)?,
                Node::Unsupported(what) => self.note_skipped(&path, what),
                Node::Folder { identity: Some(id) } if walk.ancestors.contains(&id) => {
                    if walk.role == Role::Plugin || walk.ancestors[0] != id {
                        self.note_skipped(&path, "a link loop");
                    }
                }
                Node::Folder { identity } => {
                    let depth = walk.ancestors.len();
                    walk.ancestors.extend(identity);
                    self.add_folder(&path, walk)?;
                    walk.ancestors.truncate(depth);
                }
            }
        }
        Ok(())
    }

    /// Leaves a leftover file out but records its digest, because an older pin or signature may
    /// cover it.
    fn omit(&mut self, path: &str) {
        match self.peek(path, self.options.limits.size) {
            Ok(Some(file)) => drop(self.core.omitted.insert(path.to_owned(), file.digest())),
            Ok(None) => {}
            // No build reads it, so the plugin need not fail.
            Err(reason) => self.notes.push(reason),
        }
    }

    /// Follows path dependencies.
    pub fn add_dependencies(&mut self, manifest_path: &str) -> Result<(), Reason> {
        self.add_listed(manifest_path, package::dependencies, Role::Dependency)
    }

    pub fn add_dev_dependencies(&mut self, manifest_path: &str, role: Role) -> Result<(), Reason> {
        self.add_listed(manifest_path, package::dev_dependencies, role)
    }

    /// Reads the path dependencies that `listed` selects from a manifest. One that does not parse
    /// is skipped here, and reported by the compiler.
    fn add_listed(
        &mut self,
        manifest_path: &str,
        listed: fn(&mut Table) -> Vec<(&str, &mut Value)>,
        role: Role,
    ) -> Result<(), Reason> {
        let Some(mut manifest) = self.manifest(manifest_path) else {
            return Ok(());
        };
        let folder = paths::folder_of(manifest_path);
        let inherits = package::inherits(&mut manifest)
            || listed(&mut manifest)
                .iter()
                .any(|(_, own)| package::is_inherited(own));
        let workspace = if inherits {
            self.add_inherited(folder, &manifest)?
        } else {
            None
        };
        for (key, own) in listed(&mut manifest) {
            let (base, specification) = match &workspace {
                Some((root, table)) if package::is_inherited(own) => (
                    root.as_str(),
                    table.get("dependencies").and_then(|all| all.get(key)),
                ),
                _ => (folder, Some(&*own)),
            };
            if let Some(specification) = specification {
                self.add_dependency(base, key, specification, role)?;
            }
        }
        Ok(())
    }

    /// Reads a dependency or a patch if it has a `path`, which starts from `base`.
    pub fn add_dependency(
        &mut self,
        base: &str,
        key: &str,
        specification: &Value,
        role: Role,
    ) -> Result<(), Reason> {
        match specification.get("path").and_then(Value::as_str) {
            Some(path) if !package::is_sdk(key, specification) => self
                .add_package(&paths::join(base, path), role)
                .map_err(|error| format!("path dependency `{key}`: {error}")),
            _ => Ok(()),
        }
    }

    /// A manifest that has been read, if it parses.
    pub fn manifest(&self, path: &str) -> Option<Table> {
        package::parse(path, self.files.get(path)?.bytes()).ok()
    }

    /// Adds the manifest that `folder` inherits from, and returns its folder and `[workspace]`.
    fn add_inherited(
        &mut self,
        folder: &str,
        manifest: &Table,
    ) -> Result<Option<(String, Value)>, Reason> {
        for root in package::workspace_candidates(folder, manifest) {
            let path = paths::join(&root, "Cargo.toml");
            if !self.is_file(&path)? {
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
}
