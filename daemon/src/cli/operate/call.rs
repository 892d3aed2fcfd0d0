//! `replug call`: calls a command of one plugin, or of all that have it.

use super::request_body;
use super::responses::Responses;
use crate::cli::client::{Client, url_encode};
use crate::cli::output;
use anyhow::{Result, bail};
use clap::error::ErrorKind;
use serde_json::value::RawValue;

#[derive(clap::Args)]
#[command(
    override_usage = "replug call [OPTIONS] <PLUGIN> <COMMAND> [JSON]\n       replug call [OPTIONS] --all <COMMAND> [JSON]"
)]
pub struct Call {
    /// The plugin, its command, and the arguments: an object by name, an array by position, or -
    /// to read them from stdin
    #[arg(value_name = "WORD", num_args = 1..=3, required = true, allow_negative_numbers = true)]
    words: Vec<String>,
    /// Call every plugin that has the command
    #[arg(long)]
    all: bool,
    /// Only those with this tag
    #[arg(long, requires = "all")]
    tag: Vec<String>,
    /// Only those whose name matches this glob
    #[arg(long, requires = "all", value_name = "GLOB")]
    name: Option<String>,
    /// Only the commands of this type, which executables declare. COMMAND may be a glob, such as '*'
    #[arg(long = "type", requires = "all", value_name = "TYPE")]
    kind: Option<String>,
    /// How many to call at once [default: 16]
    #[arg(long, requires = "all", value_name = "COUNT")]
    parallel: Option<std::num::NonZeroUsize>,
    #[command(flatten)]
    client: Client,
    /// With --all, print JSON rather than a line a plugin
    #[arg(long)]
    json: bool,
}

impl Call {
    pub async fn run(self) -> Result<()> {
        match &self.words[..] {
            [command] if self.all => self.call_all(command, None).await,
            [command, json] if self.all => self.call_all(command, Some(json)).await,
            [plugin, command] => self.call_one(plugin, command, None).await,
            [plugin, command, json] if !self.all => {
                self.call_one(plugin, command, Some(json)).await
            }
            _ => {
                let usage = "write PLUGIN COMMAND [JSON], or --all COMMAND [JSON]\n";
                clap::Error::raw(ErrorKind::WrongNumberOfValues, usage).exit()
            }
        }
    }

    async fn call_one(&self, plugin: &str, command: &str, arguments: Option<&str>) -> Result<()> {
        let path = format!(
            "/v1/plugins/{}/commands/{}",
            url_encode(plugin),
            url_encode(command)
        );
        let result: Box<RawValue> = self.client.post(&path, request_body(arguments)?).await?;
        output::verbatim(result.get())
    }

    async fn call_all(&self, command: &str, arguments: Option<&str>) -> Result<()> {
        let path = format!(
            "/v1/commands/{}?{}",
            url_encode(command),
            self.selection_query()
        );
        let answer: Box<RawValue> = self.client.post(&path, request_body(arguments)?).await?;
        let responses = Responses::parse(&answer)?;
        if self.json {
            responses.print_json()?;
        } else {
            responses.print_table()?;
        }
        if responses.is_empty() {
            bail!("no selected plugin has the command {command:?}: see `replug list`");
        }
        responses.require_success()
    }

    fn selection_query(&self) -> String {
        let mut parameters = Vec::new();
        for tag in &self.tag {
            parameters.push(format!("tag={}", url_encode(tag)));
        }
        if let Some(name) = &self.name {
            parameters.push(format!("name={}", url_encode(name)));
        }
        if let Some(kind) = &self.kind {
            parameters.push(format!("type={}", url_encode(kind)));
        }
        if let Some(parallel) = self.parallel {
            parameters.push(format!("parallel={parallel}"));
        }
        parameters.join("&")
    }
}
