//! Commands, by libveinmind's convention.

use super::program::{Program, excerpt};
use crate::runner::Bounds;
use crate::{CallError, ErrorCode, Name};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;

const MANIFEST_VERSION: u64 = 1;
const LARGEST_INFO: usize = 1 << 20;

pub(super) type Paths = BTreeMap<String, Vec<String>>;

/// Go writes an empty list as null.
#[derive(Deserialize)]
struct Info {
    name: Option<String>,
    version: Option<String>,
    author: Option<String>,
    description: Option<String>,
    tags: Option<Vec<String>>,
    commands: Option<Vec<Command>>,
}

#[derive(Deserialize)]
struct Command {
    path: Option<Vec<String>>,
    r#type: Option<String>,
    #[serde(default)]
    data: Value,
}

pub(super) fn describe(program: &Program, bounds: Bounds) -> Result<(Value, Paths), CallError> {
    let refuse =
        |message: String| CallError::new(ErrorCode::PluginError, format!("`info`: {message}"));
    let output = program
        .run(&["info".into()], b"", Bounds { size: LARGEST_INFO, ..bounds })
        .map_err(|error| refuse(error.message))?;
    let info: Value = serde_json::from_slice(&output)
        .map_err(|_| refuse(format!("it printed {:?}, which is not JSON", excerpt(&output))))?;
    if info["manifestVersion"] != MANIFEST_VERSION {
        return Err(refuse(format!(
            "its manifestVersion is {}, and only {MANIFEST_VERSION} is known",
            info["manifestVersion"]
        )));
    }
    let info: Info =
        serde_path_to_error::deserialize(info).map_err(|error| refuse(error.to_string()))?;
    let mut paths = Paths::new();
    let commands = info.commands.into_iter().flatten().map(|command| {
        let path = command.path.unwrap_or_default();
        let name = if path.is_empty() { "run".into() } else { path.join(".") };
        paths.insert(name.clone(), path);
        let arguments = json!([{ "name": "args", "type": "Option<Vec<String>>" }]);
        json!({ "name": name, "type": command.r#type, "data": command.data, "arguments": arguments, "returns": "String" })
    });
    let commands = Value::from_iter(commands);
    // The file gives the plugin its name, as that must be known before anything is run.
    let alias = info
        .name
        .as_ref()
        .and_then(|name| name.parse::<Name>().ok())
        .filter(|alias| alias != program.name());
    let metadata = json!({
        "title": info.name,
        "version": info.version,
        "authors": Vec::from_iter(info.author.filter(|author| !author.is_empty())),
        "description": info.description,
        "tags": info.tags.unwrap_or_default(),
        "provides": Vec::from_iter(alias),
    });
    Ok((json!({ "commands": commands, "metadata": metadata }), paths))
}

pub(super) fn call(
    program: &Program,
    first: &[String],
    json: &[u8],
    bounds: Bounds,
) -> Result<Value, CallError> {
    let wrong = || {
        let message = r#"an executable takes a list of texts and numbers, such as ["--depth", 2]"#;
        CallError::new(ErrorCode::BadArguments, message)
    };
    let json = Some(json.trim_ascii()).filter(|json| !json.is_empty()).unwrap_or(b"null");
    let output = program.run(
        &[first, &arguments(serde_json::from_slice(json).map_err(|_| wrong())?).ok_or_else(wrong)?]
            .concat(),
        b"",
        bounds,
    )?;
    Ok(String::from_utf8_lossy(&output).into())
}

fn arguments(given: Value) -> Option<Vec<String>> {
    let word = |value: Value| match value {
        Value::String(text) => Some(text).filter(|text| !text.contains('\0')),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    };
    match given {
        Value::Null => Some(Vec::new()),
        Value::Array(items) => items.into_iter().map(word).collect(),
        Value::Object(mut named) => {
            arguments(named.remove("args").unwrap_or_default()).filter(|_| named.is_empty())
        }
        single => Some(vec![word(single)?]),
    }
}
