//! `replug reload`: starts the newest source of one plugin, or of each, again.

use crate::cli::client::{Client, PluginList, url_encode};
use crate::cli::output;
use anyhow::{Result, bail};
use replug_core::{PluginInfo, Status};

#[derive(clap::Args)]
pub struct Reload {
    /// The plugin [default: every one]
    name: Option<String>,
    /// Drop its #[state] rather than carry it over. Durable state is set aside as a copy
    #[arg(long, requires = "name")]
    reset_state: bool,
    /// Put back a copy of its durable state, as `show --state-copies` lists them
    #[arg(long, value_name = "COPY", requires = "name", conflicts_with_all = ["reset_state", "rebuild"])]
    restore_state: Option<u32>,
    /// Compile it and its dependencies again, whatever the cache holds
    #[arg(long)]
    rebuild: bool,
    #[command(flatten)]
    client: Client,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Reload {
    pub async fn run(self) -> Result<()> {
        let mut failures = Vec::new();
        for name in self.names().await? {
            let plugin = self.reload(&name).await?;
            if self.json {
                output::json(&plugin)?;
            } else if plugin.status == Status::Ready {
                output::line(format!(
                    "{name} reloaded (generation {})",
                    plugin.generation
                ))?;
                if let Some(set_aside) = &plugin.set_aside {
                    output::line(format!("{name}: {set_aside}"))?;
                }
            }
            if let Some(error) = plugin.error {
                failures.push(format!("{name} was not reloaded: {error}"));
            }
        }
        if !failures.is_empty() {
            bail!("{}", failures.join("\n"));
        }
        Ok(())
    }

    async fn names(&self) -> Result<Vec<String>> {
        if let Some(name) = &self.name {
            return Ok(vec![name.clone()]);
        }
        let list: PluginList = self.client.get("/v1/plugins").await?;
        Ok(list
            .plugins
            .iter()
            .map(|plugin| plugin.name.to_string())
            .collect())
    }

    async fn reload(&self, name: &str) -> Result<PluginInfo> {
        let mut query = format!("reset_state={}", self.reset_state);
        // An older daemon refuses a parameter that it does not know, even one that is false.
        if self.rebuild {
            query += "&rebuild=true";
        }
        if let Some(copy) = self.restore_state {
            query += &format!("&restore_state={copy}");
        }
        let path = format!("/v1/plugins/{}/reload?{query}", url_encode(name));
        self.client.post(&path, Vec::new()).await
    }
}
