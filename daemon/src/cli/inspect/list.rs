//! `replug list`: prints a table of a daemon's plugins.

use crate::cli::client::{Client, PluginList};
use crate::cli::output::{self, error_summary, note, short_digest};
use crate::fleet::node::ill_health;
use anyhow::Result;
use replug_core::{PluginInfo, SourceHealth};
use replug_watcher::text::one_line;
use serde_json::Value;

#[derive(clap::Args)]
pub struct List {
    #[command(flatten)]
    client: Client,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl List {
    pub async fn run(self) -> Result<()> {
        let answer: Value = self.client.get("/v1/plugins").await?;
        if self.json {
            return output::json(&answer);
        }
        let PluginList { plugins, sources } = serde_json::from_value(answer)?;
        for source in &sources {
            print_warnings(source);
        }
        if plugins.is_empty() {
            note!("there are no plugins yet: `replug new hello` writes one");
            return Ok(());
        }
        let mut rows = vec![output::header(&[
            "NAME",
            "STATUS",
            "GENERATION",
            "SERVING",
            "HEALTH",
            "COMMANDS",
        ])];
        rows.extend(plugins.iter().map(row));
        output::table(&rows)?;
        for plugin in &plugins {
            for error in ill_health(plugin).iter().chain(&plugin.error) {
                output::line(format!("\n{}: {}", plugin.name, error_summary(error)))?;
            }
        }
        Ok(())
    }
}

fn print_warnings(source: &SourceHealth) {
    if let Some(error) = &source.error {
        note!("warning: {}", one_line(&format!("{}: {error}", source.id)));
    }
    for note in &source.notes {
        note!("warning: {}", one_line(note));
    }
}

fn row(plugin: &PluginInfo) -> Vec<String> {
    let commands = Vec::from_iter(plugin.commands.iter().map(|command| command.name.as_str()));
    vec![
        plugin.name.to_string(),
        plugin.status.to_string(),
        plugin.generation.to_string(),
        short_digest(plugin.serving),
        plugin
            .health
            .map_or("-".into(), |health| health.to_string()),
        commands.join(", "),
    ]
}
