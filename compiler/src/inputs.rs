//! What a build read besides its snapshot: variables, and files outside the private copy.
//!
//! rustc lists these in its dep-info files, and build scripts declare them. A cached artifact is
//! used only while they are as they were.

use crate::files::entries;
use crate::job::Profile;
use crate::layout::Layout;
use crate::{missing, process, units};
use replug_watcher::{Digest, paths};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// Prefixes of the variables that cargo sets for each package, whatever this process's environment
/// is.
const SET_BY_CARGO: [&str; 6] = [
    "CARGO_CFG_",
    "CARGO_CRATE_",
    "CARGO_FEATURE_",
    "CARGO_MANIFEST_",
    "CARGO_PKG_",
    "OUT_DIR",
];

/// The most entries that are examined in a folder that a build script declares as an input.
const MAX_ENTRIES: usize = 10_000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Inputs {
    /// Values may be secrets, so only their digests are kept.
    variables: BTreeMap<String, Option<Digest>>,
    /// `None` for one that changed while the build ran or could not be read, and so matches nothing.
    files: BTreeMap<String, Option<Digest>>,
}

impl Inputs {
    pub fn are_current(&self) -> bool {
        self.variables
            .iter()
            .all(|(name, recorded)| variable(name) == *recorded)
            && self
                .files
                .iter()
                .all(|(path, recorded)| Some(TreeStamp::of(path).digest) == *recorded)
    }
}

/// Collects a finished build's inputs from rustc's dep-info files and the build scripts' output.
pub(crate) struct InputScan<'a> {
    layout: &'a Layout<'a>,
    /// Folders whose content is covered by the cache key in other ways.
    covered: &'a [PathBuf],
    variables: BTreeSet<String>,
    files: BTreeSet<String>,
    /// Those of `files` that the snapshot's own packages read.
    read_by_own: BTreeSet<String>,
    /// Paths in the private copy that its build scripts look for, but that do not exist.
    missed: BTreeSet<String>,
    /// Cargo's records that could not be read, so that some inputs are not known.
    unreadable: Vec<String>,
}

/// Whose compilation or build script read a file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ReadBy {
    /// A package in the snapshot.
    OwnPackage,
    Dependency,
}

impl<'a> InputScan<'a> {
    pub fn new(
        layout: &'a Layout<'a>,
        covered: &'a [PathBuf],
        target: &Path,
        profile: Profile,
    ) -> Self {
        let missed = missing::in_build_scripts(layout);
        let mut scan = Self {
            layout,
            covered,
            variables: BTreeSet::new(),
            files: BTreeSet::new(),
            read_by_own: BTreeSet::new(),
            missed,
            unreadable: Vec::new(),
        };
        let units = units::list(target, profile);
        for path in units::dep_info_files(target, profile, &units) {
            let text = scan.read(&path);
            scan.add_dep_info(&text);
        }
        for unit in &units {
            let text = scan.read(&unit.script_output(target));
            scan.add_script_output(&unit.package, &text);
        }
        // Cargo knows only of the variables that a script declares, and many declare none.
        let literals = missing::script_literals(layout)
            .into_iter()
            .map(|(_, literal)| literal);
        scan.variables
            .extend(literals.filter(|literal| looks_like_variable(literal)));
        scan
    }

    fn read(&mut self, path: &Path) -> String {
        let bytes = fs::read(path).unwrap_or_else(|error| {
            if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) {
                self.unreadable.push(path.to_string_lossy().into_owned());
            }
            Vec::new()
        });
        String::from_utf8_lossy(&bytes).into_owned()
    }

    fn add_dep_info(&mut self, text: &str) {
        let mut read_by = None;
        for line in text.lines() {
            if let Some(setting) = line.strip_prefix("# env-dep:") {
                self.variables
                    .insert(setting.split('=').next().unwrap_or(setting).to_owned());
            } else if let Some(path) = line.strip_suffix(':').filter(|_| !line.starts_with('#')) {
                let copy_path = self.layout.path_map.resolve(&path.replace("\\ ", " "));
                // The first file is the crate's root, which tells whether the crate is in the
                // snapshot.
                let read_by = *read_by.get_or_insert_with(|| self.reader_of(&copy_path));
                self.add_file(copy_path, read_by);
            }
        }
    }

    fn add_script_output(&mut self, package: &str, text: &str) {
        let own = self.layout.packages.iter().find(|own| own.name == package);
        for line in text.lines() {
            let directive = line.strip_prefix("cargo::").or(line.strip_prefix("cargo:"));
            let key_and_value = directive.and_then(|directive| directive.trim().split_once('='));
            match (key_and_value, own) {
                (Some(("rerun-if-env-changed", name)), _) => {
                    self.variables.insert(name.to_owned());
                }
                (Some(("rerun-if-changed", path)), Some(own)) => {
                    let copy_path = paths::join(&own.folder, path);
                    if path.starts_with('/') && !path.starts_with(&self.layout.path_map.tree) {
                        self.add_file(copy_path, ReadBy::OwnPackage);
                    } else if !Path::new(&copy_path).exists() {
                        self.missed.insert(copy_path);
                    }
                }
                (Some(("rerun-if-changed", path)), None) if path.starts_with('/') => {
                    self.add_file(path.to_owned(), ReadBy::Dependency);
                }
                _ => {}
            }
        }
    }

    fn add_file(&mut self, copy_path: String, read_by: ReadBy) {
        let path = Path::new(&copy_path);
        if self.covered.iter().any(|folder| path.starts_with(folder)) {
            return;
        }
        if read_by == ReadBy::OwnPackage {
            self.read_by_own.insert(copy_path.clone());
        }
        self.files.insert(copy_path);
    }

    fn reader_of(&self, crate_root: &str) -> ReadBy {
        if paths::is_within(crate_root, &self.layout.path_map.tree) {
            ReadBy::OwnPackage
        } else {
            ReadBy::Dependency
        }
    }

    /// The inputs' current digests. A file that changed after the build `began` gets none.
    pub fn inputs(&self, began: SystemTime) -> Inputs {
        let is_from_environment =
            |name: &&String| !SET_BY_CARGO.iter().any(|start| name.starts_with(start));
        let variables = self.variables.iter().filter(is_from_environment);
        let files = self.files.iter().map(|path| {
            let TreeStamp { digest, changed } = TreeStamp::of(path);
            (path.clone(), (changed < began).then_some(digest))
        });
        Inputs {
            variables: variables
                .map(|name| (name.clone(), variable(name)))
                .collect(),
            files: files
                .chain(self.unreadable.iter().map(|path| (path.clone(), None)))
                .collect(),
        }
    }

    /// What the author should know of the files that the build used or missed.
    pub fn notices(&self) -> Vec<String> {
        let mut notices = Vec::from_iter(missing::notice(self.layout, &self.missed));
        if !self.read_by_own.is_empty() {
            let files = Vec::from_iter(self.read_by_own.iter().take(5).map(String::as_str));
            notices.push(format!(
                "its build reads {}, which is not watched, signed or pushed: read it by a \
                 relative path, and name that in `include` under [package.metadata.replug]",
                files.join(", ")
            ));
        }
        notices
    }
}

fn looks_like_variable(literal: &str) -> bool {
    literal.starts_with(|first: char| first.is_ascii_uppercase())
        && literal
            .chars()
            .all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
}

/// The digest of an environment variable, or `None` if it is unset or hidden from builds.
fn variable(name: &str) -> Option<Digest> {
    let value = std::env::var_os(name).filter(|_| !process::is_private(name.as_bytes()))?;
    Some(Digest::of(value.as_encoded_bytes()))
}

/// A digest of the metadata of a file or a whole folder, which changes whenever their content does.
pub(crate) struct TreeStamp {
    pub digest: Digest,
    changed: SystemTime,
}

impl TreeStamp {
    pub fn of(path: &str) -> Self {
        let (mut metadata, mut changed) = (Vec::new(), SystemTime::UNIX_EPOCH);
        let mut pending = vec![PathBuf::from(path)];
        while let Some(path) = pending.pop().filter(|_| metadata.len() < MAX_ENTRIES) {
            let Ok(found) = path.metadata() else { continue };
            let since_1970 = Duration::new(found.ctime().max(0) as u64, found.ctime_nsec() as u32);
            changed = changed.max(SystemTime::UNIX_EPOCH + since_1970);
            metadata.push((found.ino(), found.len(), since_1970));
            let mut inside = entries(&path);
            inside.sort();
            pending.extend(inside.into_iter().map(|(_, path)| path));
        }
        Self {
            digest: Digest::of(format!("{metadata:?}")),
            changed,
        }
    }
}
