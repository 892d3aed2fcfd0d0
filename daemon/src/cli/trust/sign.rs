//! `replug sign`: writes a signature beside each plugin.

use super::read_plugins;
use super::signer::Signer;
use crate::cli::output::{self, note};
use crate::config::options::LimitOptions;
use anyhow::Result;
use replug_core::Snapshot;
use replug_watcher::paths;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Sign {
    /// A plugin's file or crate, or a directory of plugins. Each gets a PATH.minisig
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The secret key
    #[arg(long, value_name = "KEY")]
    key: PathBuf,
    #[command(flatten)]
    limits: LimitOptions,
}

impl Sign {
    pub fn run(self) -> Result<()> {
        let signer = Signer::open(&self.key)?;
        for (_, snapshot) in read_plugins(&self.paths, &self.limits.resolve())? {
            let path = format!("{}{}.minisig", snapshot.origin(), snapshot.entry());
            warn_of_outside_files(&snapshot);
            let signed = signer.sign(snapshot, None)?;
            output::replace_file(Path::new(&path), signed.signature().unwrap_or_default())?;
            output::line(path)?;
        }
        Ok(())
    }
}

/// A copy of the directory alone would no longer match its signature.
fn warn_of_outside_files(snapshot: &Snapshot) {
    let added = snapshot.changes_since(&snapshot.core());
    let outside = added.iter().filter(|path| !paths::is_inside(path));
    let shown = Vec::from_iter(
        outside
            .take(5)
            .map(|path| paths::show(snapshot.origin(), path)),
    );
    if !shown.is_empty() {
        note!(
            "warning: the signature of {} also covers {}: deploy the whole project, or use `replug push`",
            snapshot.entry(),
            replug_watcher::text::one_line(&shown.join(", "))
        );
    }
}
