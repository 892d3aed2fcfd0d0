//! Finds the cargo workspace around a crate, by cargo's rules, and makes the crate a member.

use super::cargo_toml::{CargoToml, inline};
use anyhow::{Context, Result, bail};
use replug_watcher::{package, paths};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub(super) struct Workspace {
    /// The absolute path of its root.
    pub root: PathBuf,
    /// The root's manifest. Edits stay in memory until it is saved.
    pub manifest: CargoToml,
    /// The absolute path of the crate that it was found for, which need not exist yet.
    pub member: PathBuf,
}

impl Workspace {
    /// The nearest one above the crate in `folder` that does not exclude it, or the one that
    /// `package.workspace` names.
    pub fn around(folder: &Path, named: Option<&str>) -> Result<Option<Self>> {
        let member = absolute(folder)?;
        let candidates = match named {
            Some(root) => vec![join(&member, root)],
            None => member.ancestors().skip(1).map(Path::to_owned).collect(),
        };
        for root in candidates {
            let path = root.join("Cargo.toml");
            if !path.is_file() {
                continue;
            }
            let workspace = Self {
                manifest: CargoToml::read(&path)?,
                root,
                member: member.clone(),
            };
            if workspace.manifest.get(&["workspace"]).is_some() && !workspace.excludes(&member) {
                return Ok(Some(workspace));
            }
        }
        Ok(None)
    }

    fn members(&self) -> Vec<&str> {
        self.manifest.texts(&["workspace", "members"])
    }

    /// `exclude` holds no globs, and a member that is listed without one wins over it.
    fn excludes(&self, folder: &Path) -> bool {
        let contains = |entry: &&str| folder.starts_with(self.root.join(entry));
        self.manifest
            .texts(&["workspace", "exclude"])
            .iter()
            .any(contains)
            && !self.members().iter().any(contains)
    }

    /// Whether `members` names `folder`, by itself or by a glob.
    pub fn covers(&self, folder: &Path) -> bool {
        let options = glob::MatchOptions {
            require_literal_separator: true,
            ..Default::default()
        };
        let mut patterns = self
            .members()
            .into_iter()
            .filter_map(|entry| glob::Pattern::new(&self.glob(entry)).ok());
        !self.excludes(folder) && patterns.any(|pattern| pattern.matches_path_with(folder, options))
    }

    fn glob(&self, entry: &str) -> String {
        paths::join(&glob::Pattern::escape(&self.root.to_string_lossy()), entry)
    }

    /// Adds the crate to `members`, unless it is there already.
    pub fn add_member(&mut self) -> Result<()> {
        if self.covers(&self.member) {
            return Ok(());
        }
        let entry = glob::Pattern::escape(&self.relative(&self.member));
        self.manifest.push(&["workspace"], "members", &entry)
    }

    /// Adds a patch from the crate's manifest to the root's, the only place where cargo reads one.
    pub fn add_patch(&mut self, source: &str, key: &str, patch: &toml::Value) -> Result<()> {
        let mut patch = patch.clone();
        if let Some(toml::Value::String(path)) = patch.get_mut("path")
            && !path.starts_with('/')
        {
            *path = self.relative(&join(&self.member, path));
        }
        match self.manifest.get(&["patch", source, key]) {
            None => {
                self.manifest
                    .table(&["patch", source])?
                    .insert(key, inline(&patch)?);
            }
            Some(existing) if self.normalised(existing) == self.normalised(&patch) => {}
            Some(existing) => bail!(
                "the plugin patches `{key}` with {patch}, but {} patches it with {existing}, and a \
                 workspace has one patch for all its members: remove one of them",
                self.manifest.path.display()
            ),
        }
        Ok(())
    }

    fn normalised(&self, patch: &toml::Value) -> toml::Value {
        let mut patch = patch.clone();
        if let Some(toml::Value::String(path)) = patch.get_mut("path") {
            *path = self.relative(&join(&self.root, path));
        }
        patch
    }

    /// `path` as the root's manifest writes it.
    pub fn relative(&self, path: &Path) -> String {
        let relative = pathdiff::diff_paths(path, &self.root).unwrap_or_else(|| path.into());
        relative.to_string_lossy().into_owned()
    }

    /// The folder of each package but the crate itself, by its name: the root, the members and
    /// their path dependencies. Those that cannot be read are left for cargo to report.
    pub fn packages(&self) -> BTreeMap<String, PathBuf> {
        let mut pending = vec![self.root.clone()];
        for entry in self.members() {
            let matches = glob::glob(&self.glob(entry))
                .into_iter()
                .flatten()
                .flatten();
            pending.extend(matches.filter(|folder| !self.excludes(folder)));
        }
        let (mut packages, mut seen) = (BTreeMap::new(), vec![self.member.clone()]);
        while let Some(folder) = pending.pop() {
            let Ok(folder) = folder.canonicalize() else {
                continue;
            };
            if seen.contains(&folder) {
                continue;
            }
            seen.push(folder.clone());
            let Ok(manifest) = CargoToml::read(&folder.join("Cargo.toml")) else {
                continue;
            };
            pending.extend(
                dependency_paths(&manifest)
                    .iter()
                    .map(|path| join(&folder, path)),
            );
            if let Some(name) = manifest
                .get(&["package", "name"])
                .and_then(toml::Value::as_str)
            {
                // Both spellings give a library of the same name.
                packages.insert(name.replace('_', "-"), folder);
            }
        }
        packages
    }
}

/// The path dependencies of a manifest, of every kind, other than a copy of the SDK.
fn dependency_paths(manifest: &CargoToml) -> Vec<String> {
    let mut owners = vec![&manifest.values];
    owners.extend(manifest.get(&["workspace"]).and_then(toml::Value::as_table));
    if let Some(toml::Value::Table(targets)) = manifest.get(&["target"]) {
        owners.extend(targets.values().filter_map(toml::Value::as_table));
    }
    let lists = owners
        .into_iter()
        .flatten()
        .filter(|(key, _)| key.ends_with("dependencies"));
    let all = lists.filter_map(|(_, list)| list.as_table()).flatten();
    let others = all.filter(|(key, dependency)| !package::is_sdk(key, dependency));
    others
        .filter_map(|(_, dependency)| Some(dependency.get("path")?.as_str()?.into()))
        .collect()
}

/// With links resolved, as cargo sees the folder when it is run there.
fn absolute(folder: &Path) -> Result<PathBuf> {
    let resolve = || {
        let folder = std::path::absolute(folder)?;
        match (folder.canonicalize(), folder.parent(), folder.file_name()) {
            (Err(_), Some(parent), Some(name)) => Ok(parent.canonicalize()?.join(name)),
            (resolved, ..) => resolved,
        }
    };
    resolve().with_context(|| format!("cannot find {}", folder.display()))
}

fn join(folder: &Path, path: &str) -> PathBuf {
    paths::join(&folder.to_string_lossy(), path).into()
}
