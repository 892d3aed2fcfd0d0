//! Works out a [`Layout`] from a snapshot, with `manifests` for each package and `root` for the workspace.

use super::manifests::{self, DevDependencies, Package, Relocator, error_at, fields, table};
use super::path_map::PathMap;
use super::root::Root;
use super::{Layout, digests, profiles};
use crate::error::BuildError;
use crate::job::{Goal, Job, Linkage, Profile};
use crate::link::stand_in;
use replug_watcher::cargo::{config, workspace};
use replug_watcher::package::{self, Unreadable};
use replug_watcher::project::{self, Project};
use replug_watcher::{Digest, Kind, Snapshot, frontmatter, paths, text};
use std::borrow::Cow;
use std::collections::BTreeMap;
use toml::{Table, Value};

/// Leaves out the standard library's debug information, which is ten times the size of a small
/// plugin and would add a fifth to its compile. The plugin's own stays.
const LINKER_SCRIPT: &str =
    "SECTIONS { /DISCARD/ : { */rustlib/*(.debug_*) } } INSERT AFTER .comment;\n";

/// What a crate that has only a `main.rs` needs.
const FROM_A_PROGRAM: &str = ". To make one of this program:
  1. Move its modules, and all of src/main.rs but `fn main`, to src/lib.rs.
  2. Put `#[replug_sdk::router]` on a function there that returns the `axum::Router`, or
     `#[replug_sdk::command]` on each function that is to be called. `main` can go on using them.
  3. Run `replug new . --crate` in the crate, so that cargo finds the SDK too";

/// What a layout is planned from.
struct Planner<'a> {
    snapshot: &'a Snapshot,
    sdk: &'a str,
    profile: Profile,
    linkage: Linkage,
    /// The snapshot has no project record.
    is_core: bool,
    path_map: PathMap,
    folder: String,
}

impl<'a> Layout<'a> {
    /// `workspace` is the folder to build in, and `sdk` the one that holds the SDK.
    pub fn plan(
        job: &Job<'a>,
        goal: Goal,
        user_configs: &[Table],
        workspace: &str,
        sdk: &'a str,
    ) -> Result<Self, BuildError> {
        let snapshot = job.snapshot;
        let project = Project::of(snapshot).map_err(|error| BuildError::new(error.to_string()))?;
        let is_core = project.is_none();
        let project = project.unwrap_or_default();
        let path_map = PathMap::new(snapshot, workspace, &project.top);
        let folder = path_map.in_copy(paths::folder_of(&snapshot.main_file().0));
        let planner = Planner {
            snapshot,
            sdk,
            profile: job.profile,
            linkage: job.effective_linkage(),
            is_core,
            path_map,
            folder,
        };
        let planned = planner.plan(&project, goal, user_configs, workspace);
        planned.map_err(|error| BuildError::unreadable(snapshot.origin(), error))
    }
}

impl<'a> Planner<'a> {
    fn plan(
        mut self,
        project: &Project,
        goal: Goal,
        user_configs: &[Table],
        workspace: &str,
    ) -> Result<Layout<'a>, Unreadable> {
        let snapshot = self.snapshot;
        let (main, _) = snapshot.main_file();
        let manifest = self.manifest_copy_path(&main);
        let own = manifests::parse(snapshot, &main)?;
        let (root_folder, mut real_root) = match &project.workspace {
            Some(folder) => (
                folder.as_str(),
                manifests::parse(snapshot, &paths::join(folder, "Cargo.toml"))?,
            ),
            None => (paths::folder_of(&main), own.clone()),
        };
        self.path_map.cargo_root = match &project.workspace {
            Some(folder) => self.path_map.in_copy(folder),
            None => paths::folder_of(&manifest).to_owned(),
        };
        let mut relocator = Relocator::new(snapshot, self.sdk, self.is_core, &self.path_map);
        if project.workspace.is_some() {
            self.note_ignored_tables(&main, &own, &mut relocator);
        }
        if goal == Goal::Tests {
            self.note_integration_tests(&mut relocator);
        }

        // Rewrite the workspace root, the configs and every package's manifest.
        if self.is_core {
            real_root.retain(|key, _| key != "profile" && key != "replace");
        }
        let resolver = match workspace::resolver(&main, &real_root) {
            workspace::UNIFYING_RESOLVER if self.is_core => "3",
            resolver => resolver,
        };
        let mut settings = Root {
            relocator: &mut relocator,
            profile: self.profile,
            folder: &self.folder,
            unused_patches: &project.unused_patches,
        };
        let mut root = settings.root_manifest(root_folder, &real_root, resolver);
        let mut configs = Vec::new();
        for path in project.configs.iter().rev() {
            configs.push((
                self.path_map.in_copy(path),
                settings.relocate_config(path, &mut root)?,
            ));
        }

        let dev = if goal == Goal::Tests || resolver == workspace::UNIFYING_RESOLVER {
            DevDependencies::Keep
        } else {
            DevDependencies::Remove
        };
        let mut plugin = relocator.relocate(&main, dev)?;
        self.add_sdk(&mut plugin);
        let metadata = metadata(snapshot, &plugin);
        let mut files = self.copy_files();
        let library = match snapshot.kind() {
            Kind::Crate => {
                let named = plugin.get("lib").and_then(|lib| lib.get("path")?.as_str());
                paths::join(snapshot.entry(), named.unwrap_or("src/lib.rs"))
            }
            _ => {
                let copy_path = self.path_map.in_copy(&main);
                manifests::complete_single_file(&mut plugin, &copy_path, snapshot.stem());
                main.clone()
            }
        };
        self.add_root_module(&library, &mut files)?;
        let mut manifests =
            relocator.relocate_queued(BTreeMap::from([(manifest.clone(), plugin)]))?;
        let notices = relocator.into_notices();
        let packages = Vec::from_iter(manifests.iter().map(|(copy_path, manifest)| Package {
            name: package::name(manifest).unwrap_or_default().to_owned(),
            folder: paths::folder_of(copy_path).to_owned(),
            build_script:
                package::build_script(copy_path, manifest).filter(|at| files.contains_key(at)),
        }));
        let flags = digests::of_flags(&root, &configs, &files);
        let outsiders = self.outsiders(&real_root, &manifest, &packages);
        let all_configs = configs.iter().map(|(_, config)| config).chain(user_configs);
        profiles::apply_wildcard(&mut root, all_configs, self.profile, &outsiders);
        self.join_workspace(root, &manifest, &mut manifests);

        // Add the generated files to the snapshot's.
        let wrapper = format!("{workspace}/rustc-wrapper");
        let linker_script = format!("{workspace}/replug-link.ld");
        files.insert(wrapper.clone(), self.wrapper_script().into_bytes().into());
        files.insert(linker_script.clone(), LINKER_SCRIPT.as_bytes().into());
        if self.linkage == Linkage::MayShare {
            files.insert(
                format!("{workspace}/{}", stand_in::NAME),
                stand_in::SCRIPT.as_bytes().into(),
            );
        }
        // The lock file is written separately, because cargo updates it.
        files.remove(&format!("{}/Cargo.lock", self.path_map.cargo_root));
        for (at, config) in &configs {
            files.insert(at.clone(), config::write(config).into_bytes().into());
        }
        let texts = Vec::from_iter(
            manifests
                .iter()
                .map(|(at, one)| (at.clone(), one.to_string())),
        );
        let lock = self.given_lock(project);
        let resolution = Digest::of(format!(
            "{texts:?} {configs:?} {:?}",
            lock.as_deref().map(Digest::of)
        ));
        for (at, text) in texts {
            files.insert(at, text.into_bytes().into());
        }
        Ok(Layout {
            shape: digests::of_files(&files, |at| {
                !at.ends_with(".rs") && !manifests.contains_key(at)
            }),
            plugin: manifests
                .remove(&manifest)
                .expect("it was the first one read"),
            configs: configs.into_iter().map(|(_, config)| config).collect(),
            shown_manifest: self.path_map.shown(&main),
            kind: snapshot.kind(),
            path_map: self.path_map,
            folder: self.folder,
            notices,
            files,
            manifest,
            packages,
            lock,
            metadata,
            wrapper,
            linker_script,
            flags,
            resolution,
        })
    }

    /// Cargo ignores these tables in a workspace member.
    fn note_ignored_tables(&self, main: &str, manifest: &Table, relocator: &mut Relocator<'_>) {
        for table in ["patch", "replace", "profile"] {
            if manifest.contains_key(table) {
                relocator.note(format!(
                    "[{table}] in {} counts for nothing, as under cargo: move it to the workspace's root",
                    self.path_map.shown(main)
                ));
            }
        }
    }

    fn note_integration_tests(&self, relocator: &mut Relocator<'_>) {
        let folder = format!("{}/tests", self.folder);
        if relocator
            .files_in(&folder)
            .any(|file| file.ends_with(".rs"))
        {
            relocator.note("only unit tests are run: use `cargo test` for those in tests/".into());
        }
    }

    /// Where the plugin's manifest goes in the copy. A one-file plugin's goes beside the file,
    /// unless the snapshot already has a manifest there.
    fn manifest_copy_path(&self, main: &str) -> String {
        match self.snapshot.kind() {
            Kind::Crate => self.path_map.in_copy(main),
            _ if self.snapshot.file("Cargo.toml").is_some() => {
                self.path_map.in_copy(".script/Cargo.toml")
            }
            _ => self.path_map.in_copy("Cargo.toml"),
        }
    }

    /// Adds the SDK as a dependency. The macros refer to it by its own name, even if the user
    /// renamed it.
    fn add_sdk(&self, plugin: &mut Table) {
        let sdk = fields([("path", self.sdk)]);
        table(plugin, "dependencies")
            .entry(package::SDK)
            .or_insert(sdk.into());
    }

    fn copy_files(&self) -> BTreeMap<String, Cow<'a, [u8]>> {
        let mut files = BTreeMap::new();
        for (path, file) in self
            .snapshot
            .files()
            .filter(|(path, _)| *path != project::FILE)
        {
            // A Rust file in another encoding may be a fixture; if it is not, rustc says so.
            let decoded = path.ends_with(".rs").then(|| text::decode(file.bytes()));
            let content = match decoded {
                Some(Ok(Cow::Owned(text))) => Cow::Owned(text.into_bytes()),
                _ => Cow::Borrowed(file.bytes()),
            };
            files.insert(self.path_map.in_copy(path), content);
        }
        // git does not recognise a repository without `refs/`, and a snapshot has no empty folders.
        let repositories = files
            .keys()
            .filter_map(|copy_path| copy_path.strip_suffix("/.git/packed-refs"));
        for folder in Vec::from_iter(repositories.map(str::to_owned)) {
            files.insert(format!("{folder}/.git/refs/.keep"), Cow::Borrowed(b""));
        }
        files
    }

    /// The names of the path dependencies that are no members of the project's own workspace.
    fn outsiders<'p>(
        &self,
        real_root: &Table,
        plugin: &str,
        packages: &'p [Package],
    ) -> Vec<&'p str> {
        let is_member = |package: &Package| {
            let folder = paths::relative(&self.path_map.cargo_root, &package.folder);
            let table = real_root.get("workspace");
            folder.is_empty()
                || package.folder == paths::folder_of(plugin)
                || table.is_some_and(|table| workspace::has_dependency(table, &folder))
        };
        let outside = packages.iter().filter(|package| !is_member(package));
        outside.map(|package| package.name.as_str()).collect()
    }

    /// Makes each package a member, and adds `root` to the manifest that is there, if one is.
    fn join_workspace(&self, mut root: Table, plugin: &str, all: &mut BTreeMap<String, Table>) {
        let cargo_root = &self.path_map.cargo_root;
        let root_manifest_path = format!("{cargo_root}/Cargo.toml");
        for (_, manifest) in all
            .iter_mut()
            .filter(|(copy_path, _)| **copy_path != root_manifest_path)
        {
            table(manifest, "package").insert("workspace".into(), cargo_root.as_str().into());
        }
        let member = paths::relative(cargo_root, paths::folder_of(plugin));
        if !member.is_empty() {
            table(&mut root, "workspace").insert("members".into(), vec![member].into());
        }
        all.entry(root_manifest_path).or_default().extend(root);
    }

    fn given_lock(&self, project: &Project) -> Option<Cow<'a, str>> {
        let snapshot = self.snapshot;
        let in_folder =
            |folder| text::decode(snapshot.file(&paths::join(folder, "Cargo.lock"))?.bytes()).ok();
        let pushed = snapshot.lock().map(Cow::Borrowed);
        let of_workspace = || in_folder(project.workspace.as_deref()?);
        pushed
            .or_else(of_workspace)
            .or_else(|| in_folder(snapshot.entry()))
    }

    /// The rustc wrapper, which adds line tables so that backtraces show the author's lines. They are
    /// not set in the profile, because build scripts would see that.
    fn wrapper_script(&self) -> String {
        let quoted = |flag: &String| format!(" '{}'", flag.replace('\'', r"'\''"));
        let remaps = String::from_iter(self.path_map.remap_flags().iter().map(quoted));
        // The last such flag wins. Except with `quick`, a profile may ask for more.
        let arguments = match self.profile {
            Profile::Quick => r#""$@" -Cdebuginfo=line-tables-only"#,
            Profile::Release | Profile::Dev => r#"-Cdebuginfo=line-tables-only "$@""#,
        };
        let linker = match self.linkage {
            Linkage::MayShare => stand_in::IN_WRAPPER,
            Linkage::Standalone => "",
        };
        format!("#!/bin/sh\nrustc=$1\nshift\n{linker}exec \"$rustc\" {arguments}{remaps}\n")
    }

    /// Blanks the frontmatter, and links the SDK into a plugin that only exports raw symbols.
    fn add_root_module(
        &self,
        path: &str,
        files: &mut BTreeMap<String, Cow<'a, [u8]>>,
    ) -> Result<(), Unreadable> {
        let at = |line, message| error_at(path, line, message);
        let missing = || {
            let main = paths::join(paths::folder_of(path), "main.rs");
            let remedy = self.snapshot.file(&main).map_or("", |_| FROM_A_PROGRAM);
            at(
                1,
                format!("it does not exist: a plugin is a library crate{remedy}"),
            )
        };
        let file = self.snapshot.file(path).ok_or_else(missing)?;
        let source = text::decode(file.bytes()).map_err(|error| at(1, error.to_string()))?;
        let mut code = frontmatter::split(&source)
            .map_err(|e| at(e.line, e.to_string()))?
            .code;
        if code.trim().is_empty() {
            return Err(at(
                1,
                "it has no code: write a #[command], or delete the plugin".into(),
            ));
        }
        let mentions = |word| {
            let sources = files.iter().filter(|(path, _)| path.ends_with(".rs"));
            sources
                .into_iter()
                .any(|(_, code)| String::from_utf8_lossy(code).contains(word))
        };
        if !mentions("use replug_sdk") && (mentions("no_mangle") || mentions("export_name")) {
            code.push_str("\nextern crate replug_sdk as _;\n");
        }
        files.insert(self.path_map.in_copy(path), code.into_bytes().into());
        Ok(())
    }
}

/// A page's `file` is read into its `html`, so that a built library needs nothing beside it.
fn metadata(snapshot: &Snapshot, manifest: &Table) -> serde_json::Value {
    let package = |key| manifest.get("package")?.get(key);
    let declared = package("metadata").and_then(|all| all.get("replug")?.as_table());
    let mut metadata = declared.cloned().unwrap_or_default();
    for key in ["version", "description", "authors"] {
        if let Some(value) = package(key) {
            metadata.insert(key.into(), value.clone());
        }
    }
    let (main, _) = snapshot.main_file();
    let pages = metadata
        .get_mut("pages")
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten();
    for page in pages.filter_map(Value::as_table_mut) {
        let path = page.get("file").and_then(Value::as_str);
        let file = path.and_then(|path| snapshot.file(&paths::join(paths::folder_of(&main), path)));
        if let Some(Ok(html)) = file.map(|file| text::decode(file.bytes())) {
            page.insert("html".into(), (*html).into());
        }
    }
    serde_json::to_value(metadata).unwrap_or_default()
}
