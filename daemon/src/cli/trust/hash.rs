//! `replug hash`: prints plugins' digests, or pins them in a manifest.

use super::read_plugins;
use crate::cli::output;
use crate::config::options::LimitOptions;
use anyhow::{Result, anyhow, bail};
use replug_core::{Directory, Limits, Manifest, Name, Snapshot, tools};
use replug_watcher::paths;
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Hash {
    /// A plugin's file or crate, or a directory of plugins. With --update, the directories in which
    /// to find the manifest's plugins [default: the manifest's own, then `plugins` beside it]
    #[arg(value_name = "PATH", required_unless_present = "update")]
    paths: Vec<PathBuf>,
    /// Write each plugin's digest into this manifest
    #[arg(long, value_name = "FILE")]
    update: Option<PathBuf>,
    /// Print what is hashed and signed, for use with minisign
    #[arg(long, conflicts_with_all = ["update", "json"])]
    content: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    limits: LimitOptions,
}

impl Hash {
    pub fn run(self) -> Result<()> {
        let limits = self.limits.resolve();
        let plugins = match &self.update {
            Some(manifest) => update_pins(manifest, &self.paths, &limits)?,
            None => read_plugins(&self.paths, &limits)?,
        };
        if self.json {
            let plugins = plugins
                .iter()
                .map(|(name, snapshot)| json!({ "name": name, "sha256": snapshot.digest() }));
            return output::json(&json!({ "plugins": Vec::from_iter(plugins) }));
        }
        if let [(_, only)] = &plugins[..]
            && self.update.is_none()
            && Directory::is_one_plugin(&self.paths[0])
        {
            return if self.content {
                output::bytes(&only.signed_content())
            } else {
                output::line(only.digest().to_string())
            };
        }
        if self.content {
            bail!("--content takes one plugin's file or crate");
        }
        for (name, snapshot) in &plugins {
            output::line(format!("{}  {name}", snapshot.digest()))?;
        }
        Ok(())
    }
}

/// Writes every plugin's digest into the manifest at `path`, or none if one cannot be read. All
/// other fields stay as they are.
fn update_pins(
    path: &Path,
    directories: &[PathBuf],
    limits: &Limits,
) -> Result<Vec<(Name, Snapshot)>> {
    let manifest = Manifest::read(path)?;
    let beside = path.parent().unwrap_or(Path::new(""));
    let defaults = [beside.to_owned(), beside.join("plugins")];
    let directories = if directories.is_empty() {
        &defaults[..]
    } else {
        directories
    };
    let mut json: serde_json::Value =
        serde_json::from_str(&replug_watcher::text::read(path).map_err(|error| anyhow!(error))?)?;
    let mut pinned = Vec::new();
    for (index, listed) in tools::manifest_entries(&manifest).iter().enumerate() {
        let snapshot = find_plugin(&listed.place, directories, limits)
            .map_err(|reason| anyhow!("{}: {reason}; the manifest is unchanged", listed.name))?;
        json["plugins"][index]["sha256"] = snapshot.digest().to_string().into();
        pinned.push((listed.name.clone(), snapshot));
    }
    output::replace_file(path, format!("{json:#}\n"))?;
    Ok(pinned)
}

/// Reads the plugin at the relative path `place` from the first directory that has it.
fn find_plugin(place: &str, directories: &[PathBuf], limits: &Limits) -> Result<Snapshot> {
    for directory in directories {
        let folder = Path::new(".").join(directory).join(paths::folder_of(place));
        if let Ok(mut listing) = Directory::read_folder(&folder, tools::source_limits(limits))
            && let Some(found) = listing.plugins.remove(paths::file_name(place))
        {
            return found.map_err(|reason| anyhow!(reason));
        }
    }
    bail!("it is in none of {directories:?}; name its directory after the manifest")
}
