//! A plugin's settings: what was set at run time, over the config, over the declared defaults.
//!
//! What was set is kept in `settings/NAME.json` in the data directory, as `{"format":1,"values":…}`.

mod numbers;
mod schema;

pub(crate) use schema::{Mistakes, declare};
pub use schema::{Setting, SettingKind};

use crate::registry::Environment;
use crate::{CallError, ErrorCode, Name};
use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use std::path::PathBuf;
use std::sync::Arc;

const FORMAT: u32 = 1;

pub(crate) struct Settings {
    name: Name,
    environment: Arc<Environment>,
    /// Absent until it has been read.
    stored: ArcSwapOption<Value>,
    /// Held to read or write the file. Calls that ask for their settings do not wait for the disk.
    file: Mutex<()>,
}

pub(crate) enum Rejection {
    Invalid(Mistakes),
    Unstored(String),
}

impl Settings {
    pub fn new(name: Name, environment: Arc<Environment>) -> Self {
        Self { name, environment, stored: ArcSwapOption::empty(), file: Mutex::new(()) }
    }

    /// What the plugin sees.
    pub fn effective(&self, schema: &[Setting]) -> Result<Value, String> {
        Ok(schema::resolve(schema, &[&*self.stored()?, &self.configured()], false))
    }

    /// What anyone else sees: a secret shows only whether it is set.
    pub fn visible(&self, schema: &[Setting]) -> Result<Value, String> {
        Ok(schema::resolve(schema, &[&*self.stored()?, &self.configured()], true))
    }

    /// A value in the config that does not fit is an error. What else is passed over is logged,
    /// and kept for a version that it suits.
    pub fn review(&self, schema: &[Setting]) -> Result<(), String> {
        let (mut wrong, mut unknown, mut outgrown) = Default::default();
        schema::check(schema, &self.configured(), "", &mut wrong, &mut unknown);
        schema::check(schema, &*self.stored()?, "", &mut outgrown, &mut Mistakes::new());
        for (place, mistakes) in [("the config's", unknown), ("the stored", outgrown)] {
            if !mistakes.is_empty() {
                tracing::warn!(
                    "{}: ignoring {place} settings where {}",
                    self.name,
                    crate::text::one_line(&summary(&mistakes))
                );
            }
        }
        if wrong.is_empty() {
            Ok(())
        } else {
            Err(format!("mend its settings in the config: {}", summary(&wrong)))
        }
    }

    /// Applies all of `changes` or none. What it leaves out stays; a null unsets.
    pub fn change(&self, schema: &[Setting], mut changes: Value) -> Result<(), Rejection> {
        if !changes.is_object() {
            return Err(Rejection::Invalid(
                [(String::new(), "the settings must be a JSON object".into())].into(),
            ));
        }
        drop_hidden(schema, &mut changes);
        let (mut mistakes, mut unknown) = Default::default();
        schema::check(schema, &changes, "", &mut mistakes, &mut unknown);
        mistakes.append(&mut unknown);
        if !mistakes.is_empty() {
            return Err(Rejection::Invalid(mistakes));
        }
        let _writing = self.file.lock();
        let mut values = Value::clone(&*self.read().map_err(Rejection::Unstored)?);
        merge(&mut values, changes);
        if let Some(path) = self.path() {
            let json = json!({ "format": FORMAT, "values": values }).to_string();
            let written = replug_compiler::write_atomically(&path, json.as_bytes(), true);
            written.map_err(|error| {
                Rejection::Unstored(format!(
                    "nothing was changed: cannot write {}: {error}",
                    path.display()
                ))
            })?;
        }
        self.stored.store(Some(Arc::new(values)));
        Ok(())
    }

    fn configured(&self) -> Value {
        self.environment.configured.load().get(&self.name).cloned().unwrap_or_default()
    }

    fn path(&self) -> Option<PathBuf> {
        Some(self.environment.data_dir.as_ref()?.join(format!("settings/{}.json", self.name)))
    }

    fn stored(&self) -> Result<Arc<Value>, String> {
        self.stored.load_full().map(Ok).unwrap_or_else(|| {
            let _reading = self.file.lock();
            self.read()
        })
    }

    /// The caller holds `file`.
    fn read(&self) -> Result<Arc<Value>, String> {
        if let Some(values) = self.stored.load_full() {
            return Ok(values);
        }
        let mut values = json!({});
        if let Some(path) = self.path().filter(|path| path.exists()) {
            let mut file: Value =
                serde_json::from_str(&crate::text::read(&path)?).unwrap_or_default();
            if file["format"] != FORMAT || !file["values"].is_object() {
                return Err(format!(
                    "{} is damaged, or from a newer replug: mend or delete it",
                    path.display()
                ));
            }
            values = file["values"].take();
        }
        let values = Arc::new(values);
        self.stored.store(Some(values.clone()));
        Ok(values)
    }
}

/// Reads the changes that a client sent, and refuses a number that would be rounded.
pub(crate) fn parse(schema: &[Setting], json: &RawValue) -> Result<Value, Rejection> {
    let mut mistakes = Mistakes::new();
    numbers::check(schema, json, "", &mut mistakes);
    if !mistakes.is_empty() {
        return Err(Rejection::Invalid(mistakes));
    }
    serde_json::from_str(json.get()).map_err(|error| {
        Rejection::Invalid([(String::new(), format!("no setting can hold that: {error}"))].into())
    })
}

/// Takes out what stands in for a secret, so that settings can be read, edited and written back.
fn drop_hidden(schema: &[Setting], values: &mut Value) {
    let Some(values) = values.as_object_mut() else { return };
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
    let Value::Object(changes) = changes else { return *values = changes };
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

impl From<Rejection> for CallError {
    fn from(rejection: Rejection) -> Self {
        match &rejection {
            Rejection::Invalid(mistakes) => Self::new(ErrorCode::BadArguments, summary(mistakes)),
            Rejection::Unstored(reason) => Self::new(ErrorCode::Unavailable, reason),
        }
    }
}
