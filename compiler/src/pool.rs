//! Compiled dependencies, shared between workspaces so that each is compiled once.
//!
//! Cargo locks a target directory for a whole build, so plugins cannot share one. Instead each
//! finished unit is linked into the pool, and from there into the workspaces that need it. Cargo
//! still checks every fingerprint: a unit that is wrong or missing here costs time, nothing else.

use crate::files::{self, entries};
use crate::write_atomically;
use replug_watcher::Digest;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// The folders that hold a unit's files, each with the unit's hash in its name. The fingerprint
/// is last, so that cargo never trusts a unit that was copied in part.
const PARTS: [&str; 3] = ["deps", "build", ".fingerprint"];

pub(crate) struct Pool(pub PathBuf);

impl Pool {
    /// Links every unit of `packages` into a workspace's `output`.
    pub fn seed(&self, output: &Path, packages: &BTreeSet<String>) {
        for (unit, path) in entries(&self.0.join("units")) {
            if let Some(hash) = hash_if_among(&unit, packages) {
                let _ = File::open(&path).and_then(|used| used.set_modified(SystemTime::now()));
                if !is_finished(output, &unit) {
                    let _ = copy_unit(&path, output, hash);
                }
            }
        }
    }

    /// Takes in the units of `packages` that `output` has and the pool lacks.
    pub fn publish(&self, output: &Path, packages: &BTreeSet<String>) -> io::Result<()> {
        let units = self.0.join("units");
        fs::create_dir_all(&units)?;
        for (unit, _) in entries(&output.join(".fingerprint")) {
            if let Some(hash) = hash_if_among(&unit, packages)
                && !units.join(&unit).exists()
                && is_finished(output, &unit)
            {
                let staged = tempfile::tempdir_in(&units)?;
                copy_unit(output, staged.path(), hash)?;
                // Losing a race to another build is as good as winning it.
                let _ = fs::rename(staged.path(), units.join(unit));
            }
        }
        Ok(())
    }

    /// Whether a dependency with this closure of versions and features has been published.
    pub fn has(&self, closure: Digest) -> bool {
        self.marker(closure).exists()
    }

    pub fn mark(&self, closure: Digest) -> io::Result<()> {
        write_atomically(&self.marker(closure), b"", false)
    }

    /// Makes other builds that need `package` wait for this one, rather than compile it too.
    pub async fn claim(&self, package: &str) -> io::Result<File> {
        files::lock(&self.0.join("claims").join(package)).await
    }

    fn marker(&self, closure: Digest) -> PathBuf {
        self.0.join("complete").join(closure.short())
    }
}

/// Units are named `PACKAGE-HASH`.
fn hash_if_among<'a>(unit: &'a str, packages: &BTreeSet<String>) -> Option<&'a str> {
    let (package, hash) = unit.rsplit_once('-')?;
    packages.contains(package).then_some(hash)
}

fn is_finished(output: &Path, unit: &str) -> bool {
    let fingerprint = entries(&output.join(".fingerprint").join(unit));
    fingerprint.iter().any(|(name, _)| name.ends_with(".json"))
}

fn copy_unit(from: &Path, to: &Path, hash: &str) -> io::Result<()> {
    for part in PARTS {
        fs::create_dir_all(to.join(part))?;
        for (name, path) in entries(&from.join(part)) {
            if name.contains(hash) {
                let target = to.join(part).join(name);
                files::remove(&target)?;
                copy(&path, &target, true)?;
            }
        }
    }
    Ok(())
}

/// Copies with times. Compiled files are linked instead: rustc and the linker replace those,
/// whereas cargo and build scripts write into theirs.
fn copy(from: &Path, to: &Path, may_link: bool) -> io::Result<()> {
    let found = from.symlink_metadata()?;
    if found.is_symlink() {
        return std::os::unix::fs::symlink(fs::read_link(from)?, to);
    }
    if found.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            copy(&from.join(&name), &to.join(&name), may_link && name != "out")?;
        }
        return Ok(());
    }
    let is_library = from.extension().is_some_and(|kind| kind == "rlib" || kind == "rmeta");
    let is_compiled = is_library || found.permissions().mode() & 0o100 != 0;
    if may_link && is_compiled && fs::hard_link(from, to).is_ok() {
        return Ok(());
    }
    fs::copy(from, to)?;
    File::open(to)?.set_modified(found.modified()?)
}
