//! `replug show`: prints one plugin's description, source, log or copies of state.

use super::{items, text};
use crate::cli::client::{Client, url_encode};
use crate::cli::output;
use crate::fleet::node::ill_health;
use anyhow::Result;
use replug_core::{Command, PluginInfo, Run, Schedule, StateCopy};
use serde_json::Value;
use std::time::{Duration, UNIX_EPOCH};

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
    /// List the copies of its durable state that have been set aside instead
    #[arg(long, conflicts_with_all = ["source", "log"])]
    state_copies: bool,
    #[command(flatten)]
    client: Client,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Show {
    pub async fn run(self) -> Result<()> {
        let mut path = format!("/v1/plugins/{}", url_encode(&self.name));
        if self.source {
            path += "/source";
        } else if self.log {
            path += "/log";
        } else if self.state_copies {
            path += "/state-copies";
        }
        let answer: Value = self.client.get(&path).await?;
        if self.json {
            output::json(&answer)
        } else if self.source {
            print_source(&answer)
        } else if self.log {
            print_log(&answer)
        } else if self.state_copies {
            print_copies(
                &self.name,
                serde_json::from_value(answer["copies"].clone())?,
            )
        } else {
            let streams = describe_streams(&answer);
            print_description(&serde_json::from_value(answer)?, streams)
        }
    }
}

fn print_source(answer: &Value) -> Result<()> {
    for file in items(&answer["files"]) {
        let path = text(&file["path"]);
        let content = file["content"].as_str().unwrap_or("(not text)");
        let content = content.replace("\r\n", "\n");
        output::line(format!("==> {path} <==\n{}", content.trim_end()))?;
    }
    Ok(())
}

fn print_log(answer: &Value) -> Result<()> {
    for line in items(&answer["lines"]) {
        let (level, message) = (text(&line["level"]), text(&line["message"]));
        let request = line["request_id"]
            .as_str()
            .map(|id| format!(" (request {id})"));
        output::line(format!(
            "{level:5} {message}{}",
            request.unwrap_or_default()
        ))?;
    }
    Ok(())
}

fn print_copies(name: &str, copies: Vec<StateCopy>) -> Result<()> {
    if copies.is_empty() {
        return output::line(format!("none of {name}'s durable state has been set aside"));
    }
    let row = |copy: StateCopy| {
        vec![
            copy.number.to_string(),
            time(copy.time),
            copy.states.join(", "),
            copy.reason,
        ]
    };
    let header = output::header(&["COPY", "MADE", "STATES", "REASON"]);
    output::table(&Vec::from_iter(
        [header].into_iter().chain(copies.into_iter().map(row)),
    ))
}

fn time(ms: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(ms)).to_string()
}

/// Empty if there are none.
fn describe_streams(answer: &Value) -> String {
    let count = |name: &str| answer[name].as_u64().unwrap_or_default();
    match (count("streams"), count("kept_versions")) {
        (0, 0) => String::new(),
        (open, 0) => format!("{open} open"),
        (open, 1) => format!("{open} open; 1 old version is kept"),
        (open, kept) => format!("{open} open; {kept} old versions are kept"),
    }
}

fn print_description(plugin: &PluginInfo, streams: String) -> Result<()> {
    output::table(&fact_rows(plugin, streams))?;
    if !plugin.schedules.is_empty() {
        output::line("")?;
        let header = output::header(&["SCHEDULE", "WHEN", "NEXT", "LAST"]);
        output::table(&Vec::from_iter(
            [header]
                .into_iter()
                .chain(plugin.schedules.iter().map(schedule_row)),
        ))?;
    }
    for command in &plugin.commands {
        output::line(format!("\n{}", signature(command)))?;
        for line in command.doc.lines() {
            output::line(format!("    {line}"))?;
        }
    }
    for error in ill_health(plugin)
        .iter()
        .chain(&plugin.set_aside)
        .chain(&plugin.error)
    {
        output::line(format!("\n{error}"))?;
    }
    Ok(())
}

/// A label and a value for each fact that is not empty.
fn fact_rows(plugin: &PluginInfo, streams: String) -> Vec<Vec<String>> {
    let metadata = &plugin.metadata;
    let serving = match plugin.serving {
        Some(digest) => format!("{digest} (generation {})", plugin.generation),
        None => "nothing".into(),
    };
    let newest = plugin.digest.filter(|_| plugin.digest != plugin.serving);
    let facts = [
        ("name", plugin.name.to_string()),
        ("title", metadata.title.clone().unwrap_or_default()),
        ("version", metadata.version.clone().unwrap_or_default()),
        ("about", metadata.description.clone().unwrap_or_default()),
        ("tags", metadata.tags.join(", ")),
        ("provides", metadata.provides.join(", ")),
        ("requires", metadata.requires.join(", ")),
        ("topics", plugin.subscriptions.join(", ")),
        ("routes", plugin.routes.join(", ")),
        ("streams", streams),
        ("source", plugin.source.clone()),
        ("status", plugin.status.to_string()),
        ("serving", serving),
        (
            "health",
            plugin
                .health
                .map(|health| health.to_string())
                .unwrap_or_default(),
        ),
        ("newest", newest.map(String::from).unwrap_or_default()),
    ];
    facts
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(label, value)| vec![label.into(), value])
        .collect()
}

fn schedule_row(schedule: &Schedule) -> Vec<String> {
    let outcome = |run: &Run| match (&run.error, &run.node, run.took_ms) {
        (Some(error), _, _) => format!("failed: {error}"),
        (None, Some(node), _) => format!("on {node}"),
        (None, None, Some(took)) => format!("ok in {took} ms"),
        (None, None, None) => "running".into(),
    };
    let scope = if schedule.fleet { ", on one node" } else { "" };
    vec![
        schedule.name.clone(),
        format!("{}{scope}", schedule.when),
        schedule.next.map_or("-".into(), time),
        schedule.last.as_ref().map_or("-".into(), |run| {
            format!("{} {}", time(run.time), outcome(run))
        }),
    ]
}

/// Such as `add(x: i64, y: i64) -> i64`.
fn signature(command: &Command) -> String {
    if command.returns.is_empty() {
        return format!("{}(JSON) -> JSON", command.name);
    }
    let arguments = command
        .arguments
        .iter()
        .map(|argument| format!("{}: {}", argument.name, argument.ty));
    let mut signature = format!("{}({})", command.name, Vec::from_iter(arguments).join(", "));
    if command.returns != "()" {
        signature += &format!(" -> {}", command.returns);
    }
    signature
}
