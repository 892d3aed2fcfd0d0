//! `replug fleet`: shows what each node serves.

use super::{FleetOptions, NO_NODE};
use crate::cli::output::{self, error_summary, note, short_digest};
use crate::fleet::view::{Fleet, Node, PluginState, SyncState};
use anyhow::Result;
use std::collections::BTreeSet;

#[derive(clap::Args)]
pub struct ShowFleet {
    #[command(flatten)]
    fleet: FleetOptions,
}

impl ShowFleet {
    pub async fn run(self) -> Result<()> {
        let fleet = Fleet::read(&self.fleet.connect()?).await?;
        if self.fleet.json {
            return output::json(&fleet);
        }
        output::table(&rows(&fleet))?;
        for node in &fleet.nodes {
            print_problems(node)?;
        }
        if fleet.nodes.is_empty() {
            note!("{NO_NODE}");
        }
        Ok(())
    }
}

/// A column for each plugin, and a row for Consul and for each node.
fn rows(fleet: &Fleet) -> Vec<Vec<String>> {
    let on_nodes = fleet.nodes.iter().flat_map(|node| node.plugins.keys());
    let names = BTreeSet::from_iter(fleet.plugins.keys().chain(on_nodes));
    let mut header = vec!["NODE".to_owned()];
    let mut in_consul = vec!["(in Consul)".to_owned()];
    for &name in &names {
        header.push(name.to_string());
        in_consul.push(short_digest(fleet.plugins.get(name).copied().flatten()));
    }
    let mut rows = vec![header, in_consul];
    for node in &fleet.nodes {
        let mut row = vec![node.node.clone()];
        for &name in &names {
            row.push(node.plugins.get(name).map_or("-".into(), cell));
        }
        rows.push(row);
    }
    rows
}

fn cell(plugin: &PluginState) -> String {
    let serving = short_digest(plugin.serving);
    if let Some(health) = plugin.health.as_ref().filter(|health| *health != "ok") {
        return format!("{serving} {}", health.to_uppercase());
    }
    match plugin.state {
        SyncState::Current => serving,
        SyncState::Pending => format!("{serving} PENDING"),
        SyncState::Failed => format!("{serving} FAILED"),
        SyncState::Drift => format!("{serving} DRIFT"),
    }
}

fn print_problems(node: &Node) -> Result<()> {
    if let Some(error) = &node.error {
        output::line(format!("{}: {error}", node.node))?;
    }
    for (name, plugin) in &node.plugins {
        // A pending plugin's error only repeats that of its node.
        if plugin.state != SyncState::Pending
            && let Some(problem) = plugin.error.as_deref().or(plugin.note)
        {
            output::line(format!("{}: {name}: {}", node.node, error_summary(problem)))?;
        }
    }
    Ok(())
}
