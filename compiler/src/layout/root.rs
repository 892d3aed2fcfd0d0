//! Generates the settings that cargo reads only at a workspace's root (the resolver, profiles and
//! patches), and rewrites the project's cargo configs.

use super::manifests::{Relocator, table};
use crate::artifact::TARGET;
use crate::job::Profile;
use replug_watcher::cargo::config;
use replug_watcher::package::{self, Unreadable};
use replug_watcher::paths;
use std::collections::BTreeSet;
use toml::{Table, Value};

pub(super) struct Root<'a, 'b> {
    pub relocator: &'b mut Relocator<'a>,
    pub profile: Profile,
    /// The plugin's own, in the copy.
    pub folder: &'b str,
    pub unused_patches: &'b BTreeSet<String>,
}

impl Root<'_, '_> {
    /// The root's tables for the copy. `real` is the root manifest that the project has in `folder`.
    pub fn root_manifest(&mut self, folder: &str, real: &Table, resolver: &str) -> Table {
        let mut root = Table::new();
        if let Some(features) = real.get("cargo-features") {
            root.insert("cargo-features".into(), features.clone());
        }
        let workspace = table(&mut root, "workspace");
        workspace.insert("resolver".into(), resolver.into());
        // Build scripts and macros may read these.
        for key in ["metadata", "package"] {
            if let Some(value) = real.get("workspace").and_then(|real| real.get(key)) {
                workspace.insert(key.into(), value.clone());
            }
        }
        let profiles = table(&mut root, "profile");
        let base = self.profile.base();
        if let Some(own) = real.get("profile").and_then(|all| all.get(base)) {
            profiles.insert(base.into(), own.clone());
        }
        profiles.insert(
            self.profile.cargo_name().into(),
            super::profiles::own(self.profile).into(),
        );
        self.note_abort(&paths::join(folder, "Cargo.toml"), real);
        self.add_overrides(folder, real, &mut root);
        root
    }

    /// Copies `[patch]` and `[replace]`, whose paths start from `folder`, into the root's manifest.
    fn add_overrides(&mut self, folder: &str, from: &Table, root: &mut Table) {
        let patches = from
            .get("patch")
            .and_then(Value::as_table)
            .into_iter()
            .flatten();
        for (registry, list) in patches {
            let redirected = self.redirect_all(folder, list);
            if !redirected.is_empty() {
                table(table(root, "patch"), registry).extend(redirected);
            }
        }
        if let Some(list) = from.get("replace") {
            root.insert("replace".into(), self.redirect_all(folder, list).into());
        }
    }

    /// Redirects a list of patches into the copy. Unused ones are dropped, because cargo would
    /// still fetch them, perhaps from a server that this machine cannot reach.
    fn redirect_all(&mut self, folder: &str, list: &Value) -> Table {
        let mut list = list.as_table().cloned().unwrap_or_default();
        list.retain(|key, own| {
            let is_unused = self.unused_patches.contains(package::name_of(key, own));
            package::is_sdk(key, own) || !(is_unused || self.relocator.is_left_out(folder, own))
        });
        for (key, specification) in &mut list {
            self.relocator.redirect(folder, key, specification);
        }
        list
    }

    /// The config at `path`, for the copy. Its patches move to `root`, where they are redirected.
    pub fn relocate_config(&mut self, path: &str, root: &mut Table) -> Result<Table, Unreadable> {
        let mut config = self.relocator.parse(path)?;
        let (base, shown) = (config::base_of(path), self.relocator.path_map().shown(path));
        self.add_overrides(&base, &config, root);
        config.remove("patch");
        self.note_abort(path, &config);
        if config.remove("paths").is_some() {
            self.relocator.note(format!(
                "`paths` in {shown} is not followed: use [patch] instead"
            ));
        }
        let build = |key| config.get("build")?.get(key);
        if build("rustc-workspace-wrapper").is_some() {
            self.relocator.note(format!(
                "`rustc-workspace-wrapper` in {shown} is not run: use `rustc-wrapper` instead"
            ));
        }
        if let Some(target) = build("target").filter(|target| !is_this_machine(target)) {
            self.relocator.note(format!(
                "{shown} builds for {target}, but a plugin is built for {TARGET}, where it runs"
            ));
        }
        self.note_missing_variable_paths(&base, &config);
        if let Some(Value::Table(sources)) = config.get_mut("source") {
            self.remove_missing_sources(&base, sources);
        }
        Ok(config)
    }

    /// Adds a notice for each `[env]` variable that points at a file outside the snapshot. Such a
    /// file may be a private key, so it is never included automatically.
    fn note_missing_variable_paths(&mut self, base: &str, config: &Table) {
        for (name, variable) in config
            .get("env")
            .and_then(Value::as_table)
            .into_iter()
            .flatten()
        {
            let is_path = variable.get("relative") == Some(&Value::Boolean(true));
            let path = variable.get("value").and_then(Value::as_str);
            let Some(path) = path.filter(|path| is_path && !path.starts_with('/')) else {
                continue;
            };
            let copy_path = self.relocator.path_map().in_copy(&paths::join(base, path));
            if self.relocator.files_in(&copy_path).next().is_none() {
                self.relocator.note(format!(
                    "{name} leads to {}, but only a copy is built: if the build reads that, add \
                     include = [{:?}] to [package.metadata.replug]",
                    self.relocator
                        .path_map()
                        .shown(&self.relocator.path_map().in_snapshot(&copy_path)),
                    paths::relative(self.folder, &copy_path),
                ));
            }
        }
    }

    /// Removes vendored sources that the snapshot lacks, so that cargo downloads those crates
    /// instead.
    fn remove_missing_sources(&mut self, base: &str, sources: &mut Table) {
        let mut missing = Vec::new();
        for (name, source) in &*sources {
            let named = source.get("directory").or(source.get("local-registry"));
            let Some(folder) = named.and_then(Value::as_str) else {
                continue;
            };
            let copy_path = self
                .relocator
                .path_map()
                .in_copy(&paths::join(base, folder));
            if folder.starts_with('/') || self.relocator.files_in(&copy_path).next().is_some() {
                continue;
            }
            missing.push(Value::from(name.as_str()));
            self.relocator.note(format!(
                "only a copy is built, without {}, so dependencies are downloaded: to use that \
                 folder, add include = [{:?}] to [package.metadata.replug]",
                self.relocator
                    .path_map()
                    .shown(&self.relocator.path_map().in_snapshot(&copy_path)),
                paths::relative(self.folder, &copy_path),
            ));
        }
        sources.retain(|name, source| {
            let replacement = source.get("replace-with");
            !missing
                .iter()
                .any(|gone| gone.as_str() == Some(name) || Some(gone) == replacement)
        });
    }

    fn note_abort(&mut self, path: &str, settings: &Table) {
        let profile = settings
            .get("profile")
            .and_then(|all| all.get(self.profile.base()));
        if profile.and_then(|profile| profile.get("panic")?.as_str()) == Some("abort") {
            self.relocator.note(format!(
                "panic = \"abort\" in {} is not followed: a plugin unwinds, so that a panic fails \
                 only its call",
                self.relocator.path_map().shown(path)
            ));
        }
    }
}

fn is_this_machine(target: &Value) -> bool {
    let targets = target
        .as_array()
        .map_or(std::slice::from_ref(target), Vec::as_slice);
    targets
        .iter()
        .any(|one| matches!(one.as_str(), Some(TARGET | "host-tuple")))
}
