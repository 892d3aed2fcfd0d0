//! Commands, by libveinmind's convention.

use super::fields::{self, Fields};
use super::private_copy::PrivateCopy;
use super::run::Run;
use crate::model::error::{CallError, ErrorCode};
use crate::model::json;
use crate::model::limits::Bounds;
use replug_watcher::Name;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use std::collections::BTreeMap;

const MANIFEST_VERSION: u64 = 1;
const MAX_INFO: usize = 1 << 20;

pub(super) type Paths = BTreeMap<String, Vec<String>>;

pub(super) fn describe(program: &PrivateCopy, bounds: Bounds) -> Result<(Value, Paths), CallError> {
    let refuse =
        |message: String| CallError::new(ErrorCode::PluginError, format!("`info`: {message}"));
    let output = program
        .run(
            Run::with(&["info".into()], b""),
            Bounds {
                max_size: MAX_INFO,
                ..bounds
            },
        )
        .map_err(|error| refuse(error.message))?;
    read_info(program.name(), &output).map_err(refuse)
}

fn read_info(plugin: &Name, output: &[u8]) -> Result<(Value, Paths), String> {
    let output = fields::decode(output)?;
    let info = Fields::parse(&output)?;
    let version: Value = info.get("manifestVersion", "a number")?.unwrap_or_default();
    if version != MANIFEST_VERSION {
        return Err(format!(
            "its manifestVersion is {version}, and only {MANIFEST_VERSION} is known"
        ));
    }
    let (mut commands, mut paths) = (Vec::new(), Paths::new());
    let listed: Vec<Fields<'_>> = info
        .get("commands", "a list of objects")?
        .unwrap_or_default();
    for command in listed {
        let path = command.texts("path")?;
        let name = if path.is_empty() {
            "run".into()
        } else {
            path.join(".")
        };
        commands.push(json!({
            "name": name,
            "type": command.text("type")?,
            "data": command.get::<Value>("data", "at most 127 deep, with numbers that fit 64 bits")?,
            "arguments": [{ "name": "args", "type": "Option<Vec<String>>" }],
            "returns": "String",
        }));
        paths.insert(name, path);
    }
    // The file gives the plugin its name, as that must be known before anything is run.
    let title = info.text("name")?;
    let alias = title
        .as_ref()
        .and_then(|name| name.parse::<Name>().ok())
        .filter(|alias| alias != plugin);
    let metadata = json!({
        "title": title,
        "version": info.text("version")?,
        "authors": Vec::from_iter(info.text("author")?.filter(|author| !author.is_empty())),
        "description": info.text("description")?,
        "tags": info.texts("tags")?,
        "provides": Vec::from_iter(alias),
    });
    Ok((json!({ "commands": commands, "metadata": metadata }), paths))
}

/// Gives what the command printed, as a JSON string. With a `host_context` it gets host services.
pub(super) fn call(
    program: &PrivateCopy,
    path: &[String],
    first: &[String],
    host_context: Option<u64>,
    json: &[u8],
    bounds: Bounds,
) -> Result<String, CallError> {
    let wrong = || {
        let message = r#"an executable takes a list of texts and numbers, such as ["--depth", 2]"#;
        CallError::new(ErrorCode::BadArguments, message)
    };
    let given = serde_json::from_slice(json::or_null(json))
        .ok()
        .and_then(arguments)
        .ok_or_else(wrong)?;
    let output = program.run(
        Run {
            first: path,
            host_context,
            rest: &[first, &given].concat(),
            input: b"",
        },
        bounds,
    )?;
    // The command has done its work, so output that is no text does not make the call fail.
    let text = fields::decode(&output).unwrap_or_else(|_| String::from_utf8_lossy(&output));
    Ok(Value::from(text).to_string())
}

/// From a list, `{"args": LIST}`, a single argument or null.
fn arguments(given: &RawValue) -> Option<Vec<String>> {
    let json = given.get();
    if json == "null" {
        Some(Vec::new())
    } else if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(json) {
        items.into_iter().map(argument).collect()
    } else if let Ok(mut named) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json) {
        let list = named.remove("args").unwrap_or(RawValue::NULL);
        if named.is_empty() {
            arguments(list)
        } else {
            None
        }
    } else {
        Some(vec![argument(given)?])
    }
}

/// A number goes as it was written: to a program, version `1.10` is not `1.1`.
fn argument(given: &RawValue) -> Option<String> {
    let json = given.get();
    match json.as_bytes() {
        [b'"', ..] => serde_json::from_str::<String>(json)
            .ok()
            .filter(|text| !text.contains('\0')),
        [b'-' | b'0'..=b'9', ..] | b"true" | b"false" => Some(json.to_owned()),
        _ => None,
    }
}
