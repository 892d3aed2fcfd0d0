//! Event hooks, by go-pluggable's convention.

use super::program::{Program, excerpt};
use crate::runner::Bounds;
use crate::{CallError, ErrorCode, Executables, plugin};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};
use std::io::Write;

/// A larger payload travels in a file.
const LARGEST_INLINE: usize = 8 << 10;

#[derive(Deserialize)]
struct Event {
    topic: String,
    data: Box<RawValue>,
}

pub(super) fn describe(rules: &Executables) -> Value {
    json!({ "subscriptions": [if rules.topics.is_empty() { json!(["*"]) } else { json!(rules.topics) }] })
}

pub(super) fn notify(
    program: &Program,
    rules: &Executables,
    json: &[u8],
    bounds: Bounds,
) -> Result<Value, CallError> {
    let [Event { topic, data }] = plugin::decode(json)?;
    let spill = || {
        let mut file = tempfile::Builder::new().prefix(".event").tempfile_in(program.folder())?;
        file.write_all(data.get().as_bytes()).map(|()| file.into_temp_path())
    };
    let file = (data.get().len() > LARGEST_INLINE).then(spill).transpose();
    let file = file.map_err(|error| {
        CallError::new(ErrorCode::Overloaded, format!("cannot write the event to a file: {error}"))
    })?;
    let event = match &file {
        Some(file) => json!({ "name": topic, "data": "", "file": file.to_string_lossy() }),
        None => json!({ "name": topic, "data": data.get(), "file": "" }),
    };
    let output = match rules.event_as_argument {
        true => program.run(&[topic, event.to_string()], b"", bounds),
        false => program.run(&[topic], event.to_string().as_bytes(), bounds),
    }?;
    reply(program, output.trim_ascii())
}

fn reply(program: &Program, output: &[u8]) -> Result<Value, CallError> {
    let failed = |message| CallError::new(ErrorCode::PluginError, message);
    let fields: Map<String, Value> = serde_json::from_slice(if output.is_empty() { b"{}" } else { output }).map_err(|_| {
        failed(format!("it printed {:?}, which is no JSON object: print only the reply to stdout, and the rest to stderr", excerpt(output)))
    })?;
    let text = |key| fields.get(key).and_then(Value::as_str).unwrap_or_default();
    text("log").lines().take(1000).for_each(|line| program.log(line));
    match text("error") {
        "" => Ok(fields.into()),
        error => Err(failed(error.to_owned())),
    }
}
