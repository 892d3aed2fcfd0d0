//! The manifest: which plugins load, in what order, and pinned to what.

use crate::{Digest, Name, StartError};
use replug_watcher::paths;
use serde::{Deserialize, Deserializer, de::Error as _};
use serde_json::Value;
use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

/// The only plugins that may load, in their order of starting. Parse one from JSON such as
/// `{"plugins":[{"name":"add","required":true,"sha256":"…"}]}`.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    listed: Arc<[Listed]>,
    positions: HashMap<Name, usize>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Listed {
    pub name: Name,
    /// Its folder under the source, and its base name there.
    pub place: String,
    pub required: bool,
    pub pin: Option<Digest>,
}

#[derive(Deserialize)]
struct Written {
    format: Option<u32>,
    plugins: Vec<WrittenPlugin>,
}

#[derive(Deserialize)]
struct WrittenPlugin {
    name: Name,
    #[serde(default, deserialize_with = "base_name")]
    file: Option<Name>,
    #[serde(default, deserialize_with = "folder")]
    path: String,
    #[serde(default, deserialize_with = "yes_or_no")]
    required: bool,
    #[serde(default, deserialize_with = "pin")]
    sha256: Option<Digest>,
}

/// A text without the space around it; `None` for null or an empty one.
fn given<'de, D: Deserializer<'de>>(field: D) -> Result<Option<String>, D::Error> {
    let text = Option::<String>::deserialize(field)?;
    Ok(text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty()))
}

fn base_name<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Name>, D::Error> {
    given(field)?.map(|file| paths::stem(&file).parse().map_err(D::Error::custom)).transpose()
}

fn folder<'de, D: Deserializer<'de>>(field: D) -> Result<String, D::Error> {
    let written = given(field)?.unwrap_or_default();
    match paths::join("", &written) {
        folder if folder.is_empty() || paths::is_inside(&folder) => Ok(folder),
        _ => Err(D::Error::custom(format!("{written:?} is not a folder under the source"))),
    }
}

fn yes_or_no<'de, D: Deserializer<'de>>(field: D) -> Result<bool, D::Error> {
    match Value::deserialize(field)? {
        Value::Null => Ok(false),
        Value::Bool(answer) => Ok(answer),
        other => {
            let spelt = other.as_str().and_then(|text| text.trim().to_lowercase().parse().ok());
            spelt.ok_or_else(|| D::Error::custom(format!("{other} is neither true nor false")))
        }
    }
}

fn pin<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Digest>, D::Error> {
    given(field)?.map(|hex| hex.parse().map_err(D::Error::custom)).transpose()
}

impl FromStr for Manifest {
    type Err = StartError;

    fn from_str(json: &str) -> Result<Self, StartError> {
        let json = json.trim_start_matches('\u{FEFF}');
        let invalid = |error: &dyn std::fmt::Display| {
            StartError(format!("the manifest is not valid: {error}"))
        };
        check_case(&serde_json::from_str(json).map_err(|error| invalid(&error))?)
            .map_err(|error| invalid(&error))?;
        let written =
            serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json));
        let Written { format, plugins } = written.map_err(|error| invalid(&error))?;
        if format.is_some_and(|format| format != 1) {
            return Err(invalid(&"its format is for a newer replug"));
        }
        let (mut listed, mut positions) = (Vec::new(), HashMap::new());
        for WrittenPlugin { name, file, path, required, sha256: pin } in plugins {
            if positions.insert(name.clone(), listed.len()).is_some() {
                return Err(invalid(&format!("{name} is listed twice")));
            }
            let place = paths::join(&path, file.as_ref().unwrap_or(&name));
            listed.push(Listed { name, place, required, pin });
        }
        Ok(Self { listed: listed.into(), positions })
    }
}

/// Unknown fields are ignored, but ignoring `SHA256` would silently drop a pin.
fn check_case(json: &Value) -> Result<(), String> {
    let plugins = json["plugins"].as_array().into_iter().flatten().filter_map(Value::as_object);
    plugins.flat_map(|plugin| plugin.keys()).try_for_each(|key| {
        let mut known = ["name", "file", "path", "required", "sha256"].into_iter();
        match known.find(|known| known.eq_ignore_ascii_case(key.trim()) && known != key) {
            Some(known) => Err(format!("write the field {key:?} as {known:?}")),
            None => Ok(()),
        }
    })
}

impl Manifest {
    pub(crate) fn read(path: &Path) -> Result<Self, StartError> {
        let manifest = crate::text::read(path).map_err(StartError)?.parse();
        manifest.map_err(|error| StartError(format!("{}: {error}", path.display())))
    }

    pub(crate) fn listed(&self) -> &[Listed] {
        &self.listed
    }

    pub(crate) fn get(&self, name: &Name) -> Option<&Listed> {
        self.positions.get(name).map(|position| &self.listed[*position])
    }

    /// The folders that the sources have to look in.
    pub(crate) fn folders(&self) -> Vec<String> {
        let folders = self.listed.iter().map(|listed| paths::folder_of(&listed.place));
        BTreeSet::from_iter(folders.chain([""])).into_iter().map(String::from).collect()
    }
}
