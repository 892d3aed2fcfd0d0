//! A plugin's settings: what was set at run time, over the config, over the declared defaults.
//!
//! What was set is kept in `settings/NAME.json` in the data directory, as `{"format":1,"values":…}`.

use crate::model::error::{CallError, ErrorCode};
use crate::model::settings::numbers;
use crate::model::settings::schema::{self, Mistakes, Secrets, Setting};
use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use replug_compiler::{Durability, write_atomically};
use replug_watcher::{Name, files, text};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const FORMAT: u32 = 1;

/// Each plugin's settings from the config.
pub(crate) type Configured = ArcSwap<BTreeMap<Name, Value>>;

pub(crate) struct Settings {
    name: Name,
    /// Without a data directory there is no file, and what is set lasts until the end.
    path: Option<PathBuf>,
    configured: Arc<Configured>,
    /// Absent until it has been read.
    stored: ArcSwapOption<Value>,
    /// Held to read or write the file. Calls that ask for their settings do not wait for the disk.
    file: Mutex<()>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SettingsError {
    #[error("{}", summary(.0))]
    Invalid(Mistakes),
    #[error("mend its settings in the config: {}", summary(.0))]
    InvalidConfig(Mistakes),
    #[error("{0}")]
    Unreadable(String),
    #[error("{} is damaged, or from a newer replug: mend or delete it", .0.display())]
    Damaged(PathBuf),
    #[error("nothing was changed: cannot write {}: {error}", path.display())]
    Unwritable { path: PathBuf, error: io::Error },
}

impl Settings {
    pub fn new(name: Name, data_dir: Option<&Path>, configured: Arc<Configured>) -> Self {
        let path = data_dir.map(|folder| folder.join(format!("settings/{name}.json")));
        Self {
            name,
            path,
            configured,
            stored: ArcSwapOption::empty(),
            file: Mutex::new(()),
        }
    }

    /// What the plugin sees.
    pub fn effective(&self, schema: &[Setting]) -> Result<Value, SettingsError> {
        Ok(schema::resolve(
            schema,
            &[&*self.stored()?, &self.configured()],
            Secrets::Shown,
        ))
    }

    /// What anyone else sees: a secret shows only whether it is set.
    pub fn visible(&self, schema: &[Setting]) -> Result<Value, SettingsError> {
        Ok(schema::resolve(
            schema,
            &[&*self.stored()?, &self.configured()],
            Secrets::Hidden,
        ))
    }

    /// A value in the config that does not fit is an error. What else is passed over is logged,
    /// and kept for a version that it suits.
    pub fn review(&self, schema: &[Setting]) -> Result<(), SettingsError> {
        let (mut wrong, mut unknown, mut outgrown) = Default::default();
        schema::check(schema, &self.configured(), "", &mut wrong, &mut unknown);
        schema::check(
            schema,
            &*self.stored()?,
            "",
            &mut outgrown,
            &mut Mistakes::new(),
        );
        for (place, mistakes) in [("the config's", unknown), ("the stored", outgrown)] {
            if !mistakes.is_empty() {
                tracing::warn!(
                    "{}: ignoring {place} settings where {}",
                    self.name,
                    text::one_line(&summary(&mistakes))
                );
            }
        }
        if wrong.is_empty() {
            Ok(())
        } else {
            Err(SettingsError::InvalidConfig(wrong))
        }
    }

    /// Applies all of `changes` or none. What it leaves out stays; a null unsets.
    pub fn change(&self, schema: &[Setting], mut changes: Value) -> Result<(), SettingsError> {
        if !changes.is_object() {
            return Err(SettingsError::Invalid(
                [(String::new(), "the settings must be a JSON object".into())].into(),
            ));
        }
        drop_hidden(schema, &mut changes);
        let (mut mistakes, mut unknown) = Default::default();
        schema::check(schema, &changes, "", &mut mistakes, &mut unknown);
        mistakes.append(&mut unknown);
        if !mistakes.is_empty() {
            return Err(SettingsError::Invalid(mistakes));
        }
        let _writing = self.file.lock();
        let mut values = Value::clone(&*self.read()?);
        merge(&mut values, changes);
        if let Some(path) = &self.path {
            let json = json!({ "format": FORMAT, "values": values }).to_string();
            write_atomically(path, json.as_bytes(), Durability::Synced).map_err(|error| {
                SettingsError::Unwritable {
                    path: path.clone(),
                    error,
                }
            })?;
        }
        self.stored.store(Some(Arc::new(values)));
        Ok(())
    }

    fn configured(&self) -> Value {
        self.configured
            .load()
            .get(&self.name)
            .cloned()
            .unwrap_or_default()
    }

    fn stored(&self) -> Result<Arc<Value>, SettingsError> {
        if let Some(values) = self.stored.load_full() {
            return Ok(values);
        }
        let _reading = self.file.lock();
        self.read()
    }

    /// The caller holds `file`.
    fn read(&self) -> Result<Arc<Value>, SettingsError> {
        if let Some(values) = self.stored.load_full() {
            return Ok(values);
        }
        let mut values = json!({});
        if let Some(path) = &self.path
            && exists(path)?
        {
            let json = text::read(path).map_err(SettingsError::Unreadable)?;
            let mut file: Value = serde_json::from_str(&json).unwrap_or_default();
            if file["format"] != FORMAT || !file["values"].is_object() {
                return Err(SettingsError::Damaged(path.clone()));
            }
            values = file["values"].take();
        }
        let values = Arc::new(values);
        self.stored.store(Some(values.clone()));
        Ok(values)
    }
}

/// Not knowing is an error: the plugin would start with its defaults, and the next change would
/// overwrite all that was set.
fn exists(path: &Path) -> Result<bool, SettingsError> {
    files::exists(path).map_err(|error| {
        SettingsError::Unreadable(format!("cannot read {}: {error}", path.display()))
    })
}

/// Reads the changes that a client sent, and refuses a number that would be rounded.
pub(crate) fn parse(schema: &[Setting], json: &RawValue) -> Result<Value, SettingsError> {
    let mut mistakes = Mistakes::new();
    numbers::check(schema, json, "", &mut mistakes);
    if !mistakes.is_empty() {
        return Err(SettingsError::Invalid(mistakes));
    }
    serde_json::from_str(json.get()).map_err(|error| {
        SettingsError::Invalid(
            [(String::new(), format!("no setting can hold that: {error}"))].into(),
        )
    })
}

/// Takes out what stands in for a secret, so that settings can be read, edited and written back.
fn drop_hidden(schema: &[Setting], values: &mut Value) {
    let Some(values) = values.as_object_mut() else {
        return;
    };
    for setting in schema {
        match values.get_mut(&setting.name) {
            Some(value) if setting.secret && value["set"].is_boolean() => {
                drop(values.remove(&setting.name))
            }
            Some(value) => drop_hidden(&setting.settings, value),
            None => {}
        }
    }
}

fn merge(values: &mut Value, changes: Value) {
    let Value::Object(changes) = changes else {
        *values = changes;
        return;
    };
    let mut merged = values.as_object().cloned().unwrap_or_default();
    for (key, change) in changes {
        match change {
            Value::Null => drop(merged.remove(&key)),
            change => merge(merged.entry(key).or_insert(Value::Null), change),
        }
    }
    *values = merged.into();
}

fn summary(mistakes: &Mistakes) -> String {
    Vec::from_iter(mistakes.iter().map(|(path, why)| format!("{path} {why}")))
        .join("; ")
        .trim()
        .to_owned()
}

impl From<SettingsError> for CallError {
    fn from(error: SettingsError) -> Self {
        let message = error.to_string();
        match error {
            SettingsError::Invalid(fields) => {
                Self::new(ErrorCode::BadArguments, message).with_fields(fields)
            }
            _ => Self::new(ErrorCode::Unavailable, message),
        }
    }
}
