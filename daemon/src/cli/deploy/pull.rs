//! `replug pull`: copies plugins out of Consul.

use super::FleetOptions;
use super::history::find_version;
use crate::cli::output::{self, note};
use anyhow::{Context, Result, anyhow, bail};
use replug_core::{Name, Snapshot};
use replug_watcher::consul::Deployed;
use replug_watcher::project::{self, Project};
use replug_watcher::{SourceLimits, paths};
use serde_json::json;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// The folder for the files that lay outside the publisher's plugin directory.
const OUTSIDE: &str = "_outside";

#[derive(clap::Args)]
pub struct Pull {
    /// The plugin [default: every one]
    name: Option<Name>,
    /// A version from `replug history` [default: the current one]
    #[arg(long, requires = "name")]
    version: Option<u64>,
    /// The directory to write into
    #[arg(short, long, value_name = "DIR", default_value = ".")]
    output: PathBuf,
    /// Replace files that differ
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    fleet: FleetOptions,
}

impl Pull {
    pub async fn run(self) -> Result<()> {
        let snapshots = self.download().await?;
        self.write(&self.all_files(&snapshots)?)?;
        let entries = snapshots
            .iter()
            .map(|(name, snapshot)| (name, self.output.join(snapshot.entry())));
        if self.fleet.json {
            let plugins =
                entries.map(|(name, path)| json!({ "name": name, "path": path.to_string_lossy() }));
            return output::json(&json!({ "plugins": Vec::from_iter(plugins) }));
        }
        for (_, path) in entries {
            output::line(path.to_string_lossy())?;
        }
        Ok(())
    }

    async fn download(&self) -> Result<BTreeMap<Name, Snapshot>> {
        let consul = self.fleet.connect()?;
        let (mut deployed, _) = consul.deployed(SourceLimits::NONE).await?;
        if let Some(name) = &self.name {
            let chosen = match self.version {
                Some(version) => Deployed::Pushed(
                    find_version(&consul.history(name).await?, name, version)?.clone(),
                ),
                None => deployed.remove(name).ok_or_else(|| consul.unknown(name))?,
            };
            deployed = BTreeMap::from([(name.clone(), chosen)]);
        }
        let mut snapshots = BTreeMap::new();
        for (name, deployed) in deployed {
            let snapshot = match deployed {
                Deployed::Plain(found) => found.map_err(|reason| anyhow!("{name}: {reason}"))?,
                Deployed::Pushed(release) => {
                    consul.fetch(&name, &release, SourceLimits::NONE).await?
                }
            };
            snapshots.insert(name, snapshot);
        }
        Ok(snapshots)
    }

    /// The content of every file to write, signatures included, by its destination.
    fn all_files<'a>(
        &self,
        snapshots: &'a BTreeMap<Name, Snapshot>,
    ) -> Result<BTreeMap<PathBuf, &'a [u8]>> {
        let mut files = BTreeMap::new();
        for (name, snapshot) in snapshots {
            for (path, bytes) in self.plugin_files(name, snapshot)? {
                let earlier = files.insert(path.clone(), bytes);
                if earlier.is_some_and(|earlier| earlier != bytes) {
                    bail!(
                        "two plugins were pushed with different copies of {}: pull them one at a time",
                        path.display()
                    );
                }
            }
        }
        for snapshot in snapshots.values() {
            let Some(signature) = snapshot.signature() else {
                continue;
            };
            let entry = snapshot.entry();
            if snapshot.lock().is_some() {
                note!(
                    "warning: if {entry} was signed by `push --key`, this copy needs signing again"
                );
            }
            files.insert(
                self.output.join(format!("{entry}.minisig")),
                signature.as_bytes(),
            );
        }
        Ok(files)
    }

    /// The destination and the content of each of one plugin's files.
    fn plugin_files<'a>(
        &self,
        name: &Name,
        snapshot: &'a Snapshot,
    ) -> Result<Vec<(PathBuf, &'a [u8])>> {
        let project = Project::of(snapshot).map_err(|reason| anyhow!("{name}: {reason}"))?;
        let larger_project =
            project.filter(|project| project.workspace.is_some() || !project.top.is_empty());
        let files = snapshot.files().filter(|(path, _)| *path != project::FILE);
        let outside = self.output.join(OUTSIDE);
        let mut placed = Vec::new();
        if let Some(Project { top, .. }) = larger_project {
            // Each plugin has its own part of a workspace's lock file, so they cannot share a copy.
            let root = outside.join(&**name);
            for (path, file) in files {
                placed.push((join_within(&root, &paths::join(&top, path)), file.bytes()));
                if paths::is_inside(path) && !matches!(path, "Cargo.toml" | "Cargo.lock") {
                    placed.push((self.output.join(path), file.bytes()));
                }
            }
            note!(
                "warning: {name} was pushed from a larger project: only its copy in {} builds as it did there",
                root.join(top).display()
            );
            return Ok(placed);
        }
        for (path, file) in files {
            if paths::is_inside(path) {
                placed.push((join_within(&self.output, path), file.bytes()));
            } else {
                let destination = join_within(&outside, path);
                note!(
                    "warning: {path} is outside the directory, so it goes to {}",
                    destination.display()
                );
                placed.push((destination, file.bytes()));
            }
        }
        Ok(placed)
    }

    /// Without `--force`, writes nothing if any file exists with other content.
    fn write(&self, files: &BTreeMap<PathBuf, &[u8]>) -> Result<()> {
        for (path, bytes) in files {
            if !self.force && fs::read(path).is_ok_and(|existing| existing != *bytes) {
                bail!(
                    "{} differs, so nothing was written: give --force, or another --output",
                    path.display()
                );
            }
        }
        for (path, bytes) in files {
            let context = || format!("cannot write {}", path.display());
            fs::create_dir_all(path.parent().unwrap_or(path)).with_context(context)?;
            fs::write(path, bytes).with_context(context)?;
        }
        Ok(())
    }
}

/// Joins as if `folder` were the root, so that no `..` in `path` leads out of it.
fn join_within(folder: &Path, path: &str) -> PathBuf {
    folder.join(paths::join("/", path).trim_start_matches('/'))
}
