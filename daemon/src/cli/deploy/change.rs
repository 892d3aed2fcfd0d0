//! The steps that `push`, `rm` and `rollback` share: signing, and reporting what has changed.

use super::wait::{Goal, Wait};
use super::{FleetOptions, brief};
use crate::cli::output::{self, note};
use crate::cli::trust::signer::Signer;
use crate::fleet::node;
use crate::fleet::rollouts::RolloutState;
use anyhow::Result;
use replug_core::{Consul, Digest, Name, Snapshot};
use replug_watcher::consul::{Published, ROLLOUT_FORMAT, Release};
use serde_json::{Value, json};
use std::process::Command;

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

    /// The end of a roll-out that leaves `stable` to serve.
    pub fn withdrawn(name: &Name, candidate: &Release, stable: Option<Digest>, index: u64) -> Self {
        let version = candidate.version;
        Self {
            goal: Goal {
                name: name.clone(),
                digest: stable,
                index,
            },
            json: json!({ "name": name, "version": version, "digest": candidate.digest, "changed": false }),
            line: format!("{name}: version {version} is withdrawn"),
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
    wait: Option<Wait>,
) -> Result<()> {
    finish_rollout(consul, changes, options, wait, None).await
}

/// The same, for changes that may come of a `rollout`.
pub async fn finish_rollout(
    consul: &Consul,
    changes: Vec<Change>,
    options: &FleetOptions,
    wait: Option<Wait>,
    rollout: Option<&RolloutState>,
) -> Result<()> {
    let (goals, plugins): (Vec<_>, Vec<_>) = changes
        .into_iter()
        .map(|change| (change.goal, change.json))
        .unzip();
    let progress = match wait {
        Some(wait) => Some(wait.follow(consul, &goals).await?),
        None => None,
    };
    if options.json {
        let nodes = progress.as_ref().map(|progress| &progress.nodes);
        let mut json = json!({ "plugins": plugins, "nodes": nodes });
        if let Some(rollout) = rollout {
            json["rollout"] = json!(rollout);
        }
        output::json(&json)?;
    }
    if let Some(progress) = progress {
        progress.report()?;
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

/// Names the nodes that would not switch several plugins as one.
pub async fn warn_of_nodes_that_switch_apart(consul: &Consul) {
    // A publisher need not be allowed to read the reports.
    let Ok((reports, _)) = consul.nodes(None).await else {
        return;
    };
    let older = reports
        .iter()
        .filter(|report| report.rollout_format < ROLLOUT_FORMAT);
    let older = Vec::from_iter(older.map(|report| report.node.as_str()));
    if !older.is_empty() {
        note!(
            "warning: an older replug switches these plugins one by one, and keeps a mixture if one \
             fails: upgrade {}",
            brief::list(&older, "node")
        );
    }
}

/// Who is making the change, as `replug history` shows it. It is a record, and no proof: anyone can
/// set these variables.
pub fn publisher() -> String {
    let variable = |name| std::env::var(name).ok().filter(|user| !user.is_empty());
    let user = variable("SUDO_USER")
        .or_else(|| variable("USER"))
        .or_else(account_name)
        .unwrap_or_else(|| rustix::process::getuid().as_raw().to_string());
    format!("{user}@{}", node::host_name())
}

/// The name for this process's uid. Unlike `/etc/passwd`, `id` also knows the accounts in LDAP.
fn account_name() -> Option<String> {
    let output = Command::new("id").arg("-run").output().ok()?;
    let name = String::from_utf8(output.stdout).ok()?.trim().to_owned();
    (output.status.success() && !name.is_empty()).then_some(name)
}
