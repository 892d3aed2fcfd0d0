//! `replug pull`: copies plugins out of Consul.

use super::deploy::{Target, find};
use super::output;
use crate::{Name, Snapshot};
use anyhow::{Context, Result, anyhow, bail};
use replug_watcher::consul::Deployed;
use replug_watcher::{SourceLimits, paths};
use serde_json::json;
use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

/// Takes path dependencies that lay outside the publisher's directory.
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
        for (path, file) in snapshots.values().flat_map(Snapshot::files) {
            let place = match paths::is_inside(path) {
                true => self.output.join(path),
                false => {
                    let place = self
                        .output
                        .join(OUTSIDE)
                        .join(paths::join("/", path).trim_start_matches('/'));
                    eprintln!(
                        "warning: {path} is outside the directory, so it goes to {}",
                        place.display()
                    );
                    place
                }
            };
            if files.insert(place, file.bytes()).is_some_and(|other| other != file.bytes()) {
                bail!(
                    "two plugins were pushed with different copies of {path}: pull them one at a time"
                );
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
            files.extend(snapshot.signature().map(|signature| (path, signature.as_bytes())));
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
        let places =
            snapshots.iter().map(|(name, snapshot)| (name, self.output.join(snapshot.entry())));
        if self.target.json {
            let plugins =
                places.map(|(name, path)| json!({ "name": name, "path": path.to_string_lossy() }));
            return output::json(&json!({ "plugins": Vec::from_iter(plugins) }));
        }
        places.into_iter().try_for_each(|(_, path)| output::line(path.to_string_lossy()))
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
