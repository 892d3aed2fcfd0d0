//! The TOML config. Its keys are the flags of `run`, and its values become their defaults, so the
//! two cannot drift apart, and flags and variables win without further ado.

use super::executables::ExecOptions;
use super::options::{OverrideOptions, RunOptions};
use anyhow::{Result, anyhow};
use clap::{Arg, ArgAction, Args, Command, FromArgMatches};
use replug_core::{Name, Overrides};
use replug_watcher::text::line_at;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// Everything that `run` was told, from all three places.
#[derive(Clone)]
pub struct Config {
    pub options: RunOptions,
    pub overrides: BTreeMap<Name, Overrides>,
    /// The `[[exec]]` tables.
    pub exec: Vec<ExecOptions>,
}

type Value<'a> = Spanned<DeValue<'a>>;

/// Where in the file, and what is wrong there.
type Mistake = (usize, String);

impl Config {
    /// Reads the config file that `given` names, if any, under this process's flags and variables.
    pub fn load(given: &RunOptions) -> Result<Self> {
        let Some(path) = &given.config else {
            return Ok(Self {
                options: given.clone(),
                overrides: BTreeMap::new(),
                exec: Vec::new(),
            });
        };
        let text = replug_watcher::text::read(path).map_err(|error| anyhow!(error))?;
        // The first two are the program and `run`.
        let arguments = Vec::from_iter(std::env::args_os().skip(2));
        let parsed = Self::parse(&text, path.parent().unwrap_or(Path::new("")), arguments);
        parsed.map_err(|(offset, message)| {
            anyhow!(
                "{}:{}: {message}",
                path.display(),
                line_at(text.as_bytes(), offset)
            )
        })
    }

    fn parse(text: &str, folder: &Path, arguments: Vec<OsString>) -> Result<Self, Mistake> {
        let syntax = |error: toml::de::Error| {
            (
                error.span().map_or(0, |span| span.start),
                error.message().to_owned(),
            )
        };
        let table = DeTable::parse(text).map_err(syntax)?.into_inner();
        let mut run = command::<RunOptions>();
        let (mut overrides, mut exec) = (BTreeMap::new(), Vec::new());
        for (key, value) in &table {
            match &*normal(key.get_ref()) {
                "format" if texts(value)? == ["1"] => {}
                "format" => {
                    return Err((
                        key.span().start,
                        "this format is for a newer replug: upgrade it".into(),
                    ));
                }
                "exec" => {
                    let tables = value
                        .get_ref()
                        .as_array()
                        .map_or(std::slice::from_ref(value), |tables| tables);
                    exec = tables
                        .iter()
                        .map(|table| executables(table, folder))
                        .collect::<Result<_, _>>()?;
                }
                "plugins" => {
                    for (name, own) in subtable(value, "[plugins.NAME]")? {
                        let at = name.span().start;
                        let name = name
                            .get_ref()
                            .parse::<Name>()
                            .map_err(|error| (at, error.to_string()))?;
                        overrides.insert(name, plugin(subtable(own, "[plugins.NAME]")?)?);
                    }
                }
                _ => run = set_default(run, key, value, folder, &["plugins", "exec"])?,
            }
        }
        Ok(Self {
            options: resolve(run, arguments)?,
            overrides,
            exec,
        })
    }
}

fn executables(table: &Value<'_>, folder: &Path) -> Result<ExecOptions, Mistake> {
    let mut own = command::<ExecOptions>().mut_args(|flag| {
        let key = flag
            .get_long()
            .unwrap_or_default()
            .trim_start_matches("exec-")
            .to_owned();
        flag.alias(format!("{key}s")).long(key).env(None)
    });
    for (key, value) in subtable(table, "[[exec]]")? {
        own = set_default(own, key, value, folder, &[])?;
    }
    let options =
        Some(resolve::<ExecOptions>(own, Vec::new())?).filter(|options| !options.is_empty());
    options.ok_or((
        table.span().start,
        "this [[exec]] needs a `dir` or a `program`".into(),
    ))
}

fn plugin(table: &DeTable<'_>) -> Result<Overrides, Mistake> {
    let (mut own, mut env) = (command::<OverrideOptions>(), BTreeMap::new());
    let mut settings = serde_json::Value::Null;
    for (key, value) in table {
        match &*normal(key.get_ref()) {
            "settings" => {
                subtable(value, "[plugins.NAME.settings]")?;
                let read = serde::Deserialize::deserialize(toml::de::ValueDeserializer::from(
                    value.clone(),
                ));
                settings = read.map_err(|error: toml::de::Error| {
                    (value.span().start, error.message().to_owned())
                })?;
            }
            "env" => {
                for (name, value) in subtable(value, r#"env = { NAME = "value" }"#)? {
                    let (name, text) = (name.get_ref().to_string(), scalar(value)?);
                    if name.is_empty() || name.contains(['=', '\0']) || text.contains('\0') {
                        return Err((
                            value.span().start,
                            format!("{name:?} cannot be set as a variable"),
                        ));
                    }
                    env.insert(name, text);
                }
            }
            _ => own = set_default(own, key, value, Path::new(""), &["env", "settings"])?,
        }
    }
    let OverrideOptions {
        isolation,
        profile,
        call_timeout,
        max_memory,
    } = resolve(own, Vec::new())?;
    let mut overrides = Overrides::default();
    overrides.isolation = isolation.map(Into::into);
    overrides.profile = profile.map(Into::into);
    overrides.call_timeout = call_timeout.map(Into::into);
    overrides.max_memory = max_memory.map(Into::into);
    overrides.env = env;
    overrides.settings = settings;
    Ok(overrides)
}

fn command<T: Args>() -> Command {
    T::augment_args(Command::new("run").no_binary_name(true))
}

fn resolve<T: FromArgMatches>(command: Command, arguments: Vec<OsString>) -> Result<T, Mistake> {
    let matches = command.try_get_matches_from(arguments);
    matches
        .and_then(|matches| T::from_arg_matches(&matches))
        .map_err(|error| (0, reason(&error)))
}

fn set_default(
    command: Command,
    key: &Spanned<impl AsRef<str>>,
    value: &Value<'_>,
    folder: &Path,
    tables: &[&str],
) -> Result<Command, Mistake> {
    let (at, written) = (key.span().start, key.get_ref().as_ref());
    let name = |flag: &Arg| flag.get_long().unwrap_or(flag.get_id().as_str()).to_owned();
    let flags = || {
        command
            .get_arguments()
            .filter(|flag| !["config", "check-config"].contains(&&*name(flag)))
    };
    let is_meant = |flag: &&Arg| {
        name(flag) == normal(written)
            || flag
                .get_all_aliases()
                .unwrap_or_default()
                .contains(&&*normal(written))
    };
    let Some(flag) = flags().find(is_meant) else {
        let likeness = |known: &String| strsim::jaro_winkler(known, &normal(written));
        let known = flags()
            .map(name)
            .chain(tables.iter().map(|table| table.to_string()));
        let nearest = known
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
            .unwrap_or_default();
        return Err((
            at,
            format!("unknown key `{written}`: did you mean `{nearest}`?"),
        ));
    };
    let mut values = texts(value)?;
    if values.len() != 1 && !matches!(flag.get_action(), ArgAction::Append) {
        return Err((at, format!("`{written}` takes one value, not a list")));
    }
    if !flag.get_default_values().is_empty() {
        return Err((at, format!("`{written}` is set twice: keep one")));
    }
    let is_path = flag
        .get_value_names()
        .is_some_and(|names| ["DIR", "FILE"].contains(&names[0].as_str()));
    let alone = Command::new("run")
        .no_binary_name(true)
        .arg(flag.clone().env(None));
    for text in &mut values {
        if is_path {
            *text = folder.join(&*text).to_string_lossy().into_owned();
        }
        let as_flag = flag
            .get_long()
            .map_or(vec!["--".into(), text.clone()], |long| {
                vec![format!("--{long}={text}")]
            });
        alone
            .clone()
            .try_get_matches_from(as_flag)
            .map_err(|error| (at, format!("`{written}`: {}", reason(&error))))?;
    }
    let id = flag.get_id().clone();
    Ok(command.mut_arg(id, |flag| flag.default_values(values)))
}

/// Keys may be written with `_` and in any case.
fn normal(key: &str) -> String {
    key.trim().to_lowercase().replace('_', "-")
}

fn subtable<'a, 'i>(value: &'a Value<'i>, form: &str) -> Result<&'a DeTable<'i>, Mistake> {
    value
        .get_ref()
        .as_table()
        .ok_or_else(|| (value.span().start, format!("this is a table: write {form}")))
}

fn texts(value: &Value<'_>) -> Result<Vec<String>, Mistake> {
    match value.get_ref() {
        DeValue::Array(items) => items.iter().map(scalar).collect(),
        _ => Ok(vec![scalar(value)?]),
    }
}

fn scalar(value: &Value<'_>) -> Result<String, Mistake> {
    match value.get_ref() {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Float(number) => Ok(number.to_string()),
        DeValue::Boolean(answer) => Ok(answer.to_string()),
        other => Err((
            value.span().start,
            format!("write a text or a number here, not a {}", other.type_str()),
        )),
    }
}

/// What clap has against a value, without its talk of flags.
fn reason(error: &clap::Error) -> String {
    use clap::error::ContextKind::{InvalidValue, ValidValue};
    match (
        std::error::Error::source(error),
        error.get(InvalidValue),
        error.get(ValidValue),
    ) {
        (Some(cause), ..) => cause.to_string(),
        (None, Some(given), Some(valid)) => format!("\"{given}\" is none of: {valid}"),
        _ => error
            .to_string()
            .lines()
            .next()
            .unwrap_or_default()
            .trim_start_matches("error: ")
            .to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_names_every_flag_and_is_valid_with_all_of_them_on() {
        let sample = include_str!("../../../deploy/replug.toml");
        for flag in command::<RunOptions>().get_arguments() {
            let name = flag.get_long().unwrap_or(flag.get_id().as_str());
            let name = name.trim_start_matches("exec-");
            assert!(
                name.contains("config") || sample.contains(&format!("{name} = ")),
                "{name}"
            );
        }
        // A setting that is switched off has no space after its `#`.
        let lines = sample.lines().filter(|line| !line.starts_with("# "));
        let all_on = Vec::from_iter(lines.map(|line| line.trim_start_matches('#'))).join("\n");
        let config = Config::parse(&all_on, Path::new("/etc/replug"), Vec::new()).unwrap();
        assert_eq!(
            config.options.limits.resolve(),
            replug_core::Limits::default()
        );
        assert_eq!(config.overrides.len(), 1);
    }
}
