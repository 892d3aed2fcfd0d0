//! The settings that a plugin declares, and the checking of values against them.

use crate::model::error::LoadError;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// One setting, or a group of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Setting {
    /// Its key within its group.
    pub name: String,
    /// What it holds.
    #[serde(rename = "type")]
    pub kind: SettingKind,
    /// Its name for people.
    pub title: Option<String>,
    /// What it does.
    pub description: Option<String>,
    /// Its value until one is set.
    pub default: Option<Value>,
    /// The only values that it may have, if there are any.
    pub choices: Vec<Value>,
    /// The least that a number may be.
    pub min: Option<f64>,
    /// The most that a number may be.
    pub max: Option<f64>,
    /// Only the plugin can read it.
    pub secret: bool,
    /// A group's members.
    pub settings: Vec<Setting>,
}

/// The `type` of a [`Setting`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SettingKind {
    /// A text.
    String,
    /// A whole number.
    Integer,
    /// Any number.
    Number,
    /// True or false.
    Boolean,
    /// A list of texts.
    List,
    /// Other settings.
    #[default]
    Group,
}

/// What is wrong, by each setting's dotted path.
pub(crate) type Mistakes = BTreeMap<String, String>;

const FIELDS: [&str; 8] = [
    "type",
    "title",
    "description",
    "default",
    "choices",
    "min",
    "max",
    "secret",
];

/// Reads the tables under `[package.metadata.replug.settings]`. One without a `type` is a group.
pub(crate) fn declare(tables: &Value, above: &str) -> Result<Vec<Setting>, LoadError> {
    let tables = tables.as_object().into_iter().flatten();
    let members = tables.filter(|(key, value)| {
        above.is_empty() || value.is_object() || !["title", "description"].contains(&key.as_str())
    });
    let declare_one = |(name, table): (&String, &Value)| {
        let path = join(above, name);
        let wrong = |what: &str| LoadError::in_metadata(format!("settings.{path}: {what}"));
        let fields = table
            .as_object()
            .ok_or_else(|| wrong("write a table with a `type`, such as { type = \"string\" }"))?;
        let text = |key| table[key].as_str().map(String::from);
        if !table["type"].is_string() {
            let (title, description) = (text("title"), text("description"));
            return Ok(Setting {
                name: name.clone(),
                title,
                description,
                settings: declare(table, &path)?,
                ..Setting::default()
            });
        }
        // A misspelt `secret` must not pass for a setting that is none.
        if let Some(unknown) = fields.keys().find(|key| !FIELDS.contains(&key.as_str())) {
            return Err(wrong(&format!(
                "`{unknown}` is none of {}",
                FIELDS.join(", ")
            )));
        }
        let setting: Setting =
            serde_path_to_error::deserialize(table).map_err(|error| wrong(&error.to_string()))?;
        match &setting.default {
            _ if setting.kind == SettingKind::Group => Err(wrong("a group has no `type`")),
            Some(_) if setting.secret => Err(wrong(
                "a secret has no default, as anyone can read the source",
            )),
            Some(default) => setting
                .check(default)
                .map_err(|why| wrong(&format!("its default {why}"))),
            None => Ok(()),
        }?;
        Ok(Setting {
            name: name.clone(),
            ..setting
        })
    };
    members.map(declare_one).collect()
}

pub(super) fn join(above: &str, name: &str) -> String {
    if above.is_empty() {
        name.to_owned()
    } else {
        format!("{above}.{name}")
    }
}

impl Setting {
    fn check(&self, value: &Value) -> Result<(), Misfit> {
        let (fits, what) = match self.kind {
            SettingKind::String => (value.is_string(), "a text"),
            SettingKind::Integer => (value.is_i64() || value.is_u64(), "a whole number"),
            SettingKind::Number => (value.is_number(), "a number"),
            SettingKind::Boolean => (value.is_boolean(), "true or false"),
            SettingKind::List => (
                value
                    .as_array()
                    .is_some_and(|items| items.iter().all(Value::is_string)),
                "a list of texts",
            ),
            SettingKind::Group => (value.is_object(), "an object of settings"),
        };
        match (value.as_f64(), self.min, self.max) {
            _ if !fits => Err(Misfit::Type(what)),
            (Some(number), Some(min), _) if number < min => Err(Misfit::TooSmall(min)),
            (Some(number), _, Some(max)) if number > max => Err(Misfit::TooLarge(max)),
            _ if self.choices.is_empty() || self.choices.contains(value) => Ok(()),
            _ => Err(Misfit::NoChoice(self.choices.clone().into())),
        }
    }
}

/// Why a value does not fit its setting. It never holds the value, which may be a secret.
#[derive(Debug, thiserror::Error)]
enum Misfit {
    #[error("must be {0}")]
    Type(&'static str),
    #[error("must be at least {0}")]
    TooSmall(f64),
    #[error("must be at most {0}")]
    TooLarge(f64),
    #[error("must be one of {0}")]
    NoChoice(Value),
}

/// Finds the values that do not fit, and the keys that are no setting. A null is neither.
pub(crate) fn check(
    schema: &[Setting],
    values: &Value,
    above: &str,
    unfit: &mut Mistakes,
    unknown: &mut Mistakes,
) {
    for (key, value) in values
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, value)| !value.is_null())
    {
        let path = join(above, key);
        match schema
            .iter()
            .find(|setting| setting.name == *key)
            .map(|setting| (setting, setting.check(value)))
        {
            Some((setting, Ok(()))) => check(&setting.settings, value, &path, unfit, unknown),
            Some((_, Err(why))) => drop(unfit.insert(path, why.to_string())),
            None => {
                let known =
                    Vec::from_iter(schema.iter().map(|setting| setting.name.as_str())).join(", ");
                unknown.insert(
                    path,
                    format!(
                        "is no setting; there are: {}",
                        if known.is_empty() { "none" } else { &known }
                    ),
                );
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Secrets {
    Shown,
    /// Each shows only whether it is set.
    Hidden,
}

/// Each setting's value from the first layer that has one that fits, or else its default.
pub(crate) fn resolve(schema: &[Setting], layers: &[&Value], secrets: Secrets) -> Value {
    let resolved = schema.iter().filter_map(|setting| {
        let layers = Vec::from_iter(layers.iter().map(|layer| &layer[&setting.name]));
        let given = layers
            .iter()
            .copied()
            .find(|value| setting.check(value).is_ok());
        let value = match setting.kind {
            SettingKind::Group => resolve(&setting.settings, &layers, secrets),
            _ if setting.secret && secrets == Secrets::Hidden => {
                serde_json::json!({ "set": given.is_some() })
            }
            _ => given.or(setting.default.as_ref())?.clone(),
        };
        Some((setting.name.clone(), value))
    });
    Map::from_iter(resolved).into()
}
