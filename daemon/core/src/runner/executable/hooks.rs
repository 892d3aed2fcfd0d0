//! Event hooks, by go-pluggable's convention.

use super::fields::{self, Fields};
use super::private_copy::PrivateCopy;
use super::run::Run;
use crate::model::error::{CallError, ErrorCode};
use crate::model::executables::Executables;
use crate::model::json::{self, compact};
use crate::model::limits::Bounds;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use std::io::Write;

/// A larger payload travels in a file.
const MAX_INLINE: usize = 8 << 10;
const MAX_LOG_LINES: usize = 1000;

#[derive(Deserialize)]
struct Event {
    topic: String,
    data: Box<RawValue>,
}

pub(super) fn describe(rules: &Executables) -> Value {
    json!({ "subscriptions": [if rules.topics.is_empty() { json!(["*"]) } else { json!(rules.topics) }] })
}

/// Gives the hook's reply, as JSON.
pub(super) fn notify(
    program: &PrivateCopy,
    rules: &Executables,
    json: &[u8],
    bounds: Bounds,
) -> Result<String, CallError> {
    let [Event { topic, data }] = json::decode(json)?;
    let spill = || {
        let mut file = tempfile::Builder::new()
            .prefix(".event")
            .tempfile_in(program.folder())?;
        file.write_all(data.get().as_bytes())
            .map(|()| file.into_temp_path())
    };
    let file = (data.get().len() > MAX_INLINE).then(spill).transpose();
    let file = file.map_err(|error| {
        CallError::new(
            ErrorCode::Overloaded,
            format!("cannot write the event to a file: {error}"),
        )
    })?;
    let event = match &file {
        Some(file) => json!({ "name": topic, "data": "", "file": file.to_string_lossy() }),
        None => json!({ "name": topic, "data": data.get(), "file": "" }),
    };
    let output = if rules.event_as_argument {
        program.run(Run::with(&[topic, event.to_string()], b""), bounds)?
    } else {
        program.run(Run::with(&[topic], event.to_string().as_bytes()), bounds)?
    };
    reply(program, &output).map_err(|message| CallError::new(ErrorCode::PluginError, message))
}

/// Go also insists that `state`, `data` and `log` are texts. Here they may be any JSON, as only
/// `error` decides between success and failure.
fn reply(program: &PrivateCopy, output: &[u8]) -> Result<String, String> {
    let output = fields::decode(output)?;
    let json = match output.trim_ascii() {
        "" => "{}",
        json => json,
    };
    let fields = Fields::parse(json)?;
    if let Some(log) = fields.get::<&RawValue>("log", "JSON")? {
        let text: String = serde_json::from_str(log.get()).unwrap_or_else(|_| compact(log.get()));
        for line in text.lines().take(MAX_LOG_LINES) {
            program.log(line);
        }
    }
    match fields.text("error")? {
        Some(error) if !error.is_empty() => Err(error),
        _ => Ok(compact(json)),
    }
}
