//! Plans the private copy that cargo builds: a pure function from a snapshot to files.
//!
//! The copy has the shape of the project, so relative paths mean what they do there. Its manifests
//! are rewritten into one workspace of the plugin and its path dependencies, rooted where the
//! project's own is, which needs nothing outside the copy but the SDK.

mod manifests;
mod places;
mod root;

use crate::{BuildError, Goal, Profile};
use manifests::{fields, table};
use places::Places;
use replug_watcher::cargo::{config, workspace};
use replug_watcher::package::{self, Unreadable};
use replug_watcher::project::{self, Project};
use replug_watcher::{Digest, Kind, Snapshot, frontmatter, paths, text};
use std::borrow::Cow;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use toml::{Table, Value};

/// Part of every cache key. Raise it when the same snapshot would build differently.
pub(crate) const RECIPE: u32 = 2;

/// Leaves out the standard library's debug information, which is ten times the size of a small
/// plugin and would add a fifth to its compile. The plugin's own stays.
const LINKER_SCRIPT: &str =
    "SECTIONS { /DISCARD/ : { */rustlib/*(.debug_*) } } INSERT AFTER .comment;\n";

/// The paths are absolute.
pub(crate) struct Layout<'a> {
    pub places: Places,
    pub files: BTreeMap<String, Cow<'a, [u8]>>,
    /// The plugin's manifest.
    pub manifest: String,
    /// The folder that the user's manifest or file is in.
    pub folder: String,
    /// That manifest or file, as a person would name it.
    pub shown_manifest: String,
    pub kind: Kind,
    /// The plugin and its path dependencies.
    pub packages: Vec<Package>,
    /// The project's cargo configs.
    pub configs: Vec<Table>,
    /// The lock file that came with the snapshot.
    pub lock: Option<Cow<'a, str>>,
    pub metadata: serde_json::Value,
    /// How the build differs from cargo's.
    pub notices: Vec<String>,
    /// Runs in front of rustc for the plugin and its path dependencies.
    pub wrapper: String,
    pub linker_script: String,
    /// Covers the settings that all dependencies are compiled under.
    pub flags: Digest,
    /// Covers all that decides which dependencies are built.
    pub resolution: Digest,
    /// Covers the changes that cargo may overlook: which files there are, and the content of those
    /// that are neither Rust nor manifests. A build script or a macro may read any of them.
    pub shape: Digest,
    /// Covers all but the content of the plugin's own Rust files. Absent if it has a build
    /// script, which may depend on that too.
    pub surroundings: Option<Digest>,
    plugin: Table,
}

/// A package of the snapshot.
pub(crate) struct Package {
    pub name: String,
    pub folder: String,
    pub build_script: Option<String>,
}

/// The work in progress.
struct Planner<'a> {
    snapshot: &'a Snapshot,
    sdk: &'a str,
    profile: Profile,
    /// It has no project record, so it may be a member whose root is unknown.
    is_core: bool,
    unused_patches: BTreeSet<String>,
    places: Places,
    folder: String,
    /// The manifests of path dependencies that have been met, by their path in the snapshot.
    queued: Vec<String>,
    notices: Vec<String>,
}

impl<'a> Layout<'a> {
    /// `workspace` is the folder to build in, and `sdk` the one that holds the SDK.
    pub fn plan(
        snapshot: &'a Snapshot,
        (profile, goal): (Profile, Goal),
        workspace: &str,
        sdk: &'a str,
    ) -> Result<Self, BuildError> {
        let project = Project::of(snapshot).map_err(BuildError::new)?;
        let (is_core, project) = (project.is_none(), project.unwrap_or_default());
        let places = Places::new(snapshot, workspace, &project.top);
        let folder = places.of(paths::folder_of(&snapshot.main_file().0));
        let (queued, notices) = (Vec::new(), Vec::new());
        let planner = Planner {
            snapshot,
            sdk,
            profile,
            is_core,
            unused_patches: project.unused_patches.clone(),
            places,
            folder,
            queued,
            notices,
        };
        let planned = planner.plan(&project, goal, workspace);
        planned.map_err(|error| BuildError::unreadable(snapshot.origin(), error))
    }

    /// Where cargo keeps the lock file.
    pub fn lock_path(&self) -> String {
        format!("{}/Cargo.lock", self.places.cargo_root)
    }

    /// Sends the events of the `tracing` crate to the plugin's log.
    pub fn bridge_tracing(&mut self) {
        let mut plugin = self.plugin.clone();
        manifests::bridge_tracing(&mut plugin);
        self.files.insert(
            self.manifest.clone(),
            plugin.to_string().into_bytes().into(),
        );
    }

    /// A message of cargo's or a build script's, with the copy's paths turned into the user's.
    pub fn translate(&self, message: &str) -> String {
        let message = message.replace(&self.manifest, &self.shown_manifest);
        self.places.translate(&message)
    }

    /// The snapshot's name for a file that the compiler mentions.
    pub fn original(&self, mentioned: &str) -> Option<String> {
        let place = self.places.resolve(mentioned);
        if self.files.contains_key(&place) {
            return Some(self.places.in_snapshot(&place));
        }
        let is_absolute = self.files.contains_key(&self.places.of(mentioned));
        (is_absolute && mentioned.starts_with('/')).then(|| mentioned.to_owned())
    }
}

impl<'a> Planner<'a> {
    fn plan(
        mut self,
        project: &Project,
        goal: Goal,
        workspace: &str,
    ) -> Result<Layout<'a>, Unreadable> {
        let snapshot = self.snapshot;
        let (main, _) = snapshot.main_file();
        let manifest = self.place_of_manifest(&main);
        let own = self.parse(&main)?;
        let (root_folder, mut real_root) = match &project.workspace {
            Some(folder) => (
                folder.as_str(),
                self.parse(&paths::join(folder, "Cargo.toml"))?,
            ),
            None => (paths::folder_of(&main), own.clone()),
        };
        self.places.cargo_root = match &project.workspace {
            Some(folder) => self.places.of(folder),
            None => paths::folder_of(&manifest).to_owned(),
        };
        for table in ["patch", "replace", "profile"] {
            if project.workspace.is_some() && own.contains_key(table) {
                self.notices.push(format!(
                    "[{table}] in {} counts for nothing, as under cargo: move it to the workspace's root",
                    self.places.shown(&main)
                ));
            }
        }
        if goal == Goal::Tests
            && self
                .files_in(&format!("{}/tests", self.folder))
                .any(|file| file.ends_with(".rs"))
        {
            self.notices
                .push("only unit tests are run: use `cargo test` for those in tests/".into());
        }
        if self.is_core {
            real_root.retain(|key, _| key != "profile" && key != "replace");
        }
        let resolver = match workspace::resolver(&main, &real_root) {
            workspace::UNIFYING_RESOLVER if self.is_core => "3",
            resolver => resolver,
        };
        let mut root = self.root_manifest(root_folder, &real_root, resolver);
        let mut configs = Vec::new();
        for path in project.configs.iter().rev() {
            configs.push((self.places.of(path), self.relocate_config(path, &mut root)?));
        }

        let keeps_dev = goal == Goal::Tests || resolver == workspace::UNIFYING_RESOLVER;
        let mut plugin = self.relocate(&main, keeps_dev)?;
        self.add_sdk(&mut plugin);
        let metadata = metadata(snapshot, &plugin);
        let mut files = self.copy_files();
        let library = match snapshot.kind() {
            Kind::Crate => {
                let named = plugin.get("lib").and_then(|lib| lib.get("path")?.as_str());
                paths::join(snapshot.entry(), named.unwrap_or("src/lib.rs"))
            }
            _ => {
                let place = self.places.of(&main);
                manifests::complete_single_file(&mut plugin, &place, snapshot.stem());
                main.clone()
            }
        };
        self.add_root_module(&library, &mut files)?;
        let mut manifests = self.relocate_queued(BTreeMap::from([(manifest.clone(), plugin)]))?;
        let packages = Vec::from_iter(manifests.iter().map(|(place, manifest)| Package {
            name: package::name(manifest).unwrap_or_default().to_owned(),
            folder: paths::folder_of(place).to_owned(),
            build_script:
                package::build_script(place, manifest).filter(|at| files.contains_key(at)),
        }));
        let flags = digest_of_flags(&root, &configs, &files);
        self.join_workspace(root, &manifest, &mut manifests);

        let (wrapper, linker_script) = (
            format!("{workspace}/rustc-wrapper"),
            format!("{workspace}/replug-link.ld"),
        );
        files.insert(wrapper.clone(), self.wrapper_script().into_bytes().into());
        files.insert(linker_script.clone(), LINKER_SCRIPT.as_bytes().into());
        // Cargo writes this one.
        files.remove(&format!("{}/Cargo.lock", self.places.cargo_root));
        files.extend(
            configs
                .iter()
                .map(|(at, one)| (at.clone(), config::write(one).into_bytes().into())),
        );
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
        files.extend(
            texts
                .into_iter()
                .map(|(at, text)| (at, text.into_bytes().into())),
        );
        Ok(Layout {
            shape: digest_of(&files, |at| {
                !at.ends_with(".rs") && !manifests.contains_key(at)
            }),
            surroundings: surroundings(
                &files,
                &packages,
                paths::folder_of(&manifest),
                &self.folder,
            ),
            plugin: manifests
                .remove(&manifest)
                .expect("it was the first one read"),
            configs: configs.into_iter().map(|(_, config)| config).collect(),
            shown_manifest: self.places.shown(&main),
            kind: snapshot.kind(),
            places: self.places,
            folder: self.folder,
            notices: self.notices,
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

    /// A one-file plugin gets a manifest beside it, unless another is there.
    fn place_of_manifest(&self, main: &str) -> String {
        match self.snapshot.kind() {
            Kind::Crate => self.places.of(main),
            _ if self.snapshot.file("Cargo.toml").is_some() => self.places.of(".script/Cargo.toml"),
            _ => self.places.of("Cargo.toml"),
        }
    }

    fn parse(&self, path: &str) -> Result<Table, Unreadable> {
        let missing = || {
            mistake(
                path,
                1,
                "this path dependency is not part of the plugin".into(),
            )
        };
        package::parse(path, self.snapshot.file(path).ok_or_else(missing)?.bytes())
    }

    /// The paths of the snapshot's files that go into the folder at `place`.
    fn files_in(&self, place: &str) -> impl Iterator<Item = &str> {
        let all = self.snapshot.files().map(|(path, _)| path);
        all.filter(move |path| paths::is_within(&self.places.of(path), place))
    }

    /// The macros need it under its own name.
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
            files.insert(self.places.of(path), content);
        }
        // A snapshot has no empty folders, and git takes a repository without this one for none.
        let repositories = files
            .keys()
            .filter_map(|place| place.strip_suffix("/.git/packed-refs"));
        for folder in Vec::from_iter(repositories.map(str::to_owned)) {
            files.insert(format!("{folder}/.git/refs/.keep"), Cow::Borrowed(b""));
        }
        files
    }

    /// Adds the path dependencies to `manifests`, which are by their place. Two paths may lead
    /// to one place.
    fn relocate_queued(
        &mut self,
        mut manifests: BTreeMap<String, Table>,
    ) -> Result<BTreeMap<String, Table>, Unreadable> {
        while let Some(path) = self.queued.pop() {
            if let Entry::Vacant(entry) = manifests.entry(self.places.of(&path)) {
                let manifest = entry.insert(self.relocate(&path, false)?);
                // Of a dev-dependency there may be only the manifest. Cargo wants a target in it.
                let folder = self.places.of(paths::folder_of(&path));
                if self.files_in(&folder).all(|file| !file.ends_with(".rs")) {
                    table(manifest, "lib")
                        .entry("path")
                        .or_insert("src/lib.rs".into());
                }
            }
        }
        Ok(manifests)
    }

    /// Makes each package a member, and adds `root` to the manifest that is there, if one is.
    fn join_workspace(&self, mut root: Table, plugin: &str, all: &mut BTreeMap<String, Table>) {
        let cargo_root = &self.places.cargo_root;
        let root_place = format!("{cargo_root}/Cargo.toml");
        for (_, manifest) in all.iter_mut().filter(|(place, _)| **place != root_place) {
            table(manifest, "package").insert("workspace".into(), cargo_root.as_str().into());
        }
        let member = paths::relative(cargo_root, paths::folder_of(plugin));
        if !member.is_empty() {
            table(&mut root, "workspace").insert("members".into(), vec![member].into());
        }
        all.entry(root_place).or_default().extend(root);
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

    /// Line tables give a backtrace the author's lines. They come first, so that a profile that
    /// asks for more wins, and not through the profile, where build scripts would notice them.
    fn wrapper_script(&self) -> String {
        let quoted = |flag: &String| format!(" '{}'", flag.replace('\'', r"'\''"));
        let remaps = String::from_iter(self.places.remap_flags().iter().map(quoted));
        format!(
            "#!/bin/sh\nrustc=$1\nshift\nexec \"$rustc\" -Cdebuginfo=line-tables-only \"$@\"{remaps}\n"
        )
    }

    /// Blanks the frontmatter, and links the SDK into a plugin that only exports raw symbols.
    fn add_root_module(
        &self,
        path: &str,
        files: &mut BTreeMap<String, Cow<'a, [u8]>>,
    ) -> Result<(), Unreadable> {
        let at = |line, message| mistake(path, line, message);
        let missing = || at(1, "it does not exist: a plugin is a library crate".into());
        let file = self.snapshot.file(path).ok_or_else(missing)?;
        let source = text::decode(file.bytes()).map_err(|message| at(1, message))?;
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
        files.insert(self.places.of(path), code.into_bytes().into());
        Ok(())
    }
}

/// Covers the paths of `files`, and the content of those that `counts`.
fn digest_of(files: &BTreeMap<String, Cow<'_, [u8]>>, counts: impl Fn(&str) -> bool) -> Digest {
    let line = |(place, content): (&String, &Cow<'_, [u8]>)| {
        let digest = counts(place).then(|| Digest::of(content).to_string());
        format!("{place} {}\n", digest.unwrap_or_default())
    };
    Digest::of(String::from_iter(files.iter().map(line)))
}

/// `package` is the folder of the plugin's manifest, and `folder` that of its code.
fn surroundings(
    files: &BTreeMap<String, Cow<'_, [u8]>>,
    packages: &[Package],
    package: &str,
    folder: &str,
) -> Option<Digest> {
    let (own, others): (Vec<_>, Vec<_>) = packages.iter().partition(|one| one.folder == package);
    let is_own_code = |place: &str| {
        let inner = others
            .iter()
            .filter(|other| paths::is_within(&other.folder, folder));
        place.ends_with(".rs")
            && paths::is_within(place, folder)
            && !inner
                .into_iter()
                .any(|other| paths::is_within(place, &other.folder))
    };
    let has_script = own.iter().any(|plugin| plugin.build_script.is_some());
    (!has_script).then(|| digest_of(files, |place| !is_own_code(place)))
}

fn digest_of_flags(
    root: &Table,
    configs: &[(String, Table)],
    files: &BTreeMap<String, Cow<'_, [u8]>>,
) -> Digest {
    let mut facts = vec![format!("{:?}", root.get("profile"))];
    for (place, settings) in configs {
        facts.push(crate::settings::flags(settings));
        for program in config::programs(settings) {
            let content = files.get(&paths::join(&config::base_of(place), program));
            facts.push(format!(
                "{:?}",
                content.map(|content| Digest::of(content).to_string())
            ));
        }
    }
    Digest::of(facts.join("\n"))
}

fn mistake(file: &str, line: usize, message: String) -> Unreadable {
    let file = file.to_owned();
    Unreadable {
        file,
        line,
        message,
    }
}

/// A page's `file` is read into its `html`, so that a built library needs nothing beside it.
fn metadata(snapshot: &Snapshot, manifest: &Table) -> serde_json::Value {
    let package = |key| manifest.get("package")?.get(key);
    let declared = package("metadata").and_then(|all| all.get("replug")?.as_table());
    let mut metadata = declared.cloned().unwrap_or_default();
    for key in ["version", "description", "authors"] {
        metadata.extend(package(key).map(|value| (key.to_owned(), value.clone())));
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
