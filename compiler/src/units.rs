//! Finds what cargo has compiled in a target directory, in either of its layouts.
//!
//! A unit is one run of rustc or of a build script. The older layout spreads its files over
//! `deps/`, `build/` and `.fingerprint/`; the newer one has them all in `build/PACKAGE/HASH/`.

use crate::artifact::TARGET;
use crate::files::entries;
use crate::job::Profile;
use std::path::{Path, PathBuf};

pub(crate) struct Unit {
    pub package: String,
    hash: String,
    /// The folder of its profile, relative to the target directory.
    output: PathBuf,
    layout: TargetLayout,
}

/// How cargo arranges a unit's files.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TargetLayout {
    /// Over `deps/`, `build/` and `.fingerprint/`.
    Spread,
    /// All in `build/PACKAGE/HASH/`.
    OneFolder,
}

/// One of a unit's files or folders.
pub(crate) struct UnitPart {
    /// Relative to the target directory.
    pub path: PathBuf,
    /// Whether a build script may write into it.
    pub is_script_output: bool,
}

/// The units in `target`, finished or not.
pub(crate) fn list(target: &Path, profile: Profile) -> Vec<Unit> {
    let mut units = Vec::new();
    for output in outputs(profile) {
        let mut add = |package: &str, hash: &str, layout| {
            let (package, hash, output) = (package.into(), hash.into(), output.clone());
            units.push(Unit {
                package,
                hash,
                output,
                layout,
            });
        };
        let fingerprints = entries(&target.join(&output).join(".fingerprint"));
        for (package, hash) in fingerprints
            .iter()
            .filter_map(|(name, _)| name.rsplit_once('-'))
        {
            add(package, hash, TargetLayout::Spread);
        }
        if fingerprints.is_empty() {
            for (package, folder) in entries(&target.join(&output).join("build")) {
                for (hash, _) in entries(&folder) {
                    add(&package, &hash, TargetLayout::OneFolder);
                }
            }
        }
    }
    units
}

/// With `--target`, cargo puts the libraries apart from the build scripts and macros.
fn outputs(profile: Profile) -> [PathBuf; 2] {
    [
        profile.cargo_name().into(),
        Path::new(TARGET).join(profile.cargo_name()),
    ]
}

/// rustc's dep-info files in `target`, each of which lists what one compilation read.
pub(crate) fn dep_info_files(target: &Path, profile: Profile, units: &[Unit]) -> Vec<PathBuf> {
    let mut folders = Vec::from(outputs(profile).map(|output| target.join(output).join("deps")));
    for unit in units {
        let folder = target.join(unit.folder());
        if unit.layout == TargetLayout::Spread {
            folders.push(folder);
        } else if !unit.script_output(target).exists() {
            folders.push(folder.join("out"));
        }
    }
    let files = folders.iter().flat_map(|folder| entries(folder));
    files
        .filter(|(name, _)| name.ends_with(".d"))
        .map(|(_, path)| path)
        .collect()
}

impl Unit {
    pub fn name(&self) -> String {
        format!("{}-{}", self.package, self.hash)
    }

    pub fn is_finished(&self, target: &Path) -> bool {
        entries(&target.join(self.fingerprint()))
            .iter()
            .any(|(name, _)| name.ends_with(".json"))
    }

    /// The file that holds a build script's stdout. It exists only if this unit is the run of one.
    pub fn script_output(&self, target: &Path) -> PathBuf {
        let file = match self.layout {
            TargetLayout::Spread => "output",
            TargetLayout::OneFolder => "run/stdout",
        };
        target.join(self.folder()).join(file)
    }

    /// The fingerprint is last, so that cargo never trusts a unit that was copied in part.
    pub fn parts(&self, target: &Path) -> Vec<UnitPart> {
        let is_script = self.script_output(target).exists();
        let mut parts = Vec::new();
        if self.layout == TargetLayout::Spread {
            let deps = self.output.join("deps");
            let own = entries(&target.join(&deps))
                .into_iter()
                .filter(|(n, _)| n.contains(&self.hash));
            parts.extend(own.map(|(name, _)| UnitPart {
                path: deps.join(name),
                is_script_output: false,
            }));
        }
        for (name, _) in entries(&target.join(self.folder())) {
            if name != "fingerprint" {
                parts.push(UnitPart {
                    path: self.folder().join(name),
                    is_script_output: is_script,
                });
            }
        }
        parts.push(UnitPart {
            path: self.fingerprint(),
            is_script_output: false,
        });
        parts
    }

    fn folder(&self) -> PathBuf {
        let build = self.output.join("build");
        match self.layout {
            TargetLayout::Spread => build.join(self.name()),
            TargetLayout::OneFolder => build.join(&self.package).join(&self.hash),
        }
    }

    fn fingerprint(&self) -> PathBuf {
        match self.layout {
            TargetLayout::Spread => self.output.join(".fingerprint").join(self.name()),
            TargetLayout::OneFolder => self.folder().join("fingerprint"),
        }
    }
}
