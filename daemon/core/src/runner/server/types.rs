//! Turns a call's JSON into the protobuf message that its command takes, and a reply back into JSON.
//!
//! Format 1 of `EXE.types.toml` is an optional `format = 1`, and a table `commands` of message names.

use crate::model::error::LoadError;
use crate::model::executables::Executables;
use crate::model::json;
use crate::runner::interface::Launch;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use prost::Message;
use prost_reflect::prost_types::Any;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, SerializeOptions};
use replug_watcher::{paths, text};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;

const URL_PREFIX: &str = "type.googleapis.com/";

pub(super) struct Types {
    /// The well-known types, and those of the descriptor set.
    pool: DescriptorPool,
    /// What each command takes, where that is declared.
    inputs: BTreeMap<String, MessageDescriptor>,
}

#[derive(Deserialize)]
struct Format {
    format: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TypesFile {
    #[serde(default, rename = "format")]
    _format: u32,
    commands: BTreeMap<String, String>,
}

impl Types {
    /// The files beside the executable come before the config.
    pub fn of(launch: &Launch, rules: &Executables) -> Result<Self, LoadError> {
        let beside = |suffix| {
            let name = format!("{}{suffix}", launch.snapshot.entry());
            Some((launch.snapshot.file(&name)?.bytes(), name))
        };
        let mut pool = DescriptorPool::global();
        let mut add = |set: &[u8], name: &str| {
            pool.decode_file_descriptor_set(set).map_err(|error| {
                LoadError::permanent(format!(
                    "{name} is no complete descriptor set ({error}): write it with `protoc \
                     --include_imports --descriptor_set_out`"
                ))
            })
        };
        if let Some((set, name)) = beside(paths::DESCRIPTOR_SET) {
            add(set, &name)?;
        } else if let Some(path) = &rules.descriptor_set {
            let name = path.display().to_string();
            let set = std::fs::read(launch.start_dir.join(path));
            add(
                &set.map_err(|error| LoadError::transient(format!("cannot read {name}: {error}")))?,
                &name,
            )?;
        }
        let names = match beside(paths::MESSAGE_TYPES) {
            Some((file, name)) => {
                read_types(file).map_err(|why| LoadError::permanent(format!("{name}: {why}")))?
            }
            None => rules.message_types.clone(),
        };
        let mut inputs = BTreeMap::new();
        for (command, name) in names {
            let input = find(&pool, &name).ok_or_else(|| {
                LoadError::permanent(format!(
                    "{command} is to take {name:?}, which is not in its descriptor set: give the \
                     message's full name, with its package"
                ))
            })?;
            inputs.insert(command, input);
        }
        Ok(Self { pool, inputs })
    }

    pub fn input_of(&self, command: &str) -> Option<&str> {
        Some(self.inputs.get(command)?.full_name())
    }

    pub fn encode(&self, command: &str, json: &[u8]) -> Result<Any, String> {
        let value: Value = serde_json::from_slice(json::or_null(json))
            .map_err(|error| format!("this is no JSON: {error}"))?;
        if let Some(url) = value["@type"].as_str() {
            return self.encode_as(url, &value);
        }
        let input = match self.inputs.get(command) {
            Some(input) => input.clone(),
            None => self.well_known(well_known_for(&value)),
        };
        let message = match value {
            Value::Null if input.full_name() != "google.protobuf.Value" => {
                DynamicMessage::new(input.clone())
            }
            value => from_json(input.clone(), &value)?,
        };
        Ok(Any {
            type_url: format!("{URL_PREFIX}{}", input.full_name()),
            value: message.encode_to_vec(),
        })
    }

    /// For JSON that names its own type.
    fn encode_as(&self, url: &str, value: &Value) -> Result<Any, String> {
        let type_url = if url.contains('/') {
            url.to_owned()
        } else {
            format!("{URL_PREFIX}{url}")
        };
        if let Some(text) = value["@base64"].as_str() {
            let value = BASE64_STANDARD.decode(text);
            let value = value.map_err(|error| format!("@base64 is not base64: {error}"))?;
            return Ok(Any { type_url, value });
        }
        if find(&self.pool, url).is_none() {
            return Err(format!(
                "the type {url:?} is not known: give the plugin a descriptor set, or send the encoded message in \"@base64\""
            ));
        }
        let mut value = value.clone();
        value["@type"] = type_url.into();
        let any = from_json(self.well_known("Any"), &value)?;
        any.transcode_to().map_err(|error| error.to_string())
    }

    pub fn decode(&self, any: &Any) -> Result<Vec<u8>, String> {
        let raw = || {
            let raw =
                json!({ "@type": any.type_url, "@base64": BASE64_STANDARD.encode(&any.value) });
            raw.to_string().into_bytes()
        };
        let Some(output) = find(&self.pool, &any.type_url) else {
            return Ok(raw());
        };
        let message = DynamicMessage::decode(output, &any.value[..]);
        let message = message.map_err(|error| format!("it is no {}: {error}", any.type_url))?;
        let options = SerializeOptions::new()
            .stringify_64_bit_integers(false)
            .skip_default_fields(false);
        let mut writer = serde_json::Serializer::new(Vec::new());
        // The command has done its work, so a part that JSON cannot show does not make the call fail.
        Ok(
            match message.serialize_with_options(&mut writer, &options) {
                Ok(()) => writer.into_inner(),
                Err(_) => raw(),
            },
        )
    }

    fn well_known(&self, name: &str) -> MessageDescriptor {
        find(&self.pool, &format!("google.protobuf.{name}")).expect("every pool has it")
    }
}

/// By its full name, or by a type URL.
fn find(pool: &DescriptorPool, name: &str) -> Option<MessageDescriptor> {
    pool.get_message_by_name(name.trim().rsplit('/').next()?)
}

fn from_json(message: MessageDescriptor, value: &Value) -> Result<DynamicMessage, String> {
    let name = message.full_name().to_owned();
    let mut track = serde_path_to_error::Track::new();
    let read = DynamicMessage::deserialize(
        message,
        serde_path_to_error::Deserializer::new(value, &mut track),
    );
    read.map_err(|error| format!("this is no {name}: {error}, at {}", track.path()))
}

fn well_known_for(value: &Value) -> &'static str {
    match value {
        Value::Null => "Empty",
        Value::Bool(_) => "BoolValue",
        Value::Number(number) if number.is_i64() => "Int64Value",
        Value::Number(number) if number.is_u64() => "UInt64Value",
        Value::Number(_) => "DoubleValue",
        Value::String(_) => "StringValue",
        Value::Array(_) => "ListValue",
        Value::Object(_) => "Struct",
    }
}

fn read_types(file: &[u8]) -> Result<BTreeMap<String, String>, String> {
    let text = text::decode(file).map_err(|error| error.to_string())?;
    let explain = |error: toml::de::Error| {
        let line = text::line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        let cause = error.message().trim();
        format!(
            "line {line}: {cause}; write [commands], and then lines such as greet = \"acme.Hello\""
        )
    };
    if toml::from_str::<Format>(&text).map_err(explain)?.format > Some(1) {
        return Err("this format is for a newer replug: upgrade it".into());
    }
    Ok(toml::from_str::<TypesFile>(&text)
        .map_err(explain)?
        .commands)
}
