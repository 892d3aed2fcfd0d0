//! The steps that `push`, `rm` and `rollback` share: signing, and reporting what has changed.

use super::FleetOptions;
use super::rollout::{Goal, WaitOptions};
use crate::cli::output;
use crate::cli::trust::signer::Signer;
use crate::fleet::node;
use anyhow::Result;
use replug_core::{Consul, Name, Snapshot};
use replug_watcher::consul::{Published, Release};
use serde_json::{Value, json};

/// A change to one plugin, which Consul has stored.
pub struct Change {
    goal: Goal,
    /// Its entry in the output of `--json`.
    json: Value,
    /// Its line in the plain output.
    line: String,
}

impl Change {
    /// `verb` says what was done, such as "pushed".
    pub fn published(name: &Name, published: Published, verb: &str) -> Self {
        let Published {
            release,
            index,
            is_new,
        } = published;
        let Release {
            version, digest, ..
        } = release;
        let verb = if is_new { verb } else { "unchanged" };
        Self {
            goal: Goal {
                name: name.clone(),
                digest: Some(digest),
                index,
            },
            json: json!({ "name": name, "version": version, "digest": digest, "changed": is_new }),
            line: format!("{name}: {verb}, version {version} ({})", digest.short()),
        }
    }

    pub fn removed(name: &Name, index: u64) -> Self {
        Self {
            goal: Goal {
                name: name.clone(),
                digest: None,
                index,
            },
            json: json!({ "name": name, "changed": true }),
            line: format!("{name}: removed"),
        }
    }

    /// Prints its line at once, as a later step may fail. JSON is left to [`finish`].
    pub fn print(&self, options: &FleetOptions) -> Result<()> {
        if !options.json {
            output::line(&self.line)?;
        }
        Ok(())
    }
}

/// Waits for the nodes under `--wait`, and prints the JSON under `--json`.
pub async fn finish(
    consul: &Consul,
    changes: Vec<Change>,
    options: &FleetOptions,
    wait: &WaitOptions,
) -> Result<()> {
    let (goals, plugins): (Vec<_>, Vec<_>) = changes
        .into_iter()
        .map(|change| (change.goal, change.json))
        .unzip();
    let rollout = wait.follow(consul, &goals).await?;
    if options.json {
        let nodes = rollout.as_ref().map(|rollout| &rollout.nodes);
        output::json(&json!({ "plugins": plugins, "nodes": nodes }))?;
    }
    if let Some(rollout) = rollout {
        rollout.report()?;
    }
    Ok(())
}

/// Signs the snapshot if there is a key. The signature is dated after those of all kept releases,
/// so that no node takes it for a downgrade.
pub async fn sign(
    consul: &Consul,
    name: &Name,
    snapshot: Snapshot,
    signer: Option<&Signer>,
) -> Result<Snapshot> {
    let Some(signer) = signer else {
        return Ok(snapshot);
    };
    let history = consul.history(name).await?;
    signer.sign(
        snapshot,
        history.iter().filter_map(|release| release.signed_at),
    )
}

/// Who is making the change, as `replug history` shows it.
pub fn publisher() -> String {
    let user =
        std::env::var("USER").unwrap_or_else(|_| rustix::process::getuid().as_raw().to_string());
    format!("{user}@{}", node::host_name())
}
