//! Rewrites a package's manifest for the private copy: inherited values are filled in, all targets
//! but the library are removed, and every path points into the copy or at the SDK.

use super::path_map::PathMap;
use replug_watcher::package::{self, Unreadable};
use replug_watcher::{Snapshot, paths};
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use toml::{Table, Value, toml};

/// What becomes of a package's dev-dependencies in the private copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DevDependencies {
    Keep,
    Remove,
}

/// Why `workspace = true` cannot be resolved.
#[derive(Debug, thiserror::Error)]
enum InheritError {
    #[error("it says `workspace = true`, but is in no workspace")]
    NotInWorkspace,
    #[error("there is no [workspace.lints] to inherit")]
    MissingLints,
    #[error("[workspace.{section}] has no `{key}` to inherit")]
    MissingKey { section: &'static str, key: String },
}

/// A package of the snapshot.
pub(crate) struct Package {
    pub name: String,
    pub folder: String,
    pub build_script: Option<String>,
}

/// Moves a snapshot's manifests into the private copy.
pub(super) struct Relocator<'a> {
    snapshot: &'a Snapshot,
    sdk: &'a str,
    /// The snapshot has no project record, so it may be a workspace member whose root is unknown.
    is_core: bool,
    path_map: &'a PathMap,
    /// The snapshot paths of the path dependencies' manifests that are still to be rewritten.
    queued: Vec<String>,
    /// How the build will differ from cargo's.
    notices: Vec<String>,
}

impl<'a> Relocator<'a> {
    pub fn new(snapshot: &'a Snapshot, sdk: &'a str, is_core: bool, path_map: &'a PathMap) -> Self {
        Self {
            snapshot,
            sdk,
            is_core,
            path_map,
            queued: Vec::new(),
            notices: Vec::new(),
        }
    }

    pub fn path_map(&self) -> &'a PathMap {
        self.path_map
    }

    pub fn note(&mut self, notice: String) {
        self.notices.push(notice);
    }

    pub fn into_notices(self) -> Vec<String> {
        self.notices
    }

    pub fn parse(&self, path: &str) -> Result<Table, Unreadable> {
        parse(self.snapshot, path)
    }

    /// The paths of the snapshot's files that are copied into the folder `copy_path`.
    pub fn files_in(&self, copy_path: &str) -> impl Iterator<Item = &str> {
        let all = self.snapshot.files().map(|(path, _)| path);
        all.filter(move |path| paths::is_within(&self.path_map.in_copy(path), copy_path))
    }

    /// Rewrites the queued manifests and adds them to `manifests`, which is keyed by the path in
    /// the copy. Two snapshot paths may map to the same one.
    pub fn relocate_queued(
        &mut self,
        mut manifests: BTreeMap<String, Table>,
    ) -> Result<BTreeMap<String, Table>, Unreadable> {
        while let Some(path) = self.queued.pop() {
            if let Entry::Vacant(entry) = manifests.entry(self.path_map.in_copy(&path)) {
                let manifest = entry.insert(self.relocate(&path, DevDependencies::Remove)?);
                // The snapshot may hold only the manifest of a dev-dependency, but cargo demands a
                // target.
                let folder = self.path_map.in_copy(paths::folder_of(&path));
                if self.files_in(&folder).all(|file| !file.ends_with(".rs")) {
                    table(manifest, "lib")
                        .entry("path")
                        .or_insert("src/lib.rs".into());
                }
            }
        }
        Ok(manifests)
    }

    /// The manifest at `path`, ready for the copy. Its path dependencies are queued.
    pub fn relocate(&mut self, path: &str, dev: DevDependencies) -> Result<Table, Unreadable> {
        let mut manifest = self.parse(path)?;
        let folder = paths::folder_of(path);
        if !path.ends_with(".rs") && !manifest.contains_key("package") {
            let message = "it has no [package]: a plugin is one library crate";
            return Err(error_at(path, 1, message.into()));
        }
        if dev == DevDependencies::Remove {
            remove_dev_dependencies(&mut manifest, |_| true);
        }
        self.inherit(folder, &mut manifest)
            .map_err(|error| error_at(path, 1, error.to_string()))?;
        remove_dev_dependencies(&mut manifest, |own| self.is_left_out(folder, own));
        keep_only_the_library(&mut manifest);
        for listed in [package::dependencies, package::dev_dependencies] {
            for (key, specification) in listed(&mut manifest) {
                self.redirect(folder, key, specification);
            }
        }
        Ok(manifest)
    }

    /// Points a dependency or a patch, whose `path` starts from `folder`, into the copy.
    pub fn redirect(&mut self, folder: &str, key: &str, specification: &mut Value) {
        if package::is_sdk(key, specification) {
            let is_optional = specification.get("optional").cloned();
            let mut sdk = fields([("path", self.sdk), ("package", package::SDK)]);
            if let Some(optional) = is_optional {
                sdk.insert("optional".into(), optional);
            }
            *specification = sdk.into();
        } else if let Some(Value::String(location)) = specification.get_mut("path") {
            let target = paths::join(folder, location);
            self.queued.push(paths::join(&target, "Cargo.toml"));
            *location = self.path_map.in_copy(&target);
        }
    }

    /// Whether this is a path dependency that the snapshot does not hold.
    pub fn is_left_out(&self, folder: &str, specification: &Value) -> bool {
        let location = specification.get("path").and_then(Value::as_str);
        location.is_some_and(|location| {
            let manifest = paths::join(&paths::join(folder, location), "Cargo.toml");
            self.snapshot.file(&manifest).is_none()
        })
    }

    /// Copies in what the manifest takes from its workspace.
    fn inherit(&mut self, folder: &str, manifest: &mut Table) -> Result<(), InheritError> {
        let candidates = package::workspace_candidates(folder, manifest);
        let found = candidates.into_iter().find_map(|root| {
            let workspace = self
                .parse(&paths::join(&root, "Cargo.toml"))
                .ok()?
                .remove("workspace");
            Some((root, workspace?))
        });
        let Some((root, workspace)) = found else {
            // A snapshot without a project record lacks the workspace if only dev-dependencies
            // inherit.
            remove_dev_dependencies(manifest, package::is_inherited);
            if package::inherits(manifest) {
                return Err(InheritError::NotInWorkspace);
            }
            return Ok(());
        };
        let is_own_root = !self.is_core && self.path_map.in_copy(&root) == self.path_map.cargo_root;
        if package::inherits_lints(manifest) && is_own_root {
            let lints = workspace.get("lints").ok_or(InheritError::MissingLints)?;
            manifest.insert("lints".into(), lints.clone());
        }
        let shared = |section: &'static str, key: &str| {
            let value = workspace.get(section).and_then(|section| section.get(key));
            value.cloned().ok_or_else(|| InheritError::MissingKey {
                section,
                key: key.to_owned(),
            })
        };
        for (key, value) in table(manifest, "package") {
            if package::is_inherited(value) {
                *value = shared("package", key)?;
                if let ("readme" | "license-file", Value::String(file)) = (key.as_str(), value) {
                    *file = rebase(&paths::join(&root, file), folder);
                }
            }
        }
        for listed in [package::dependencies, package::dev_dependencies] {
            for (key, own) in listed(manifest) {
                if package::is_inherited(own) {
                    let merged = merge(shared("dependencies", key)?, own, &root, folder);
                    if has_no_default_features(own.as_table())
                        && !has_no_default_features(Some(&merged))
                    {
                        self.notices.push(format!(
                            "{key} keeps its default features although {} turns them off, which newer \
                             versions of cargo follow: turn them off in [workspace.dependencies]",
                            self.path_map.shown(&paths::join(folder, "Cargo.toml"))
                        ));
                    }
                    *own = merged.into();
                }
            }
        }
        Ok(())
    }
}

/// A dependency of the workspace at `root`, with what its member in `folder` adds.
fn merge(shared: Value, own: &Value, root: &str, folder: &str) -> Table {
    let mut merged = match shared {
        Value::Table(specification) => specification,
        version => toml! { version = version },
    };
    if let Some(Value::String(location)) = merged.get_mut("path") {
        *location = rebase(&paths::join(root, location), folder);
    }
    for (option, value) in own.as_table().into_iter().flatten() {
        match (option.as_str(), merged.get_mut(option), value) {
            ("features", Some(Value::Array(all)), Value::Array(more)) => {
                all.extend_from_slice(more);
            }
            ("features" | "optional" | "public", ..) => {
                merged.insert(option.clone(), value.clone());
            }
            // A member can turn default features on, but not off.
            ("default-features" | "default_features", _, Value::Boolean(true)) => {
                merged.retain(|key, _| !matches!(key, "default-features" | "default_features"));
            }
            _ => {}
        }
    }
    merged
}

fn has_no_default_features(dependency: Option<&Table>) -> bool {
    let is_off = |key| dependency.and_then(|table| table.get(key)?.as_bool()) == Some(false);
    is_off("default-features") || is_off("default_features")
}

/// A relative path that leads from `folder` to `target`, both being paths in a snapshot.
fn rebase(target: &str, folder: &str) -> String {
    if target.starts_with('/') {
        return target.to_owned();
    }
    let above = paths::parents(folder).min(paths::parents(target));
    let below = |path| {
        str::split(path, '/')
            .filter(|part| !part.is_empty())
            .skip(above)
    };
    Vec::from_iter(below(folder).map(|_| "..").chain(below(target))).join("/")
}

/// Removes the chosen dev-dependencies, and what features say about them.
fn remove_dev_dependencies(manifest: &mut Table, is_chosen: impl Fn(&Value) -> bool) {
    let mut removed = BTreeSet::new();
    let mut remove_from = |lists: &mut Table| {
        for section in package::DEV_SECTIONS {
            if let Some(Value::Table(list)) = lists.get_mut(section) {
                let chosen = list
                    .iter()
                    .filter(|(_, specification)| is_chosen(specification));
                removed.extend(chosen.map(|(key, _)| key.clone()));
                list.retain(|_, specification| !is_chosen(specification));
            }
        }
    };
    remove_from(manifest);
    let targets = manifest
        .get_mut("target")
        .and_then(Value::as_table_mut)
        .into_iter()
        .flatten();
    for target in targets.filter_map(|(_, target)| target.as_table_mut()) {
        remove_from(target);
    }
    for listed in [package::dependencies, package::dev_dependencies] {
        for (key, _) in listed(manifest) {
            removed.remove(key);
        }
    }
    let names_removed = |enabled: &Value| {
        let dependency = enabled.as_str().and_then(|text| text.split_once('/'));
        dependency.is_some_and(|(key, _)| removed.contains(key.trim_end_matches('?')))
    };
    let features = manifest
        .get_mut("features")
        .and_then(Value::as_table_mut)
        .into_iter()
        .flatten();
    for enabled in features.filter_map(|(_, feature)| feature.as_array_mut()) {
        enabled.retain(|one| !names_removed(one));
    }
}

/// Removes all targets but the library, and the tables that count only at a workspace's root. The
/// `root` module puts those back where they belong.
fn keep_only_the_library(manifest: &mut Table) {
    const UNUSED: [&str; 8] = [
        "bin",
        "test",
        "bench",
        "example",
        "profile",
        "workspace",
        "patch",
        "replace",
    ];
    manifest.retain(|key, value| !UNUSED.contains(&key) && !package::is_inherited(value));
    if let Some(Value::Table(lib)) = manifest.get_mut("lib") {
        // `crate-type = ["proc-macro"]` means `proc-macro = true`, which must survive the removal.
        let kinds = lib
            .remove("crate-type")
            .or_else(|| lib.remove("crate_type"));
        if kinds.is_some_and(|kinds| kinds == Value::from(vec!["proc-macro"])) {
            lib.insert("proc-macro".into(), true.into());
        }
    }
    let package = table(manifest, "package");
    for key in ["default-run", "resolver", "workspace"] {
        package.remove(key);
    }
    for key in ["autobins", "autotests", "autobenches", "autoexamples"] {
        package.insert(key.into(), false.into());
    }
}

/// Fills in the defaults of a one-file plugin. `path` is where the file is in the private copy.
pub(super) fn complete_single_file(manifest: &mut Table, path: &str, stem: &str) {
    let defaults = toml! {
        [dependencies]
        log = "0.4"
        serde = { version = "1", features = ["derive"] }
        serde_json = "1"

        [package]
        edition = "2024"
    };
    for (section, values) in &defaults {
        for (key, value) in values.as_table().into_iter().flatten() {
            table(manifest, section).entry(key).or_insert(value.clone());
        }
    }
    // Any plugin name must work, including `1st`, `serde` and `fn`.
    let name = format!("plugin-{}", stem.replace('.', "-"));
    table(manifest, "package")
        .extend([("name".into(), name.into()), ("build".into(), false.into())]);
    manifest.insert(
        "lib".into(),
        fields([("name", "plugin"), ("path", path)]).into(),
    );
}

/// Makes `tracing` hand its events to `log`, whose records the SDK sends to the host.
pub(super) fn bridge_tracing(manifest: &mut Table) {
    let mut is_declared = false;
    for (key, specification) in package::dependencies(manifest) {
        if package::name_of(key, specification) != "tracing" {
            continue;
        }
        is_declared = true;
        if let Value::String(version) = specification {
            *specification = fields([("version", version)]).into();
        }
        if let Value::Table(specification) = specification {
            let features = specification
                .entry("features")
                .or_insert(Value::Array(Vec::new()));
            if let Value::Array(features) = features {
                features.push("log".into());
            }
        }
    }
    if !is_declared {
        let bridge = toml! {
            package = "tracing"
            version = "0.1"
            default-features = false
            features = ["log"]
        };
        table(manifest, "dependencies").insert("replug-tracing-bridge".into(), bridge.into());
    }
}

/// The subtable `key`, which replaces any other kind of value there.
pub(super) fn table<'t>(parent: &'t mut Table, key: &str) -> &'t mut Table {
    let value = parent.entry(key).or_insert(Table::new().into());
    if !value.is_table() {
        *value = Table::new().into();
    }
    value.as_table_mut().expect("it was just made a table")
}

pub(super) fn fields<const N: usize>(pairs: [(&str, &str); N]) -> Table {
    BTreeMap::from(pairs)
        .into_iter()
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

pub(super) fn parse(snapshot: &Snapshot, path: &str) -> Result<Table, Unreadable> {
    let missing = || {
        error_at(
            path,
            1,
            "this path dependency is not part of the plugin".into(),
        )
    };
    package::parse(path, snapshot.file(path).ok_or_else(missing)?.bytes())
}

pub(super) fn error_at(file: &str, line: usize, message: String) -> Unreadable {
    let file = file.to_owned();
    Unreadable {
        file,
        line,
        message,
    }
}
