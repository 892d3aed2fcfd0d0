//! `replug pull`: copies plugins out of Consul.

use super::deploy::{Target, find};
use super::output;
use anyhow::{Context, Result, anyhow, bail};
use replug_core::{Name, Snapshot};
use replug_watcher::consul::Deployed;
use replug_watcher::project::{self, Project};
use replug_watcher::{SourceLimits, paths};
use serde_json::json;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Takes what lay outside the publisher's directory.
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
    target: Target,
}

impl Pull {
    pub async fn run(self) -> Result<()> {
        let snapshots = self.download().await?;
        let mut files = BTreeMap::new();
        for (name, snapshot) in &snapshots {
            for (place, bytes) in self.places(name, snapshot)? {
                if files
                    .insert(place.clone(), bytes)
                    .is_some_and(|other| other != bytes)
                {
                    bail!(
                        "two plugins were pushed with different copies of {}: pull them one at a time",
                        place.display()
                    );
                }
            }
        }
        for snapshot in snapshots.values() {
            let path = self.output.join(format!("{}.minisig", snapshot.entry()));
            if snapshot.signature().is_some() && snapshot.lock().is_some() {
                eprintln!(
                    "warning: if {} was signed by `push --key`, this copy needs signing again",
                    snapshot.entry()
                );
            }
            files.extend(
                snapshot
                    .signature()
                    .map(|signature| (path, signature.as_bytes())),
            );
        }
        let differs =
            |(path, bytes): &(&PathBuf, &&[u8])| fs::read(path).is_ok_and(|found| found != **bytes);
        if let Some((path, _)) = files.iter().find(differs).filter(|_| !self.force) {
            bail!(
                "{} differs, so nothing was written: give --force, or another --output",
                path.display()
            );
        }
        for (path, bytes) in &files {
            let written = fs::create_dir_all(path.parent().unwrap_or(path))
                .and_then(|()| fs::write(path, bytes));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
        let places = snapshots
            .iter()
            .map(|(name, snapshot)| (name, self.output.join(snapshot.entry())));
        if self.target.json {
            let plugins =
                places.map(|(name, path)| json!({ "name": name, "path": path.to_string_lossy() }));
            return output::json(&json!({ "plugins": Vec::from_iter(plugins) }));
        }
        places
            .into_iter()
            .try_for_each(|(_, path)| output::line(path.to_string_lossy()))
    }

    /// Where each of a plugin's files goes.
    fn places<'a>(&self, name: &Name, snapshot: &'a Snapshot) -> Result<Vec<(PathBuf, &'a [u8])>> {
        let project = Project::of(snapshot).map_err(|reason| anyhow!("{name}: {reason}"))?;
        let files = snapshot.files().filter(|(path, _)| *path != project::FILE);
        let below =
            |folder: &Path, path: &str| folder.join(paths::join("/", path).trim_start_matches('/'));
        let outside = self.output.join(OUTSIDE);
        let mut places = Vec::new();
        // Each plugin has its own part of a workspace's lock file, so they cannot share a copy.
        let Some(Project { top, .. }) =
            project.filter(|one| one.workspace.is_some() || !one.top.is_empty())
        else {
            for (path, file) in files {
                let place = below(
                    if paths::is_inside(path) {
                        &self.output
                    } else {
                        &outside
                    },
                    path,
                );
                if !paths::is_inside(path) {
                    eprintln!(
                        "warning: {path} is outside the directory, so it goes to {}",
                        place.display()
                    );
                }
                places.push((place, file.bytes()));
            }
            return Ok(places);
        };
        let root = outside.join(&**name);
        for (path, file) in files {
            places.push((below(&root, &paths::join(&top, path)), file.bytes()));
            if paths::is_inside(path) && !matches!(path, "Cargo.toml" | "Cargo.lock") {
                places.push((self.output.join(path), file.bytes()));
            }
        }
        eprintln!(
            "warning: {name} was pushed from a larger project: only its copy in {} builds as it did there",
            root.join(top).display()
        );
        Ok(places)
    }

    async fn download(&self) -> Result<BTreeMap<Name, Snapshot>> {
        let consul = self.target.connect()?;
        let (mut deployed, _) = consul.deployed(SourceLimits::NONE).await?;
        if let Some(name) = &self.name {
            let chosen = match self.version {
                Some(version) => {
                    Deployed::Pushed(find(&consul.history(name).await?, name, version)?.clone())
                }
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
}
