//! Compiled dependencies, shared between workspaces so that each is compiled once.
//!
//! Cargo locks a target directory for a whole build, so plugins cannot share one. Instead each
//! finished unit is linked into the pool, and from there into the workspaces that need it. Cargo
//! still checks every fingerprint: a unit that is wrong or missing here costs time, nothing else.

use crate::files::{self, Durability, entries, write_atomically};
use crate::gc;
use crate::graph::DirectDependency;
use crate::job::Profile;
use crate::units::{self, Unit};
use replug_watcher::Digest;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// There is one for each toolchain and set of flags. Each folder in its `units/` is laid out as a
/// target directory with one unit in it.
#[derive(Clone)]
pub(crate) struct DependencyPool {
    pub folder: PathBuf,
    pub profile: Profile,
}

impl DependencyPool {
    /// Links every unit of `packages` into a workspace's `target`.
    pub fn seed(&self, target: &Path, packages: &BTreeSet<String>) {
        for stored in self.units_of(packages) {
            let _ = File::open(&stored).and_then(|used| used.set_modified(SystemTime::now()));
            for unit in units::list(&stored, self.profile) {
                if !unit.is_finished(target) {
                    let _ = copy_unit(&unit, &stored, target);
                }
            }
        }
    }

    /// Adds to the pool the finished units of `packages` that `target` has and the pool lacks.
    pub fn publish(&self, target: &Path, packages: &BTreeSet<String>) -> io::Result<()> {
        let folder = self.folder.join("units");
        fs::create_dir_all(&folder)?;
        for unit in units::list(target, self.profile) {
            let stored = folder.join(unit.name());
            if packages.contains(&unit.package) && !stored.exists() && unit.is_finished(target) {
                let staged = tempfile::tempdir_in(&folder)?;
                copy_unit(&unit, target, staged.path())?;
                // If this fails, another build has published the same unit first, which is just as
                // good.
                let _ = fs::rename(staged.path(), stored);
            }
        }
        Ok(())
    }

    /// Drops the units of `packages`, so that they are compiled again.
    pub fn evict(&self, packages: &BTreeSet<String>, direct: &[DirectDependency]) {
        for direct in direct
            .iter()
            .filter(|direct| packages.contains(&direct.name))
        {
            let _ = files::remove(&self.marker(direct.closure));
        }
        for stored in self.units_of(packages) {
            gc::discard(&stored);
        }
    }

    /// The pool's folders for `packages`. They are named `PACKAGE-HASH`.
    fn units_of(&self, packages: &BTreeSet<String>) -> Vec<PathBuf> {
        let is_among = |name: &str| {
            name.rsplit_once('-')
                .is_some_and(|(of, _)| packages.contains(of))
        };
        let all = entries(&self.folder.join("units")).into_iter();
        all.filter(|(name, _)| is_among(name))
            .map(|(_, path)| path)
            .collect()
    }

    /// Whether a dependency with this closure of versions and features has been published.
    pub fn has(&self, closure: Digest) -> bool {
        self.marker(closure).exists()
    }

    /// Records that a dependency with this closure has been published.
    pub fn mark(&self, closure: Digest) -> io::Result<()> {
        write_atomically(&self.marker(closure), b"", Durability::Unsynced)
    }

    /// Makes other builds that need `package` wait for this one, rather than compile it too.
    pub async fn claim(&self, package: &str) -> io::Result<File> {
        files::lock(&self.folder.join("claims").join(package)).await
    }

    fn marker(&self, closure: Digest) -> PathBuf {
        self.folder.join("complete").join(closure.short())
    }
}

fn copy_unit(unit: &Unit, from: &Path, to: &Path) -> io::Result<()> {
    for part in unit.parts(from) {
        let target = to.join(&part.path);
        files::remove(&target)?;
        fs::create_dir_all(target.parent().unwrap_or(to))?;
        let may_link = !part.is_script_output;
        copy(&from.join(&part.path), &target, may_link)?;
    }
    Ok(())
}

/// Copies recursively, keeping modification times. Compiled files are hard-linked if `may_link`:
/// that is safe because rustc and the linker replace a file, whereas cargo and build scripts write
/// in place.
fn copy(from: &Path, to: &Path, may_link: bool) -> io::Result<()> {
    let found = from.symlink_metadata()?;
    if found.is_symlink() {
        return std::os::unix::fs::symlink(fs::read_link(from)?, to);
    }
    if found.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            copy(&from.join(&name), &to.join(&name), may_link)?;
        }
        return Ok(());
    }
    let is_library = from
        .extension()
        .is_some_and(|kind| kind == "rlib" || kind == "rmeta");
    let is_compiled = is_library || found.permissions().mode() & 0o100 != 0;
    if may_link && is_compiled && fs::hard_link(from, to).is_ok() {
        return Ok(());
    }
    fs::copy(from, to)?;
    File::open(to)?.set_modified(found.modified()?)
}
