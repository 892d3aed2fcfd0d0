//! The manifest: which plugins load, in what order, and pinned to what.

use crate::model::error::{StartError, StartErrorKind};
use crate::storage::locations;
use replug_watcher::{Digest, Name, paths, text};
use serde::{Deserialize, Deserializer, de::Error as _};
use serde_json::Value;
use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

/// The only plugins that may load, in their order of starting. Parse one from JSON such as
/// `{"plugins":[{"name":"add","required":true,"sha256":"…"}]}`.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    entries: Arc<[ManifestEntry]>,
    positions: HashMap<Name, usize>,
    /// Where it was read from.
    file: Option<PathBuf>,
}

/// One plugin of a manifest.
#[derive(Debug, PartialEq)]
pub struct ManifestEntry {
    /// The name that it serves under.
    pub name: Name,
    /// Its folder under the source, and its base name there.
    pub place: String,
    pub(crate) is_required: bool,
    pub(crate) pin: Option<Digest>,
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
    Ok(text
        .map(|text| text.trim().to_owned())
        .filter(|text| !text.is_empty()))
}

fn base_name<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Name>, D::Error> {
    given(field)?
        .map(|file| paths::stem(&file).parse().map_err(D::Error::custom))
        .transpose()
}

fn folder<'de, D: Deserializer<'de>>(field: D) -> Result<String, D::Error> {
    let written = given(field)?.unwrap_or_default();
    match paths::join("", &written) {
        folder if folder.is_empty() || paths::is_inside(&folder) => Ok(folder),
        _ => Err(D::Error::custom(format!(
            "{written:?} is not a folder under the source"
        ))),
    }
}

fn yes_or_no<'de, D: Deserializer<'de>>(field: D) -> Result<bool, D::Error> {
    match Value::deserialize(field)? {
        Value::Null => Ok(false),
        Value::Bool(answer) => Ok(answer),
        other => {
            let spelt = other
                .as_str()
                .and_then(|text| text.trim().to_lowercase().parse().ok());
            spelt.ok_or_else(|| D::Error::custom(format!("{other} is neither true nor false")))
        }
    }
}

fn pin<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Digest>, D::Error> {
    given(field)?
        .map(|hex| hex.parse().map_err(D::Error::custom))
        .transpose()
}

impl FromStr for Manifest {
    type Err = StartError;

    fn from_str(json: &str) -> Result<Self, StartError> {
        let json = json.trim_start_matches('\u{FEFF}');
        let invalid = |error: &dyn std::fmt::Display| {
            StartError::new(
                StartErrorKind::Manifest,
                format!("the manifest is not valid: {error}"),
            )
        };
        let untyped = serde_json::from_str(json).map_err(|error| invalid(&error))?;
        if let Some((written, known)) = misspelt_field(&untyped) {
            return Err(invalid(&format!(
                "write the field {written:?} as {known:?}"
            )));
        }
        let written =
            serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json));
        let Written { format, plugins } = written.map_err(|error| invalid(&error))?;
        if format.is_some_and(|format| format != 1) {
            return Err(invalid(&"its format is for a newer replug"));
        }
        let (mut entries, mut positions) = (Vec::new(), HashMap::new());
        for WrittenPlugin {
            name,
            file,
            path,
            required,
            sha256: pin,
        } in plugins
        {
            if positions.insert(name.clone(), entries.len()).is_some() {
                return Err(invalid(&format!("{name} is listed twice")));
            }
            let place = paths::join(&path, file.as_ref().unwrap_or(&name));
            entries.push(ManifestEntry {
                name,
                place,
                is_required: required,
                pin,
            });
        }
        Ok(Self {
            entries: entries.into(),
            positions,
            file: None,
        })
    }
}

/// Unknown fields are ignored, but ignoring `SHA256` would silently drop a pin.
fn misspelt_field(json: &Value) -> Option<(&str, &'static str)> {
    let plugins = json["plugins"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_object);
    plugins.flat_map(|plugin| plugin.keys()).find_map(|key| {
        let mut known = ["name", "file", "path", "required", "sha256"].into_iter();
        let meant = known.find(|known| known.eq_ignore_ascii_case(key.trim()) && known != key)?;
        Some((key.as_str(), meant))
    })
}

impl Manifest {
    /// Reads one from a file. While it is in force the file is watched, and changes to it apply.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, StartError> {
        let path = path.as_ref();
        let json = text::read(path)
            .map_err(|error| StartError::new(StartErrorKind::Manifest, error.to_string()))?;
        let manifest: Self = json
            .parse()
            .map_err(|error: StartError| error.in_file(path))?;
        Ok(Self {
            file: Some(locations::fixed(path.to_owned())),
            ..manifest
        })
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    pub(crate) fn entries(&self) -> &[ManifestEntry] {
        &self.entries
    }

    pub(crate) fn get(&self, name: &Name) -> Option<&ManifestEntry> {
        self.positions
            .get(name)
            .map(|position| &self.entries[*position])
    }

    /// The folders that the sources have to look in.
    pub(crate) fn folders(&self) -> Vec<String> {
        let folders = self
            .entries
            .iter()
            .map(|entry| paths::folder_of(&entry.place));
        BTreeSet::from_iter(folders.chain([""]))
            .into_iter()
            .map(String::from)
            .collect()
    }
}
