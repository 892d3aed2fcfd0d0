//! `replug events`: follows a daemon's lifecycle events, or a topic on its bus.

use super::{items, text};
use crate::cli::client::{Client, url_encode};
use crate::cli::output::{self, error_summary};
use anyhow::Result;
use replug_core::tools::compact;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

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
        let path = match &self.topic {
            Some(topic) => format!("/v1/topics/{}", url_encode(topic)),
            None => "/v1/events".into(),
        };
        self.client.follow(&path, |event| self.print(event)).await
    }

    fn print(&self, event: &str) -> Result<()> {
        if self.json {
            output::verbatim(event)
        } else if self.topic.is_some() {
            let BusEvent { topic, data } = serde_json::from_str(event)?;
            output::line(format!("{topic} {}", compact(data.get())))
        } else {
            output::line(summarise(&serde_json::from_str(event)?))
        }
    }
}

#[derive(Deserialize)]
struct BusEvent {
    topic: String,
    data: Box<RawValue>,
}

/// One line for a lifecycle event. It stays untyped, so that one from a newer daemon is shown too.
fn summarise(event: &Value) -> String {
    let (kind, name) = (text(&event["type"]), text(&event["name"]));
    let detail = match kind {
        "scan" => {
            let plugins = items(&event["plugins"]).iter();
            Vec::from_iter(plugins.map(|plugin| text(&plugin["name"]))).join(", ")
        }
        "add" | "update" => {
            format!(
                "{name} (generation {}, {} ms)",
                event["generation"], event["reload_ms"]
            )
        }
        "failed" | "skipped" | "crashed" => {
            format!("{name}: {}", error_summary(text(&event["error"])))
        }
        "status" => match event["health_reason"].as_str() {
            Some(reason) => format!(
                "{name}: {}: {}",
                text(&event["health"]),
                error_summary(reason)
            ),
            None => format!("{name}: {}", text(&event["status"])),
        },
        _ => name.to_owned(),
    };
    format!("{kind:8} {detail}")
}
