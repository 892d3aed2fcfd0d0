//! `replug settings`: shows or changes a plugin's settings.

use super::request_body;
use crate::cli::client::{Client, url_encode};
use crate::cli::output;
use anyhow::Result;
use serde_json::Value;

#[derive(clap::Args)]
pub struct Settings {
    /// The plugin
    name: String,
    /// The settings to change, where null unsets one, or - to read them from stdin
    #[arg(value_name = "JSON")]
    changes: Option<String>,
    #[command(flatten)]
    client: Client,
    /// Print them on one line
    #[arg(long)]
    json: bool,
}

impl Settings {
    pub async fn run(self) -> Result<()> {
        let path = format!("/v1/plugins/{}/settings", url_encode(&self.name));
        let settings: Value = match self.changes.as_deref() {
            None => self.client.get(&path).await?,
            changes => self.client.put(&path, request_body(changes)?).await?,
        };
        if self.json {
            output::json(&settings)
        } else {
            output::verbatim(&format!("{settings:#}"))
        }
    }
}
