//! Plans the private copy that cargo builds: a pure function from a snapshot to files.
//!
//! The copy has the shape of the project, so relative paths mean what they do there. Its manifests
//! are rewritten into one workspace of the plugin and its path dependencies, rooted where the
//! project's own is, which needs nothing outside the copy but the SDK.

mod digests;
mod manifests;
mod path_map;
mod planner;
mod profiles;
mod root;

pub(crate) use manifests::Package;
use path_map::PathMap;
use replug_watcher::{Digest, Kind, paths};
use std::borrow::Cow;
use std::collections::BTreeMap;
use toml::Table;

/// Part of every cache key. Raise it when the same snapshot would build differently.
pub(crate) const RECIPE_VERSION: u32 = 3;

/// The files of the private copy, and what a build needs to know about them. The paths are
/// absolute.
pub(crate) struct Layout<'a> {
    pub path_map: PathMap,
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
    /// A digest of the settings that all dependencies are compiled with.
    pub flags: Digest,
    /// A digest of the manifests, configs and lock file, which decide what dependencies are built.
    pub resolution: Digest,
    /// A digest of what cargo may fail to notice changing: the list of files, and the content of
    /// those that are neither Rust nor manifests. A build script or a macro may read any of them.
    pub shape: Digest,
    /// The plugin's rewritten manifest.
    plugin: Table,
}

impl Layout<'_> {
    /// Where cargo keeps the lock file.
    pub fn lock_path(&self) -> String {
        format!("{}/Cargo.lock", self.path_map.cargo_root)
    }

    /// A digest of everything except the content of the plugin's own Rust files. While it is
    /// unchanged, the last rustc command can be replayed. `None` if the plugin has a build script,
    /// which may read those files too.
    pub fn without_own_code(&self) -> Option<Digest> {
        let package = paths::folder_of(&self.manifest);
        digests::without_own_code(&self.files, &self.packages, package, &self.folder)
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
        self.path_map.translate(&message)
    }

    /// The snapshot's name for a file that the compiler mentions.
    pub fn original(&self, mentioned: &str) -> Option<String> {
        let copy_path = self.path_map.resolve(mentioned);
        if self.files.contains_key(&copy_path) {
            return Some(self.path_map.in_snapshot(&copy_path));
        }
        let is_absolute = self.files.contains_key(&self.path_map.in_copy(mentioned));
        (is_absolute && mentioned.starts_with('/')).then(|| mentioned.to_owned())
    }
}
