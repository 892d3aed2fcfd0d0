//! `replug emit`: publishes an event on the bus.

use super::request_body;
use super::responses::Responses;
use crate::cli::client::{Client, url_encode};
use crate::cli::output::note;
use anyhow::Result;
use serde_json::value::RawValue;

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
        let path = format!(
            "/v1/topics/{}?wait={}",
            url_encode(&self.topic),
            !self.no_wait
        );
        let body = request_body(self.data.as_deref())?;
        let answer: Box<RawValue> = self.client.post(&path, body).await?;
        let responses = Responses::parse(&answer)?;
        if self.json {
            responses.print_json()?;
        } else {
            responses.print_table()?;
        }
        if responses.is_empty() && !self.no_wait {
            note!("no plugin subscribes to {}", self.topic);
        }
        responses.require_success()
    }
}
