//! `replug fleet`: prints a summary, then the exceptions, then as much detail as stays readable.

use super::filter::Filter;
use super::{FleetOptions, NO_NODE, brief};
use crate::cli::output::{self, error_summary, note, short_digest};
use crate::fleet::exceptions::Exception;
use crate::fleet::rollouts::RolloutState;
use crate::fleet::view::{Fleet, Mark, Node, PluginState};
use anyhow::Result;
use replug_core::Name;
use replug_watcher::consul::Stage;
use replug_watcher::text::one_line;
use std::collections::{BTreeMap, BTreeSet};

/// The widest grid, and the width at which reasons are wrapped.
const MAX_WIDTH: usize = 120;
/// A fleet with more nodes gets no row for each, unless it is filtered.
const MAX_NODE_ROWS: usize = 30;
/// How much of a reason is shown without `--all`.
const MAX_REASON_LENGTH: usize = 400;

type Rows = Vec<Vec<String>>;

#[derive(clap::Args)]
pub struct ShowFleet {
    #[command(flatten)]
    filter: Filter,
    /// List every exception with all its nodes, and every plugin of every node
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    fleet: FleetOptions,
}

impl ShowFleet {
    pub async fn run(self) -> Result<()> {
        let whole = Fleet::read(&self.fleet.connect()?).await?;
        let live_nodes = whole.nodes.len();
        let fleet = self.filter.apply(whole);
        if self.fleet.json {
            return output::json(&fleet);
        }
        output::line(self.summary(&fleet, live_nodes))?;
        print_rollouts(&fleet.rollouts)?;
        self.print_exceptions(&fleet.exceptions)?;
        self.print_details(&fleet)?;
        if live_nodes == 0 {
            note!("{NO_NODE}");
        } else if fleet.nodes.is_empty() {
            note!("no node matches the filter: `replug fleet --all` lists them all");
        }
        Ok(())
    }

    /// Such as `3 nodes, 2 plugins: 2 current, 1 FAILED`. A node counts once, by its worst mark.
    fn summary(&self, fleet: &Fleet, live_nodes: usize) -> String {
        let mut text = brief::count(live_nodes, "node");
        if !self.filter.is_empty() {
            text = format!("{} of {text}", fleet.nodes.len());
        }
        text += &format!(", {}", brief::count(plugin_names(fleet).len(), "plugin"));
        if !fleet.nodes.is_empty() {
            text += &format!(": {}", tally(fleet.nodes.iter().map(Node::mark)));
        }
        text
    }

    fn print_exceptions(&self, exceptions: &[Exception]) -> Result<()> {
        if exceptions.is_empty() {
            return Ok(());
        }
        output::line("")?;
        let (listed, rest) = if self.all {
            (Vec::from_iter(exceptions), None)
        } else {
            brief::select(exceptions)
        };
        for exception in listed {
            print_labelled(exception.mark.word(), &self.describe(exception))?;
        }
        if let Some(rest) = rest {
            output::line(format!("{rest}, which --all lists"))?;
        }
        Ok(())
    }

    /// `NODES: PLUGINS: REASON`, on one line.
    fn describe(&self, exception: &Exception) -> String {
        let reason = error_summary(exception.reason.as_deref().unwrap_or_default());
        let mut parts = if self.all {
            vec![
                exception.nodes.join(", "),
                exception.plugins.join(", "),
                reason,
            ]
        } else {
            vec![
                brief::subject(exception),
                brief::clip(&reason, MAX_REASON_LENGTH),
            ]
        };
        parts.retain(|part| !part.is_empty());
        one_line(&parts.join(": ")).into_owned()
    }

    fn print_details(&self, fleet: &Fleet) -> Result<()> {
        if fleet.nodes.is_empty() {
            return print_table(by_plugin(fleet));
        }
        if self.all {
            return print_table(in_full(fleet));
        }
        if fleet.nodes.len() > MAX_NODE_ROWS && self.filter.is_empty() {
            print_table(by_plugin(fleet))?;
            note!("\nfor single nodes, add --node, --plugin or --state; for everything, --all");
            return Ok(());
        }
        // With one node or one plugin, the full list is no longer than a table of counts.
        let is_one_list = fleet.nodes.len() == 1 || plugin_names(fleet).len() == 1;
        let grid = grid(fleet);
        if width(&grid) <= MAX_WIDTH {
            print_table(grid)
        } else if is_one_list {
            print_table(in_full(fleet))
        } else {
            print_table(by_plugin(fleet))?;
            print_table(by_node(fleet))
        }
    }
}

fn print_rollouts(rollouts: &[RolloutState]) -> Result<()> {
    if !rollouts.is_empty() {
        output::line("")?;
    }
    for rollout in rollouts {
        for (name, candidate) in &rollout.candidates {
            let state = match rollout.stage {
                Stage::Running => {
                    let canaries = brief::list(&rollout.canaries, "node");
                    format!("on {canaries}: {}", rollout.progress(candidate))
                }
                over => format!("is {over} and no longer served: `replug abort {name}` clears it"),
            };
            let (version, digest) = (candidate.version, candidate.digest.short());
            let text = format!(
                "{name}: version {version} ({digest}) by {} {state}",
                rollout.by
            );
            print_labelled("CANARY", &one_line(&text))?;
        }
    }
    Ok(())
}

/// Prints `text` wrapped, with `label` in the margin of its first line.
fn print_labelled(label: &str, text: &str) -> Result<()> {
    let mut margin = format!("{label:9}");
    for line in brief::wrap(text, MAX_WIDTH - margin.len()) {
        output::line(format!("{margin}{line}"))?;
        margin = " ".repeat(margin.len());
    }
    Ok(())
}

/// Prints a table after a blank line, unless it has only a header.
fn print_table(rows: Rows) -> Result<()> {
    if rows.len() > 1 {
        output::line("")?;
        output::table(&rows)?;
    }
    Ok(())
}

/// A column for each plugin, and a row for Consul and for each node.
fn grid(fleet: &Fleet) -> Rows {
    let names = plugin_names(fleet);
    let mut header = vec!["NODE".to_owned()];
    let mut in_consul = vec!["(in Consul)".to_owned()];
    for &name in &names {
        header.push(name.to_string());
        in_consul.push(wanted_digest(fleet, name));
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
    match plugin.mark() {
        Mark::Current | Mark::Warning if plugin.candidate.is_some() => format!("{serving} canary"),
        Mark::Current | Mark::Warning => serving,
        mark => format!("{serving} {}", mark.word()),
    }
}

/// A row for each plugin, which counts its nodes.
fn by_plugin(fleet: &Fleet) -> Rows {
    let mut rows = vec![output::header(&["PLUGIN", "IN CONSUL", "NODES"])];
    for name in plugin_names(fleet) {
        let states = fleet.nodes.iter().filter_map(|node| node.plugins.get(name));
        let nodes = tally(states.map(PluginState::mark));
        rows.push(vec![name.to_string(), wanted_digest(fleet, name), nodes]);
    }
    rows
}

/// A row for each node, which counts its plugins.
fn by_node(fleet: &Fleet) -> Rows {
    let mut rows = vec![output::header(&["NODE", "PLUGINS"])];
    for node in &fleet.nodes {
        let plugins = tally(node.plugins.values().map(PluginState::mark));
        rows.push(vec![node.node.clone(), plugins]);
    }
    rows
}

/// A row for each plugin on each node.
fn in_full(fleet: &Fleet) -> Rows {
    let titles = ["NODE", "PLUGIN", "IN CONSUL", "SERVING", "STATE"];
    let mut rows = vec![output::header(&titles)];
    for node in &fleet.nodes {
        if node.plugins.is_empty() {
            rows.push(vec![node.node.clone(), "-".into()]);
        }
        for (name, plugin) in &node.plugins {
            rows.push(vec![
                node.node.clone(),
                name.to_string(),
                plugin.candidate.map_or_else(
                    || wanted_digest(fleet, name),
                    |digest| format!("{} canary", digest.short()),
                ),
                short_digest(plugin.serving),
                plugin.mark().word().into(),
            ]);
        }
    }
    rows
}

/// The plugins in Consul, and those that a node still has from it.
fn plugin_names(fleet: &Fleet) -> BTreeSet<&Name> {
    let on_nodes = fleet.nodes.iter().flat_map(|node| node.plugins.keys());
    fleet.plugins.keys().chain(on_nodes).collect()
}

fn wanted_digest(fleet: &Fleet, name: &Name) -> String {
    short_digest(fleet.plugins.get(name).copied().flatten())
}

/// Such as `7 current, 2 FAILED`. A mark that does not occur is left out, so that a script can
/// search the output for it.
fn tally(marks: impl Iterator<Item = Mark>) -> String {
    let mut counts = BTreeMap::new();
    for mark in marks {
        *counts.entry(mark).or_insert(0) += 1;
    }
    if counts.is_empty() {
        return "-".into();
    }
    let best_first = counts.iter().rev();
    Vec::from_iter(best_first.map(|(mark, count)| format!("{count} {}", mark.word()))).join(", ")
}

/// The width of a table whose rows all have the same number of cells.
fn width(rows: &Rows) -> usize {
    let column_width = |column: usize| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.max().unwrap_or(0) + 2
    };
    (0..rows[0].len()).map(column_width).sum()
}
