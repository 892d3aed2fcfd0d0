//! Reads a package's folder, and those of its path dependencies.

use super::differences::is_hidden_data;
use super::reader::Reader;
use super::{DEEPEST, Node, ignore};
use crate::{package, paths};
use toml::{Table, Value};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Plugin,
    /// Packages in its subfolders are left out, as it may be the root of a whole project.
    Dependency,
    /// It is never compiled, and only its manifest counts, for the features that it asks for.
    Outline,
}

/// A walk through one package.
struct Walk<'a> {
    package: &'a str,
    role: Role,
    /// The identities of the folders on the way here. The first is the source's own folder, which
    /// a dependency such as `..` contains.
    above: Vec<(u64, u64)>,
}

impl Reader<'_> {
    pub fn add_package(&mut self, folder: &str, role: Role) -> Result<(), String> {
        let known = if role == Role::Outline {
            &mut self.outlined
        } else {
            &mut self.packages
        };
        if !known.insert(folder.to_owned()) {
            return Ok(());
        }
        let manifest = paths::join(folder, "Cargo.toml");
        self.add_file(&manifest)?;
        if role == Role::Outline {
            return self.add_listed(&manifest, package::dependencies, role);
        }
        let mut walk = Walk {
            package: folder,
            role,
            above: Vec::new(),
        };
        for path in ["", folder] {
            if let Node::Folder { identity } = self.probe(path)? {
                walk.above.extend(identity);
            }
        }
        self.add_folder(folder, &mut walk)?;
        self.add_dependencies(&manifest)
    }

    fn add_folder(&mut self, folder: &str, walk: &mut Walk<'_>) -> Result<(), String> {
        if walk.above.len() > DEEPEST {
            let shown = self.show(walk.package);
            return Err(format!(
                "{shown} has folders over {DEEPEST} deep: flatten them"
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
                self.pass_over(&path, "named with a control character or a backslash");
                continue;
            }
            if let Some(tool) = ignore::left_by(name) {
                self.notes
                    .push(ignore::leftover_note(&self.show(&path), tool));
            }
            let is_leftover = ignore::is_leftover(&path[walk.package.len()..]);
            match self.probe(&path)? {
                Node::Missing => {}
                Node::File { .. } if is_leftover => self.omit(&path),
                Node::File { .. } => self.add_file(&path)?,
                Node::Odd(what) => self.pass_over(&path, what),
                Node::Folder { identity: Some(id) } if walk.above.contains(&id) => {
                    if walk.role == Role::Plugin || walk.above[0] != id {
                        self.pass_over(&path, "a link loop");
                    }
                }
                Node::Folder { identity } => {
                    let depth = walk.above.len();
                    walk.above.extend(identity);
                    self.add_folder(&path, walk)?;
                    walk.above.truncate(depth);
                }
            }
        }
        Ok(())
    }

    /// Keeps a leftover's digest, as an older pin or signature may count the file in.
    fn omit(&mut self, path: &str) {
        if let Some(file) = self.peek(path, self.options.limits.size) {
            self.core.omitted.insert(path.to_owned(), file.digest());
        }
    }

    /// Follows path dependencies.
    pub fn add_dependencies(&mut self, manifest_path: &str) -> Result<(), String> {
        self.add_listed(manifest_path, package::dependencies, Role::Dependency)
    }

    pub fn add_dev_dependencies(&mut self, manifest_path: &str, role: Role) -> Result<(), String> {
        self.add_listed(manifest_path, package::dev_dependencies, role)
    }

    /// A manifest that does not parse lists nothing: the compiler reports it.
    fn add_listed(
        &mut self,
        manifest_path: &str,
        listed: fn(&mut Table) -> Vec<(&str, &mut Value)>,
        role: Role,
    ) -> Result<(), String> {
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
    ) -> Result<(), String> {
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
}
