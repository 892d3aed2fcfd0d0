//! The commands that look at a running daemon: `list`, `show` and `events`.

use super::client::{Client, segment};
use super::output::{self, gist};
use anyhow::Result;
use replug_core::SourceHealth;
use replug_core::tools::compact;
use replug_core::{Digest, PluginInfo};
use replug_watcher::text::one_line;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

#[derive(clap::Args)]
pub struct List {
    #[command(flatten)]
    client: Client,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Deserialize)]
pub struct Listed {
    pub plugins: Vec<PluginInfo>,
    sources: Vec<SourceHealth>,
}

impl List {
    pub async fn run(self) -> Result<()> {
        let answer: Value = self.client.get("/v1/plugins").await?;
        if self.json {
            return output::json(&answer);
        }
        let Listed { plugins, sources } = serde_json::from_value(answer)?;
        for source in sources {
            let outage = source.error.map(|error| format!("{}: {error}", source.id));
            for warning in outage.iter().chain(&source.notes) {
                eprintln!("warning: {}", one_line(warning));
            }
        }
        if plugins.is_empty() {
            eprintln!("there are no plugins yet: `replug new hello` writes one");
            return Ok(());
        }
        let mut rows = vec![
            ["NAME", "STATUS", "GENERATION", "SERVING", "COMMANDS"]
                .map(String::from)
                .to_vec(),
        ];
        rows.extend(plugins.iter().map(|plugin| {
            let commands =
                Vec::from_iter(plugin.commands.iter().map(|c| c.name.as_str())).join(", ");
            let (name, status) = (plugin.name.to_string(), plugin.status.to_string());
            vec![
                name,
                status,
                plugin.generation.to_string(),
                short(plugin.serving),
                commands,
            ]
        }));
        output::table(&rows)?;
        let mut errors = plugins
            .iter()
            .filter_map(|plugin| Some((&plugin.name, plugin.error.as_ref()?)));
        errors.try_for_each(|(name, error)| output::line(format!("\n{name}: {}", gist(error))))
    }
}

pub fn short(digest: Option<Digest>) -> String {
    digest.map_or("-".into(), |digest| digest.short())
}

#[derive(clap::Args)]
pub struct Show {
    /// The plugin
    name: String,
    /// Print the files of the serving version instead
    #[arg(long, conflicts_with = "log")]
    source: bool,
    /// Print its recent log instead
    #[arg(long)]
    log: bool,
    #[command(flatten)]
    client: Client,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Show {
    pub async fn run(self) -> Result<()> {
        let part = if self.source {
            "/source"
        } else if self.log {
            "/log"
        } else {
            ""
        };
        let answer: Value = self
            .client
            .get(&format!("/v1/plugins/{}{part}", segment(&self.name)))
            .await?;
        let each = |key: &str| answer[key].as_array().into_iter().flatten();
        if self.json {
            output::json(&answer)
        } else if self.source {
            each("files").try_for_each(|file| {
                let content = file["content"]
                    .as_str()
                    .unwrap_or("(not text)")
                    .replace("\r\n", "\n");
                output::line(format!(
                    "==> {} <==\n{}",
                    text(&file["path"]),
                    content.trim_end()
                ))
            })
        } else if self.log {
            each("lines").try_for_each(|line| {
                output::line(format!(
                    "{:5} {}",
                    text(&line["level"]),
                    text(&line["message"])
                ))
            })
        } else {
            describe(&serde_json::from_value(answer)?)
        }
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn describe(plugin: &PluginInfo) -> Result<()> {
    let metadata = &plugin.metadata;
    let serving = plugin
        .serving
        .map(|digest| format!("{digest} (generation {})", plugin.generation));
    let facts = [
        ("name", Some(plugin.name.to_string())),
        ("title", metadata.title.clone()),
        ("version", metadata.version.clone()),
        ("about", metadata.description.clone()),
        ("tags", Some(metadata.tags.join(", "))),
        ("provides", Some(metadata.provides.join(", "))),
        ("requires", Some(metadata.requires.join(", "))),
        ("topics", Some(plugin.subscriptions.join(", "))),
        ("source", Some(plugin.source.clone())),
        ("status", Some(plugin.status.to_string())),
        ("serving", serving.or(Some("nothing".into()))),
        (
            "newest",
            plugin
                .digest
                .filter(|_| plugin.digest != plugin.serving)
                .map(String::from),
        ),
    ];
    let known = facts
        .into_iter()
        .filter_map(|(label, fact)| Some(vec![label.into(), fact.filter(|f| !f.is_empty())?]));
    output::table(&Vec::from_iter(known))?;
    for command in &plugin.commands {
        let arguments = command
            .arguments
            .iter()
            .map(|a| format!("{}: {}", a.name, a.ty));
        let returns = if command.returns == "()" {
            String::new()
        } else {
            format!(" -> {}", command.returns)
        };
        output::line(format!(
            "\n{}({}){returns}",
            command.name,
            Vec::from_iter(arguments).join(", ")
        ))?;
        command
            .doc
            .lines()
            .try_for_each(|line| output::line(format!("    {line}")))?;
    }
    plugin
        .error
        .iter()
        .try_for_each(|error| output::line(format!("\n{error}")))
}

#[derive(clap::Args)]
pub struct Events {
    /// Follow the bus instead, on this topic, in which * is any text
    #[arg(long)]
    topic: Option<String>,
    #[command(flatten)]
    client: Client,
    /// Print each event as one line of JSON
    #[arg(long)]
    json: bool,
}

impl Events {
    pub async fn run(self) -> Result<()> {
        let print = |data: &str| match self.json {
            true => output::verbatim(data),
            false if self.topic.is_some() => {
                let BusEvent { topic, data } = serde_json::from_str(data)?;
                output::line(format!("{topic} {}", compact(data.get())))
            }
            false => output::line(summarise(&serde_json::from_str(data)?)),
        };
        let path = self.topic.as_ref().map_or("/v1/events".into(), |topic| {
            format!("/v1/topics/{}", segment(topic))
        });
        self.client.follow(&path, print).await
    }
}

#[derive(Deserialize)]
struct BusEvent {
    topic: String,
    data: Box<RawValue>,
}

fn summarise(event: &Value) -> String {
    let (kind, name) = (text(&event["type"]), text(&event["name"]));
    let detail = match kind {
        "scan" => {
            let plugins = event["plugins"].as_array().into_iter().flatten();
            Vec::from_iter(plugins.map(|plugin| text(&plugin["name"]))).join(", ")
        }
        "add" | "update" => {
            format!(
                "{name} (generation {}, {} ms)",
                event["generation"], event["reload_ms"]
            )
        }
        "failed" | "skipped" | "crashed" => format!("{name}: {}", gist(text(&event["error"]))),
        "status" => format!("{name}: {}", text(&event["status"])),
        _ => name.to_owned(),
    };
    format!("{kind:8} {detail}")
}
