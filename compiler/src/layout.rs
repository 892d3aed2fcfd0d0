//! Plans the private copy that cargo builds: a pure function from a snapshot to files.
//!
//! The snapshot goes under `tree/`, deep enough for its `..` paths to stay inside. Manifests are
//! rewritten to be members of one generated workspace and to need nothing outside it but the SDK.

use crate::BuildError;
use replug_watcher::package::{self, Unreadable};
use replug_watcher::{Digest, Kind, Snapshot, frontmatter, paths, text};
use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use toml::{Table, Value, toml};

/// Part of every cache key. Raise it when the same snapshot would build differently.
pub(crate) const RECIPE: u32 = 1;
pub(crate) const PROFILE: &str = "replug";

/// Holds absolute paths. No source uses it, as sources ignore names with a leading dot.
const ABSOLUTE: &str = "tree/.absolute";

pub(crate) struct Layout<'a> {
    snapshot: &'a Snapshot,
    /// The workspace's absolute path.
    root: String,
    /// Where the top of the source is, with a closing slash.
    pub top: String,
    /// By path from the workspace.
    pub files: BTreeMap<String, Cow<'a, [u8]>>,
    /// The plugin's manifest.
    pub manifest: String,
    pub lock: Option<&'a [u8]>,
    pub metadata: serde_json::Value,
    /// Covers all that decides which dependencies are built.
    pub resolution: Digest,
    /// Covers all but the content of the plugin's own Rust files. Absent if it has a build
    /// script, which may depend on that too.
    pub surroundings: Option<Digest>,
}

impl<'a> Layout<'a> {
    pub fn plan(snapshot: &'a Snapshot, root: &str, sdk: &str) -> Result<Self, BuildError> {
        let depth = snapshot.files().map(|(path, _)| paths::parents(path)).max();
        let mut layout = Self {
            snapshot,
            root: root.into(),
            top: format!("tree/{}", ".up/".repeat(depth.unwrap_or(0))),
            files: BTreeMap::new(),
            manifest: "Cargo.toml".into(),
            lock: snapshot.lock().map(str::as_bytes),
            metadata: serde_json::Value::Null,
            resolution: Digest::of(""),
            surroundings: None,
        };
        layout.add_files();
        let planned = layout.add_manifests(sdk);
        planned.map_err(|error| BuildError::unreadable(snapshot.origin(), error))?;
        Ok(layout)
    }

    /// The snapshot's name for a file that the compiler mentions.
    pub fn original(&self, mentioned: &str) -> Option<&'a str> {
        let relative = mentioned.strip_prefix(&self.root).map(|rest| rest.trim_start_matches('/'));
        let mentioned = paths::join("", relative.unwrap_or(mentioned));
        let mut known = self.snapshot.files().map(|(path, _)| path);
        known.find(|path| *path == mentioned || self.place(path) == mentioned)
    }

    /// How to name a file of the snapshot to a person.
    pub fn shown(&self, path: &str) -> String {
        paths::join(self.snapshot.origin(), path)
    }

    /// Cargo's own messages, with the private copy's paths turned into the user's.
    pub fn translate(&self, message: &str) -> String {
        let (root, top) = (&self.root, &self.top);
        message
            .replace(&format!("{root}/{top}"), self.snapshot.origin())
            .replace(&format!("{root}/Cargo.toml"), &self.shown(self.snapshot.entry()))
            .replace(&format!(" ({root})"), "")
    }

    fn place(&self, path: &str) -> String {
        match path.strip_prefix('/') {
            Some(absolute) => paths::join(ABSOLUTE, absolute),
            None => paths::join(&self.top, path),
        }
    }

    fn add_files(&mut self) {
        for (path, file) in self.snapshot.files() {
            // A Rust file in another encoding may be a fixture; if it is not, rustc says so.
            let decoded = path.ends_with(".rs").then(|| text::decode(file.bytes()));
            let content = match decoded {
                Some(Ok(Cow::Owned(text))) => Cow::Owned(text.into_bytes()),
                _ => Cow::Borrowed(file.bytes()),
            };
            self.files.insert(self.place(path), content);
        }
    }

    fn add_manifests(&mut self, sdk: &str) -> Result<(), Unreadable> {
        let (main, _) = self.snapshot.main_file();
        let mut manifests = BTreeMap::new();
        let mut pending = BTreeSet::from([main.clone()]);
        while let Some(path) = pending.pop_first() {
            let (manifest, dependencies) = self.relocate(&path, sdk)?;
            manifests.insert(path, manifest);
            pending.extend(dependencies.into_iter().filter(|path| !manifests.contains_key(path)));
        }
        let mut plugin = manifests.remove(&main).expect("it was the first one read");
        table(&mut plugin, "dependencies").entry(package::SDK).or_insert(fields([("path", sdk)]));
        let script = plugin.get("package").and_then(|package| package.get("build"));
        let has_script = script.is_some_and(|script| script.as_bool() != Some(false));
        self.surroundings = self.surroundings(&manifests).filter(|_| !has_script);
        self.metadata = metadata(self.snapshot, &plugin);
        let mut workspace = workspace_manifest();
        workspace.extend(plugin.remove("patch").map(|patch| ("patch".to_owned(), patch)));

        if self.snapshot.kind() == Kind::Crate {
            let entry = self.snapshot.entry();
            let named = plugin.get("lib").and_then(|lib| lib.get("path")?.as_str());
            self.add_root_module(&paths::join(entry, named.unwrap_or("src/lib.rs")))?;
            let own_lock = self.snapshot.file(&format!("{entry}/Cargo.lock"));
            self.lock = self.lock.or(own_lock.map(|lock| lock.bytes()));
            self.manifest = self.place(&main);
            table(&mut workspace, "workspace")
                .insert("members".into(), vec![self.place(entry)].into());
            manifests.insert(main, plugin);
        } else {
            self.add_root_module(&main)?;
            complete_single_file(&mut plugin, &self.place(&main), self.snapshot.stem());
            workspace.extend(plugin);
        }
        let mut texts = vec![("Cargo.toml".to_owned(), workspace.to_string())];
        for (path, mut manifest) in manifests {
            manifest.remove("patch");
            table(&mut manifest, "package").insert("workspace".into(), self.root.clone().into());
            texts.push((self.place(&path), manifest.to_string()));
        }
        self.resolution = Digest::of(format!("{texts:?} {:?}", self.lock.map(Digest::of)));
        let texts = texts.into_iter();
        self.files.extend(texts.map(|(path, text)| (path, text.into_bytes().into())));
        Ok(())
    }

    /// `others` are the manifests of the path dependencies.
    fn surroundings(&self, others: &BTreeMap<String, Table>) -> Option<Digest> {
        let entry = self.snapshot.entry();
        let is_below = |path: &str, folder: &str| {
            folder.is_empty() || path.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
        };
        let is_own_code = |path: &str| {
            (path == entry || is_below(path, entry))
                && path.ends_with(".rs")
                && !others.keys().any(|manifest| is_below(path, paths::folder_of(manifest)))
        };
        let files = self.snapshot.files().map(|(path, file)| {
            format!(
                "{path} {}\n",
                if is_own_code(path) { String::new() } else { file.digest().into() }
            )
        });
        self.snapshot
            .file(&format!("{entry}/build.rs"))
            .is_none()
            .then(|| Digest::of(String::from_iter(files)))
    }

    /// A manifest that stands alone in the private copy, and those of its path dependencies.
    fn relocate(&self, path: &str, sdk: &str) -> Result<(Table, Vec<String>), Unreadable> {
        let mistake = |message| mistake(path, 1, message);
        let mut manifest = self.parse(path)?;
        let folder = paths::folder_of(path);
        if !path.ends_with(".rs") && !manifest.contains_key("package") {
            return Err(mistake("it has no [package]: a plugin is one library crate".into()));
        }
        if package::inherits(&mut manifest) {
            self.inherit(folder, &mut manifest).map_err(mistake)?;
        }
        let mut dependencies = Vec::new();
        for (key, specification) in package::dependencies(&mut manifest) {
            if package::is_sdk(key, specification) {
                *specification = fields([("path", sdk), ("package", package::SDK)]);
            } else if let Some(Value::String(location)) = specification.get_mut("path") {
                let target = paths::join(folder, location);
                dependencies.push(paths::join(&target, "Cargo.toml"));
                *location = format!("{}/{}", self.root, self.place(&target));
            }
        }
        keep_only_the_library(&mut manifest);
        Ok((manifest, dependencies))
    }

    /// Copies in what the manifest takes from its workspace.
    fn inherit(&self, folder: &str, manifest: &mut Table) -> Result<(), String> {
        let candidates = package::workspace_candidates(folder, manifest);
        let found = candidates.into_iter().find_map(|root| {
            let workspace = self.parse(&paths::join(&root, "Cargo.toml")).ok()?.remove("workspace");
            Some((root, workspace?))
        });
        let (root, workspace) =
            found.ok_or("it says `workspace = true`, but is in no workspace")?;
        let shared = |section: &str, key: &str| {
            let value = workspace.get(section).and_then(|section| section.get(key));
            value.cloned().ok_or(format!("[workspace.{section}] has no `{key}` to inherit"))
        };
        for (key, value) in table(manifest, "package") {
            if package::is_inherited(value) {
                *value = shared("package", key)?;
            }
        }
        for (key, own) in package::dependencies(manifest) {
            if !package::is_inherited(own) {
                continue;
            }
            let mut merged = match shared("dependencies", key)? {
                Value::Table(specification) => specification,
                version => toml! { version = version },
            };
            if let Some(Value::String(location)) = merged.get_mut("path") {
                // Relative to the workspace, and through it, to the package.
                *location = rebase(&paths::join(&root, location), folder);
            }
            for (option, value) in own.as_table().into_iter().flatten() {
                match (merged.get_mut(option), value) {
                    _ if option == "workspace" => {}
                    (Some(Value::Array(all)), Value::Array(more)) => all.extend_from_slice(more),
                    _ => drop(merged.insert(option.clone(), value.clone())),
                }
            }
            *own = merged.into();
        }
        Ok(())
    }

    fn parse(&self, path: &str) -> Result<Table, Unreadable> {
        let missing = || mistake(path, 1, "this path dependency is not part of the plugin".into());
        package::parse(path, self.snapshot.file(path).ok_or_else(missing)?.bytes())
    }

    /// Blanks the frontmatter, and links the SDK into a plugin that only exports raw symbols.
    fn add_root_module(&mut self, path: &str) -> Result<(), Unreadable> {
        let at = |line, message| mistake(path, line, message);
        let missing = || at(1, "it does not exist: a plugin is a library crate".into());
        let file = self.snapshot.file(path).ok_or_else(missing)?;
        let source = text::decode(file.bytes()).map_err(|message| at(1, message))?;
        let mut code = frontmatter::split(&source).map_err(|e| at(e.line, e.to_string()))?.code;
        if code.trim().is_empty() {
            return Err(at(1, "it has no code: write a #[command], or delete the plugin".into()));
        }
        let mentions = |word| {
            let sources = self.files.iter().filter(|(path, _)| path.ends_with(".rs"));
            sources.into_iter().any(|(_, code)| String::from_utf8_lossy(code).contains(word))
        };
        if !mentions("use replug_sdk") && (mentions("no_mangle") || mentions("export_name")) {
            code.push_str("\nextern crate replug_sdk as _;\n");
        }
        self.files.insert(self.place(path), code.into_bytes().into());
        Ok(())
    }
}

/// A relative path that leads from `folder` to `target`, both being paths in a snapshot.
fn rebase(target: &str, folder: &str) -> String {
    if target.starts_with('/') {
        return target.to_owned();
    }
    let above = paths::parents(folder).min(paths::parents(target));
    let below = |path| str::split(path, '/').filter(|part| !part.is_empty()).skip(above);
    Vec::from_iter(below(folder).map(|_| "..").chain(below(target))).join("/")
}

fn mistake(file: &str, line: usize, message: String) -> Unreadable {
    let file = file.to_owned();
    Unreadable { file, line, message }
}

/// The subtable `key`, which replaces any other kind of value there.
fn table<'t>(parent: &'t mut Table, key: &str) -> &'t mut Table {
    let value = parent.entry(key).or_insert(Table::new().into());
    if !value.is_table() {
        *value = Table::new().into();
    }
    value.as_table_mut().expect("it was just made a table")
}

/// Optimised code costs almost nothing on a rebuild if it is incremental. Inheriting `release`
/// leaves build scripts and macros unoptimised, which more than halves a first build.
fn workspace_manifest() -> Table {
    toml! {
        [workspace]
        resolver = "3"

        [profile.replug]
        inherits = "release"
        opt-level = 3
        incremental = true
        codegen-units = 256
        debug = false
        lto = "off"
        panic = "unwind"

        [profile.replug.package."*"]
        incremental = false
        codegen-units = 16

        [profile.replug.package.replug-sdk]
        incremental = false
        codegen-units = 1
    }
}

fn keep_only_the_library(manifest: &mut Table) {
    const UNUSED: [&str; 9] = [
        "dev-dependencies",
        "dev_dependencies",
        "bin",
        "test",
        "bench",
        "example",
        "profile",
        "workspace",
        "replace",
    ];
    manifest.retain(|key, value| !UNUSED.contains(&key) && !package::is_inherited(value));
    let targets = manifest.get_mut("target").and_then(Value::as_table_mut);
    for (_, target) in targets.into_iter().flatten() {
        target
            .as_table_mut()
            .into_iter()
            .for_each(|lists| lists.retain(|key, _| !UNUSED.contains(&key)));
    }
    if let Some(Value::Table(lib)) = manifest.get_mut("lib") {
        lib.remove("crate-type");
    }
    let package = table(manifest, "package");
    for key in ["default-run", "readme", "license-file", "resolver", "workspace"] {
        package.remove(key);
    }
    for key in ["autobins", "autotests", "autobenches", "autoexamples"] {
        package.insert(key.into(), false.into());
    }
}

fn complete_single_file(manifest: &mut Table, path: &str, stem: &str) {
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
    manifest.insert("lib".into(), fields([("name", "plugin"), ("path", path)]));
}

fn fields<const N: usize>(pairs: [(&str, &str); N]) -> Value {
    BTreeMap::from(pairs).into()
}

/// A page's `file` is read into its `html`, so that a built library needs nothing beside it.
fn metadata(snapshot: &Snapshot, manifest: &Table) -> serde_json::Value {
    let package = |key| manifest.get("package")?.get(key);
    let declared = package("metadata").and_then(|all| all.get("replug")?.as_table());
    let mut metadata = declared.cloned().unwrap_or_default();
    for key in ["version", "description", "authors"] {
        metadata.extend(package(key).map(|value| (key.to_owned(), value.clone())));
    }
    for page in metadata.get_mut("pages").and_then(Value::as_array_mut).into_iter().flatten() {
        let file = page
            .get("file")
            .and_then(|path| snapshot.file(&paths::join(snapshot.entry(), path.as_str()?)));
        let html = file.and_then(|file| text::decode(file.bytes()).ok());
        page.as_table_mut()
            .zip(html)
            .map(|(page, html)| page.insert("html".into(), (*html).into()));
    }
    serde_json::to_value(metadata).unwrap_or_default()
}
