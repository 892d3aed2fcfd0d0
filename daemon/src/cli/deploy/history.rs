//! `replug history`: lists the versions of a plugin that Consul keeps.

use super::FleetOptions;
use crate::cli::output;
use anyhow::{Result, anyhow, bail};
use replug_core::{Consul, Name};
use replug_watcher::SourceLimits;
use replug_watcher::consul::{Deployed, Release};
use serde_json::{Value, json};
use std::time::{Duration, UNIX_EPOCH};

#[derive(clap::Args)]
pub struct History {
    /// The plugin
    name: Name,
    #[command(flatten)]
    fleet: FleetOptions,
}

impl History {
    pub async fn run(self) -> Result<()> {
        let (releases, current) = read(&self.fleet.connect()?, &self.name).await?;
        let newest_first = releases.iter().rev();
        if self.fleet.json {
            let versions =
                Value::from_iter(newest_first.map(|release| as_json(release, current.as_ref())));
            return output::json(&json!({ "name": self.name, "versions": versions }));
        }
        let mut rows = vec![output::header(&["VERSION", "DIGEST", "WHEN", "BY", "NOTE"])];
        rows.extend(newest_first.map(|release| as_row(release, current.as_ref())));
        output::table(&rows)
    }
}

fn as_json(release: &Release, current: Option<&Release>) -> Value {
    json!({
        "version": release.version,
        "digest": release.digest,
        "time": release.time,
        "by": release.by,
        "note": release.note,
        "current": current == Some(release),
    })
}

fn as_row(release: &Release, current: Option<&Release>) -> Vec<String> {
    // Anyone with access to Consul may have written the time, and the formatter fails after the
    // year 9999.
    const MAX_SECONDS: u64 = 1 << 37;
    let time = UNIX_EPOCH + Duration::from_secs(release.time.min(MAX_SECONDS));
    let marker = if current == Some(release) {
        " (current)"
    } else {
        ""
    };
    vec![
        format!("{}{marker}", release.version),
        release.digest.short(),
        humantime::format_rfc3339_seconds(time).to_string(),
        release.by.clone(),
        release.note.clone().unwrap_or_default(),
    ]
}

/// A plugin's releases, and the one that is current.
pub(super) async fn read(consul: &Consul, name: &Name) -> Result<(Vec<Release>, Option<Release>)> {
    let history = consul.history(name).await?;
    match consul.deployed(SourceLimits::NONE).await?.0.remove(name) {
        Some(Deployed::Pushed(current)) => Ok((history, Some(current))),
        None if history.is_empty() => Err(consul.unknown(name).into()),
        Some(_) if history.is_empty() => {
            bail!("{name} was written as plain keys; only `replug push` keeps a history")
        }
        _ => Ok((history, None)),
    }
}

pub(super) fn find_version<'a>(
    history: &'a [Release],
    name: &Name,
    version: u64,
) -> Result<&'a Release> {
    let found = history.iter().find(|release| release.version == version);
    found.ok_or_else(|| {
        anyhow!(
            "{name} has no version {version}: `replug history {name}` lists those that are kept"
        )
    })
}
