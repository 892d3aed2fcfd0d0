//! Prints the answer to `call --all` or `emit`, which holds a response from each plugin.

use crate::cli::output;
use anyhow::{Context, Result, bail};
use replug_core::tools::compact;
use serde::Deserialize;
use serde_json::value::RawValue;

pub struct Responses<'a> {
    /// The answer as the daemon wrote it.
    json: &'a RawValue,
    responses: Vec<Response<'a>>,
}

impl<'a> Responses<'a> {
    pub fn parse(json: &'a RawValue) -> Result<Self> {
        let Answer { responses } =
            serde_json::from_str(json.get()).context("the daemon's answer has no responses")?;
        Ok(Self { json, responses })
    }

    pub fn is_empty(&self) -> bool {
        self.responses.is_empty()
    }

    pub fn print_json(&self) -> Result<()> {
        output::verbatim(&compact(self.json.get()))
    }

    pub fn print_table(&self) -> Result<()> {
        output::table(&Vec::from_iter(self.responses.iter().map(Response::row)))
    }

    /// Fails if any plugin did.
    pub fn require_success(&self) -> Result<()> {
        let failed = self
            .responses
            .iter()
            .filter(|response| response.error.is_some())
            .count();
        if failed > 0 {
            bail!("{failed} of {} plugins failed", self.responses.len());
        }
        Ok(())
    }
}

#[derive(Deserialize)]
struct Answer<'a> {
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
