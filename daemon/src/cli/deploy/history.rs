//! `replug history`: lists the versions of a plugin that Consul keeps.

use super::FleetOptions;
use crate::cli::output;
use anyhow::{Result, anyhow, bail};
use replug_core::{Consul, Name};
use replug_watcher::SourceLimits;
use replug_watcher::consul::{Deployed, Release, Rollout, Stage};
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
        let consul = self.fleet.connect()?;
        let stored = consul.stored(SourceLimits::NONE).await?;
        let (mut releases, current) = read(&consul, &self.name).await?;
        let rollout = stored.rollout_of(&self.name).ok().flatten();
        for release in &mut releases {
            correct_stage(&self.name, release, rollout);
        }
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

/// A roll-out that nobody has ended still says that it runs, until the plugin's next change.
fn correct_stage(name: &Name, release: &mut Release, rollout: Option<&Rollout>) {
    if release.stage() == Some(Stage::Running) {
        match rollout.filter(|own| own.candidates[name].release.version == release.version) {
            Some(rollout) => release.set_stage(rollout.stage(), ""),
            None => release.set_stage(Stage::Aborted, ": its key was deleted"),
        }
    }
}

fn as_json(release: &Release, current: Option<&Release>) -> Value {
    json!({
        "version": release.version,
        "digest": release.digest,
        "time": release.time,
        "by": release.by,
        "note": release.note,
        "rollout": release.stage(),
        "together": release.together,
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
    let mut notes = Vec::from_iter(release.note.clone());
    if !release.together.is_empty() {
        let others = Vec::from_iter(release.together.keys().cloned());
        notes.push(format!("together with {}", others.join(", ")));
    }
    vec![
        format!("{}{marker}", release.version),
        release.digest.short(),
        humantime::format_rfc3339_seconds(time).to_string(),
        release.by.clone(),
        notes.join("; "),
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
