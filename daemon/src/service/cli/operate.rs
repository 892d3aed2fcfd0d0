//! The commands that act on a running daemon: `call` and `reload`.

use super::inspect::Listed;
use super::output;
use crate::service::client::{Client, segment};
use crate::{PluginInfo, Status};
use anyhow::{Result, anyhow, bail};
use serde_json::value::RawValue;
use std::io::Read;

#[derive(clap::Args)]
pub struct Call {
    /// The plugin
    plugin: String,
    /// Its command
    command: String,
    /// An object by name or an array by position, or - to read it from stdin
    #[arg(value_name = "JSON", allow_negative_numbers = true)]
    arguments: Option<String>,
    #[command(flatten)]
    client: Client,
    /// Accepted for symmetry: a result is always JSON
    #[arg(long, hide = true)]
    json: bool,
}

impl Call {
    pub async fn run(self) -> Result<()> {
        let path =
            format!("/v1/plugins/{}/commands/{}", segment(&self.plugin), segment(&self.command));
        let result: Box<RawValue> = self.client.post(&path, payload(self.arguments)?).await?;
        output::verbatim(result.get())
    }
}

/// JSON from the command line, or from stdin for `-`.
pub fn payload(given: Option<String>) -> Result<Vec<u8>> {
    let text = match given {
        None => return Ok(Vec::new()),
        Some(dash) if dash == "-" => {
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            replug_watcher::text::decode(&bytes)
                .map_err(|why| anyhow!("stdin: {why}"))?
                .into_owned()
        }
        Some(text) => text,
    };
    if let Err(error) = serde_json::from_str::<&RawValue>(&text) {
        bail!(
            r#"that is not JSON ({error}): put it in single quotes, as in '{{"x":1}}' or '"text"'"#
        );
    }
    Ok(text.into_bytes())
}

#[derive(clap::Args)]
pub struct Reload {
    /// The plugin [default: every one]
    name: Option<String>,
    #[command(flatten)]
    client: Client,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Reload {
    pub async fn run(self) -> Result<()> {
        let names = match &self.name {
            Some(name) => vec![name.clone()],
            None => {
                let listed: Listed = self.client.get("/v1/plugins").await?;
                listed.plugins.iter().map(|plugin| plugin.name.to_string()).collect()
            }
        };
        let mut failures = Vec::new();
        for name in names {
            let path = format!("/v1/plugins/{}/reload", segment(&name));
            let plugin: PluginInfo = self.client.post(&path, Vec::new()).await?;
            if self.json {
                output::json(&plugin)?;
            } else if plugin.status == Status::Ready {
                output::line(format!("{name} reloaded (generation {})", plugin.generation))?;
            }
            failures.extend(plugin.error.map(|error| format!("{name} was not reloaded: {error}")));
        }
        match failures.is_empty() {
            true => Ok(()),
            false => bail!("{}", failures.join("\n")),
        }
    }
}
