//! What a build read besides its snapshot: variables, and files outside the private copy.
//!
//! rustc lists these in its dep-info files, and build scripts declare them. A cached artifact is
//! used only while they are as they were.

use crate::files::entries;
use crate::layout::Layout;
use crate::{Profile, missing, process, units};
use replug_watcher::{Digest, paths};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// Cargo sets these for each package, whatever this process has. By their beginnings.
const SET_BY_CARGO: [&str; 6] = [
    "CARGO_CFG_",
    "CARGO_CRATE_",
    "CARGO_FEATURE_",
    "CARGO_MANIFEST_",
    "CARGO_PKG_",
    "OUT_DIR",
];

/// How many entries of a folder that a build script declares are looked at.
const MOST_ENTRIES: usize = 10_000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Inputs {
    /// Values may be secrets, so only their digests are kept.
    variables: BTreeMap<String, Option<Digest>>,
    /// `None` for one that changed while the build ran, and so matches nothing.
    files: BTreeMap<String, Option<Digest>>,
}

impl Inputs {
    pub fn are_current(&self) -> bool {
        self.variables
            .iter()
            .all(|(name, then)| variable(name) == *then)
            && self
                .files
                .iter()
                .all(|(path, then)| Some(Stamp::of(path).digest) == *then)
    }
}

/// Reads the records that a finished build has left.
pub(crate) struct Survey<'a> {
    layout: &'a Layout<'a>,
    /// Folders whose content is covered by the cache key in other ways.
    covered: &'a [PathBuf],
    variables: BTreeSet<String>,
    files: BTreeSet<String>,
    /// Those of `files` that the snapshot's own packages read.
    read_by_own: BTreeSet<String>,
    /// Places in the copy that its build scripts look for, and that are not there.
    missed: BTreeSet<String>,
}

impl<'a> Survey<'a> {
    pub fn new(
        layout: &'a Layout<'a>,
        covered: &'a [PathBuf],
        target: &Path,
        profile: Profile,
    ) -> Self {
        let [variables, files, read_by_own] = Default::default();
        let missed = missing::in_build_scripts(layout);
        let mut survey = Self {
            layout,
            covered,
            variables,
            files,
            read_by_own,
            missed,
        };
        let units = units::list(target, profile);
        for path in units::dep_info_files(target, profile, &units) {
            survey.add_dep_info(&read(&path));
        }
        for unit in &units {
            survey.add_script_output(&unit.package, &read(&unit.script_output(target)));
        }
        // Cargo knows only of the variables that a script declares, and many declare none.
        let literals = missing::script_literals(layout)
            .into_iter()
            .map(|(_, literal)| literal);
        survey
            .variables
            .extend(literals.filter(|literal| looks_like_variable(literal)));
        survey
    }

    fn add_dep_info(&mut self, text: &str) {
        let mut is_own = None;
        for line in text.lines() {
            if let Some(setting) = line.strip_prefix("# env-dep:") {
                self.variables
                    .insert(setting.split('=').next().unwrap_or(setting).to_owned());
            } else if let Some(path) = line.strip_suffix(':').filter(|_| !line.starts_with('#')) {
                let place = self.layout.places.resolve(&path.replace("\\ ", " "));
                // The crate's root comes first.
                let is_own = *is_own.get_or_insert_with(|| self.is_in_copy(&place));
                self.add_file(place, is_own);
            }
        }
    }

    fn add_script_output(&mut self, package: &str, text: &str) {
        let own = self.layout.packages.iter().find(|own| own.name == package);
        for line in text.lines() {
            let directive = line.strip_prefix("cargo::").or(line.strip_prefix("cargo:"));
            match (
                directive.and_then(|directive| directive.trim().split_once('=')),
                own,
            ) {
                (Some(("rerun-if-env-changed", name)), _) => {
                    self.variables.insert(name.to_owned());
                }
                (Some(("rerun-if-changed", path)), Some(own)) => {
                    let place = paths::join(&own.folder, path);
                    if path.starts_with('/') && !path.starts_with(&self.layout.places.tree) {
                        self.add_file(place, true);
                    } else if !Path::new(&place).exists() {
                        self.missed.insert(place);
                    }
                }
                (Some(("rerun-if-changed", path)), None) if path.starts_with('/') => {
                    self.add_file(path.to_owned(), false);
                }
                _ => {}
            }
        }
    }

    fn add_file(&mut self, place: String, is_own: bool) {
        if !self
            .covered
            .iter()
            .any(|folder| Path::new(&place).starts_with(folder))
        {
            self.read_by_own.extend(is_own.then(|| place.clone()));
            self.files.insert(place);
        }
    }

    fn is_in_copy(&self, place: &str) -> bool {
        paths::is_within(place, &self.layout.places.tree)
    }

    /// The inputs as they are now, for a build that `began` then.
    pub fn inputs(&self, began: SystemTime) -> Inputs {
        let is_ours = |name: &&String| !SET_BY_CARGO.iter().any(|start| name.starts_with(start));
        let variables = self.variables.iter().filter(is_ours);
        let files = self.files.iter().map(|path| {
            let Stamp { digest, changed } = Stamp::of(path);
            (path.clone(), (changed < began).then_some(digest))
        });
        Inputs {
            variables: variables
                .map(|name| (name.clone(), variable(name)))
                .collect(),
            files: files.collect(),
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

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn looks_like_variable(literal: &str) -> bool {
    literal.starts_with(|first: char| first.is_ascii_uppercase())
        && literal
            .chars()
            .all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
}

/// The variable as a build sees it.
fn variable(name: &str) -> Option<Digest> {
    let value = std::env::var_os(name).filter(|_| !process::is_private(name.as_bytes()))?;
    Some(Digest::of(value.as_encoded_bytes()))
}

/// Changes whenever a file does, or anything in a folder.
pub(crate) struct Stamp {
    pub digest: Digest,
    changed: SystemTime,
}

impl Stamp {
    pub fn of(path: &str) -> Self {
        let (mut facts, mut changed) = (Vec::new(), SystemTime::UNIX_EPOCH);
        let mut pending = vec![PathBuf::from(path)];
        while let Some(path) = pending.pop().filter(|_| facts.len() < MOST_ENTRIES) {
            let Ok(found) = path.metadata() else { continue };
            let since_1970 = Duration::new(found.ctime().max(0) as u64, found.ctime_nsec() as u32);
            changed = changed.max(SystemTime::UNIX_EPOCH + since_1970);
            facts.push((found.ino(), found.len(), since_1970));
            let mut inside = entries(&path);
            inside.sort();
            pending.extend(inside.into_iter().map(|(_, path)| path));
        }
        Self {
            digest: Digest::of(format!("{facts:?}")),
            changed,
        }
    }
}
