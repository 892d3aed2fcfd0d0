//! Finds what cargo has compiled in a target directory, in either of its layouts.
//!
//! A unit is one run of rustc or of a build script. The older layout spreads its files over
//! `deps/`, `build/` and `.fingerprint/`; the newer one has them all in `build/PACKAGE/HASH/`.

use crate::files::entries;
use crate::{Profile, TARGET};
use std::path::{Path, PathBuf};

pub(crate) struct Unit {
    pub package: String,
    hash: String,
    /// The folder of its profile, relative to the target directory.
    output: PathBuf,
    is_in_one_folder: bool,
}

/// One of a unit's files or folders.
pub(crate) struct Part {
    /// Relative to the target directory.
    pub path: PathBuf,
    /// Whether a build script may write into it.
    pub is_scripts: bool,
}

/// The units in `target`, finished or not.
pub(crate) fn list(target: &Path, profile: Profile) -> Vec<Unit> {
    let mut units = Vec::new();
    for output in outputs(profile) {
        let mut add = |package: &str, hash: &str, is_in_one_folder| {
            let (package, hash, output) = (package.into(), hash.into(), output.clone());
            units.push(Unit {
                package,
                hash,
                output,
                is_in_one_folder,
            });
        };
        let fingerprints = entries(&target.join(&output).join(".fingerprint"));
        for (package, hash) in fingerprints
            .iter()
            .filter_map(|(name, _)| name.rsplit_once('-'))
        {
            add(package, hash, false);
        }
        if fingerprints.is_empty() {
            for (package, folder) in entries(&target.join(&output).join("build")) {
                entries(&folder)
                    .iter()
                    .for_each(|(hash, _)| add(&package, hash, true));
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
        if !unit.is_in_one_folder {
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

    /// Where cargo keeps what it printed, if it is the run of a build script.
    pub fn script_output(&self, target: &Path) -> PathBuf {
        target.join(self.folder()).join(if self.is_in_one_folder {
            "run/stdout"
        } else {
            "output"
        })
    }

    /// The fingerprint is last, so that cargo never trusts a unit that was copied in part.
    pub fn parts(&self, target: &Path) -> Vec<Part> {
        let is_script = self.script_output(target).exists();
        let mut parts = Vec::new();
        if !self.is_in_one_folder {
            let deps = self.output.join("deps");
            let own = entries(&target.join(&deps))
                .into_iter()
                .filter(|(n, _)| n.contains(&self.hash));
            parts.extend(own.map(|(name, _)| Part {
                path: deps.join(name),
                is_scripts: false,
            }));
        }
        for (name, _) in entries(&target.join(self.folder())) {
            if name != "fingerprint" {
                parts.push(Part {
                    path: self.folder().join(name),
                    is_scripts: is_script,
                });
            }
        }
        parts.push(Part {
            path: self.fingerprint(),
            is_scripts: false,
        });
        parts
    }

    fn folder(&self) -> PathBuf {
        let build = self.output.join("build");
        if self.is_in_one_folder {
            build.join(&self.package).join(&self.hash)
        } else {
            build.join(self.name())
        }
    }

    fn fingerprint(&self) -> PathBuf {
        if self.is_in_one_folder {
            self.folder().join("fingerprint")
        } else {
            self.output.join(".fingerprint").join(self.name())
        }
    }
}
