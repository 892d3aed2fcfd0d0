//! The commands that act on a running daemon: `call`, `emit`, `settings` and `reload`.

use super::client::{Client, segment};
use super::inspect::Listed;
use super::output;
use anyhow::{Context, Result, anyhow, bail};
use replug_core::tools::compact;
use replug_core::{PluginInfo, Status};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use std::io::Read;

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
        match (self.all, &self.words[..]) {
            (false, [plugin, command, json @ ..]) => {
                let path = format!(
                    "/v1/plugins/{}/commands/{}",
                    segment(plugin),
                    segment(command)
                );
                let result: Box<RawValue> = self
                    .client
                    .post(&path, payload(json.first().cloned())?)
                    .await?;
                output::verbatim(result.get())
            }
            (true, [command, json @ ..]) if json.len() < 2 => {
                let tags = self.tag.iter().map(|tag| ("tag", Some(tag.clone())));
                let filters = tags.chain([
                    ("name", self.name.clone()),
                    ("type", self.kind.clone()),
                    ("parallel", self.parallel.map(|most| most.to_string())),
                ]);
                let query = Vec::from_iter(
                    filters.filter_map(|(key, value)| Some(format!("{key}={}", segment(&value?)))),
                );
                let path = format!("/v1/commands/{}?{}", segment(command), query.join("&"));
                let answer: Box<RawValue> = self
                    .client
                    .post(&path, payload(json.first().cloned())?)
                    .await?;
                match report(&answer, self.json)? {
                    0 => bail!("no selected plugin has the command {command:?}: see `replug list`"),
                    _ => Ok(()),
                }
            }
            _ => clap::Error::raw(
                clap::error::ErrorKind::WrongNumberOfValues,
                "write PLUGIN COMMAND [JSON], or --all COMMAND [JSON]\n",
            )
            .exit(),
        }
    }
}

#[derive(Deserialize)]
struct Responses<'a> {
    #[serde(borrow)]
    responses: Vec<Response<'a>>,
}

#[derive(Deserialize)]
struct Response<'a> {
    plugin: String,
    command: Option<String>,
    #[serde(borrow)]
    result: Option<&'a RawValue>,
    error: Option<ResponseError>,
}

/// Not a `CallError`, which would refuse a code that a later daemon adds.
#[derive(Deserialize)]
struct ResponseError {
    message: String,
}

impl Response<'_> {
    fn row(&self) -> Vec<String> {
        let mut row = vec![self.plugin.clone()];
        row.extend(self.command.clone());
        row.push(match &self.error {
            Some(error) => format!("error: {}", error.message),
            None => compact(self.result.unwrap_or(RawValue::NULL).get()),
        });
        row
    }
}

/// Prints the responses, and says how many there were. It is an error if any is.
fn report(answer: &RawValue, as_json: bool) -> Result<usize> {
    let Responses { responses } =
        serde_json::from_str(answer.get()).context("the daemon's answer has no responses")?;
    if as_json {
        output::verbatim(&compact(answer.get()))?;
    } else {
        output::table(&Vec::from_iter(responses.iter().map(Response::row)))?;
    }
    match responses
        .iter()
        .filter(|response| response.error.is_some())
        .count()
    {
        0 => Ok(responses.len()),
        failed => bail!("{failed} of {} plugins failed", responses.len()),
    }
}

#[derive(clap::Args)]
pub struct Emit {
    /// The topic
    topic: String,
    /// The event's data, or - to read it from stdin
    #[arg(value_name = "JSON", allow_negative_numbers = true)]
    data: Option<String>,
    /// Do not wait for the subscribers' responses
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    client: Client,
    /// Print JSON rather than a line a subscriber
    #[arg(long)]
    json: bool,
}

impl Emit {
    pub async fn run(self) -> Result<()> {
        let path = format!("/v1/topics/{}?wait={}", segment(&self.topic), !self.no_wait);
        let answer: Box<RawValue> = self.client.post(&path, payload(self.data)?).await?;
        if report(&answer, self.json)? == 0 && !self.no_wait {
            eprintln!("no plugin subscribes to {}", self.topic);
        }
        Ok(())
    }
}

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
        let path = format!("/v1/plugins/{}/settings", segment(&self.name));
        let settings: Value = match self.changes {
            None => self.client.get(&path).await?,
            changes => self.client.put(&path, payload(changes)?).await?,
        };
        if self.json {
            output::json(&settings)
        } else {
            output::verbatim(&format!("{settings:#}"))
        }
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
    /// Drop its #[state] rather than carry it over
    #[arg(long, requires = "name")]
    reset_state: bool,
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
        let names = match &self.name {
            Some(name) => vec![name.clone()],
            None => {
                let listed: Listed = self.client.get("/v1/plugins").await?;
                listed
                    .plugins
                    .iter()
                    .map(|plugin| plugin.name.to_string())
                    .collect()
            }
        };
        let mut failures = Vec::new();
        for name in names {
            // A daemon that does not know a parameter refuses it, whatever its value.
            let rebuild = if self.rebuild { "&rebuild=true" } else { "" };
            let query = format!("reset_state={}{rebuild}", self.reset_state);
            let path = format!("/v1/plugins/{}/reload?{query}", segment(&name));
            let plugin: PluginInfo = self.client.post(&path, Vec::new()).await?;
            if self.json {
                output::json(&plugin)?;
            } else if plugin.status == Status::Ready {
                output::line(format!(
                    "{name} reloaded (generation {})",
                    plugin.generation
                ))?;
            }
            failures.extend(
                plugin
                    .error
                    .map(|error| format!("{name} was not reloaded: {error}")),
            );
        }
        match failures.is_empty() {
            true => Ok(()),
            false => bail!("{}", failures.join("\n")),
        }
    }
}
