//! The TOML config. Its keys are the flags of `run`, and its values become their defaults. So the
//! two cannot drift apart, and clap lets flags and variables win over the file.

use super::executables::ExecOptions;
use super::mounts::Mounts;
use super::options::{OverrideOptions, RunOptions};
use super::paths::StartDir;
use super::tokens::TokenTable;
use anyhow::{Result, anyhow};
use clap::{Arg, ArgAction, Args, Command, FromArgMatches};
use replug_core::{Name, Overrides};
use replug_watcher::text::line_at;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

/// The flags, the variables and the config file, combined.
#[derive(Clone)]
pub struct Config {
    pub options: RunOptions,
    pub overrides: BTreeMap<Name, Overrides>,
    /// The `[[exec]]` tables.
    pub exec: Vec<ExecOptions>,
    pub tokens: Vec<TokenTable>,
    pub mounts: Mounts,
}

type Value<'a> = Spanned<DeValue<'a>>;

/// What is wrong in the config file.
#[derive(Debug)]
struct ParseError {
    /// Where it is, in bytes from the start of the file.
    offset: usize,
    message: String,
}

impl ParseError {
    fn at<T>(item: &Spanned<T>, message: impl ToString) -> Self {
        Self {
            offset: item.span().start,
            message: message.to_string(),
        }
    }
}

impl Config {
    /// Reads the config file that `given` names, if any, under this process's flags and variables.
    pub fn load(given: &RunOptions, start_dir: &StartDir) -> Result<Self> {
        let mut config = Self::read(given, start_dir)?;
        // These files are opened again while plugins run. `dirs` stay as they were written, which
        // is how diagnostics show them: the core fixes their place before any plugin runs.
        let options = &mut config.options;
        let optional = [
            &mut options.token_file,
            &mut options.tls_cert,
            &mut options.tls_key,
            &mut options.manifest,
            &mut options.log_dir,
        ];
        for path in optional
            .into_iter()
            .flatten()
            .chain(&mut options.trusted_keys)
            .chain(config.tokens.iter_mut().map(|token| &mut token.file))
        {
            *path = start_dir.resolve(&path);
        }
        Ok(config)
    }

    fn read(given: &RunOptions, start_dir: &StartDir) -> Result<Self> {
        let Some(path) = &given.config else {
            return Ok(Self {
                options: given.clone(),
                overrides: BTreeMap::new(),
                exec: Vec::new(),
                tokens: Vec::new(),
                mounts: Mounts::default(),
            });
        };
        let text =
            replug_watcher::text::read(&start_dir.resolve(path)).map_err(|error| anyhow!(error))?;
        // The first two are the program and its command.
        let arguments = Vec::from_iter(std::env::args_os().skip(2));
        let parsed = Self::parse(&text, path.parent().unwrap_or(Path::new("")), arguments);
        parsed.map_err(|ParseError { offset, message }| {
            let line = line_at(text.as_bytes(), offset);
            anyhow!("{}:{line}: {message}", path.display())
        })
    }

    /// Relative paths in `text` start from `folder`.
    fn parse(text: &str, folder: &Path, arguments: Vec<OsString>) -> Result<Self, ParseError> {
        let table = DeTable::parse(text).map_err(|error| ParseError {
            offset: error.span().map_or(0, |span| span.start),
            message: error.message().to_owned(),
        })?;
        let mut flags = flags_of::<RunOptions>();
        let (mut overrides, mut exec) = (BTreeMap::new(), Vec::new());
        let (mut tokens, mut mounts) = (Vec::new(), Mounts::default());
        for (key, value) in table.get_ref() {
            match &*normalise_key(key.get_ref()) {
                "format" if scalars(value)? == ["1"] => {}
                "format" => {
                    let message = "this format is for a newer replug: upgrade it";
                    return Err(ParseError::at(key, message));
                }
                "exec" => {
                    for table in tables(value) {
                        exec.push(parse_exec(table, folder)?);
                    }
                }
                "token" | "tokens" => {
                    for table in tables(value) {
                        tokens.push(parse_token(table, folder)?);
                    }
                }
                "plugins" => {
                    for (key, table) in subtable(value, "[plugins.NAME]")? {
                        let name = key
                            .get_ref()
                            .parse::<Name>()
                            .map_err(|error| ParseError::at(key, error))?;
                        let table = subtable(table, "[plugins.NAME]")?;
                        let is_mount = |key: &Spanned<_>| {
                            normalise_key(AsRef::as_ref(key.get_ref())) == "mount"
                        };
                        for (_, path) in table.iter().filter(|(key, _)| is_mount(key)) {
                            let added = mounts.add(name.clone(), &scalar(path)?);
                            added.map_err(|message| ParseError::at(path, message))?;
                        }
                        overrides.insert(name, parse_overrides(table)?);
                    }
                }
                _ => flags = set_default(flags, key, value, folder, &["plugins", "exec", "token"])?,
            }
        }
        Ok(Self {
            options: parse_arguments(flags, arguments)?,
            overrides,
            exec,
            tokens,
            mounts,
        })
    }
}

/// The tables of `[[NAME]]`. `[NAME]` is taken as a single one.
fn tables<'a, 'i>(value: &'a Value<'i>) -> &'a [Value<'i>] {
    value
        .get_ref()
        .as_array()
        .map_or(std::slice::from_ref(value), |tables| tables)
}

fn parse_token(table: &Value<'_>, folder: &Path) -> Result<TokenTable, ParseError> {
    let (mut name, mut file, mut allow) = (None, None, None);
    for (key, value) in subtable(table, "[[token]], with a name, a file and what to allow")? {
        match &*normalise_key(key.get_ref()) {
            "name" => {
                let given = scalar(value)?.parse::<Name>();
                name = Some(
                    given
                        .map_err(|_| {
                            ParseError::at(
                                value,
                                "give the token a name of up to 64 letters, digits and _.-",
                            )
                        })?
                        .to_string(),
                );
            }
            "file" => file = Some(folder.join(scalar(value)?)),
            "allow" => {
                let given = scalars(value)?;
                let parsed = given
                    .iter()
                    .map(|text| text.trim().parse())
                    .collect::<Result<_, String>>();
                allow = Some(parsed.map_err(|message| ParseError::at(value, message))?);
            }
            _ => {
                let message = format!(
                    "unknown key `{}`: a token has a `name`, a `file` and `allow`",
                    key.get_ref()
                );
                return Err(ParseError::at(key, message));
            }
        }
    }
    match (name, file, allow) {
        (Some(name), Some(file), Some(allow)) => Ok(TokenTable { name, file, allow }),
        _ => Err(ParseError::at(
            table,
            "this [[token]] needs a `name`, a `file` and `allow`",
        )),
    }
}

/// Reads an `[[exec]]` table, whose keys are the `--exec-` flags without that prefix.
fn parse_exec(table: &Value<'_>, folder: &Path) -> Result<ExecOptions, ParseError> {
    let mut flags = flags_of::<ExecOptions>().mut_args(|flag| {
        let long = flag.get_long().unwrap_or_default();
        let key = long.trim_start_matches("exec-").to_owned();
        flag.alias(format!("{key}s")).long(key).env(None)
    });
    for (key, value) in subtable(table, "[[exec]]")? {
        flags = set_default(flags, key, value, folder, &[])?;
    }
    let options: ExecOptions = parse_arguments(flags, Vec::new())?;
    if options.is_empty() {
        return Err(ParseError::at(
            table,
            "this [[exec]] needs a `dir`, a `program` or `goplugin`",
        ));
    }
    Ok(options)
}

/// Reads a `[plugins.NAME]` table.
fn parse_overrides(table: &DeTable<'_>) -> Result<Overrides, ParseError> {
    let mut flags = flags_of::<OverrideOptions>();
    let mut overrides = Overrides::default();
    for (key, value) in table {
        match &*normalise_key(key.get_ref()) {
            "settings" => overrides.settings = parse_settings(value)?,
            "env" => overrides.env.extend(parse_env(value)?),
            // It concerns the web listener, and so is read with the other mounts.
            "mount" => {}
            _ => {
                flags = set_default(
                    flags,
                    key,
                    value,
                    Path::new(""),
                    &["env", "settings", "mount"],
                )?
            }
        }
    }
    let OverrideOptions {
        isolation,
        profile,
        call_timeout,
        max_payload_size,
        max_memory,
    } = parse_arguments(flags, Vec::new())?;
    overrides.isolation = isolation.map(Into::into);
    overrides.profile = profile.map(Into::into);
    overrides.call_timeout = call_timeout.map(Into::into);
    overrides.max_payload_size = max_payload_size.map(Into::into);
    overrides.max_memory = max_memory.map(Into::into);
    Ok(overrides)
}

fn parse_settings(table: &Value<'_>) -> Result<serde_json::Value, ParseError> {
    subtable(table, "[plugins.NAME.settings]")?;
    serde_json::Value::deserialize(ValueDeserializer::from(table.clone()))
        .map_err(|error| ParseError::at(table, error.message()))
}

fn parse_env(table: &Value<'_>) -> Result<BTreeMap<String, String>, ParseError> {
    let mut env = BTreeMap::new();
    for (name, value) in subtable(table, r#"env = { NAME = "value" }"#)? {
        let (name, text) = (name.get_ref().to_string(), scalar(value)?);
        if name.is_empty() || name.contains(['=', '\0']) || text.contains('\0') {
            let message = format!("{name:?} cannot be set as a variable");
            return Err(ParseError::at(value, message));
        }
        env.insert(name, text);
    }
    Ok(env)
}

fn flags_of<T: Args>() -> Command {
    T::augment_args(Command::new("run").no_binary_name(true))
}

fn parse_arguments<T: FromArgMatches>(
    flags: Command,
    arguments: Vec<OsString>,
) -> Result<T, ParseError> {
    flags
        .try_get_matches_from(arguments)
        .and_then(|matches| T::from_arg_matches(&matches))
        .map_err(|error| ParseError {
            offset: 0,
            message: clap_reason(&error),
        })
}

/// Makes `value` the default of the flag that `key` names. `other_keys` are the keys of the same
/// table that are not flags; they are only suggested for a misspelt key.
fn set_default(
    flags: Command,
    key: &Spanned<impl AsRef<str>>,
    value: &Value<'_>,
    folder: &Path,
    other_keys: &[&str],
) -> Result<Command, ParseError> {
    let written = key.get_ref().as_ref();
    let error = |message: String| ParseError::at(key, message);
    let Some(flag) = find_flag(&flags, written) else {
        let nearest = nearest_key(&flags, other_keys, written);
        return Err(error(format!(
            "unknown key `{written}`: did you mean `{nearest}`?"
        )));
    };
    let mut values = scalars(value)?;
    if values.len() != 1 && !matches!(flag.get_action(), ArgAction::Append) {
        return Err(error(format!("`{written}` takes one value, not a list")));
    }
    if !flag.get_default_values().is_empty() {
        return Err(error(format!("`{written}` is set twice: keep one")));
    }
    for text in &mut values {
        if takes_path(flag) {
            *text = folder.join(&*text).to_string_lossy().into_owned();
        }
        check_value(flag, text)
            .map_err(|cause| error(format!("`{written}`: {}", clap_reason(&cause))))?;
    }
    let id = flag.get_id().clone();
    Ok(flags.mut_arg(id, |flag| flag.default_values(values)))
}

/// The flags that the file may set, which are all but those about the file itself.
fn settable(flags: &Command) -> impl Iterator<Item = &Arg> {
    flags
        .get_arguments()
        .filter(|flag| !["config", "check-config"].contains(&key_of(flag)))
}

fn key_of(flag: &Arg) -> &str {
    flag.get_long().unwrap_or(flag.get_id().as_str())
}

fn find_flag<'a>(flags: &'a Command, written: &str) -> Option<&'a Arg> {
    let key = normalise_key(written);
    settable(flags).find(|flag| {
        let aliases = flag.get_all_aliases().unwrap_or_default();
        key_of(flag) == key || aliases.contains(&key.as_str())
    })
}

fn nearest_key<'a>(flags: &'a Command, other_keys: &[&'a str], written: &str) -> &'a str {
    let key = normalise_key(written);
    let similarity = |known: &str| strsim::jaro_winkler(known, &key);
    let known = settable(flags)
        .map(key_of)
        .chain(other_keys.iter().copied());
    known
        .max_by(|a, b| similarity(a).total_cmp(&similarity(b)))
        .unwrap_or_default()
}

fn takes_path(flag: &Arg) -> bool {
    flag.get_value_names()
        .is_some_and(|names| ["DIR", "FILE"].contains(&names[0].as_str()))
}

/// Parses one value with its flag alone, so that an error can be given its line in the file.
fn check_value(flag: &Arg, text: &str) -> Result<(), clap::Error> {
    let arguments = match flag.get_long() {
        Some(long) => vec![format!("--{long}={text}")],
        None => vec!["--".into(), text.into()],
    };
    let command = Command::new("run").no_binary_name(true);
    command
        .arg(flag.clone().env(None))
        .try_get_matches_from(arguments)?;
    Ok(())
}

/// Keys may be written with `_` and in any case.
fn normalise_key(key: &str) -> String {
    key.trim().to_lowercase().replace('_', "-")
}

/// `example` shows how to write the table, in case `value` is something else.
fn subtable<'a, 'i>(value: &'a Value<'i>, example: &str) -> Result<&'a DeTable<'i>, ParseError> {
    let table = value.get_ref().as_table();
    table.ok_or_else(|| ParseError::at(value, format!("this is a table: write {example}")))
}

/// The items of a list, or a single value, as they would be written on the command line.
fn scalars(value: &Value<'_>) -> Result<Vec<String>, ParseError> {
    match value.get_ref() {
        DeValue::Array(items) => items.iter().map(scalar).collect(),
        _ => Ok(vec![scalar(value)?]),
    }
}

fn scalar(value: &Value<'_>) -> Result<String, ParseError> {
    match value.get_ref() {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Float(number) => Ok(number.to_string()),
        DeValue::Boolean(boolean) => Ok(boolean.to_string()),
        other => {
            let message = format!(
                "write one value here, such as a text, and no {}",
                other.type_str()
            );
            Err(ParseError::at(value, message))
        }
    }
}

/// Why clap refused a value. Its full message names a flag, which the file's author never wrote.
fn clap_reason(error: &clap::Error) -> String {
    use clap::error::ContextKind::{InvalidValue, ValidValue};
    if let Some(cause) = std::error::Error::source(error) {
        return cause.to_string();
    }
    if let (Some(given), Some(valid)) = (error.get(InvalidValue), error.get(ValidValue)) {
        return format!("\"{given}\" is none of: {valid}");
    }
    let message = error.to_string();
    let first_line = message.lines().next().unwrap_or_default();
    first_line.trim_start_matches("error: ").to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_names_every_flag_and_is_valid_with_all_of_them_on() {
        let sample = include_str!("../../../deploy/replug.toml");
        for flag in flags_of::<RunOptions>().get_arguments() {
            let name = key_of(flag).trim_start_matches("exec-");
            assert!(
                name.contains("config") || sample.contains(&format!("{name} = ")),
                "{name}"
            );
        }
        // A setting that is switched off has no space after its `#`.
        let lines = sample.lines().filter(|line| !line.starts_with("# "));
        let all_on = Vec::from_iter(lines.map(|line| line.trim_start_matches('#'))).join("\n");
        let config = Config::parse(&all_on, Path::new("/etc/replug"), Vec::new()).unwrap();
        let mut defaults = replug_core::Limits::default();
        defaults.is_max_running_calls_given = true;
        assert_eq!(config.options.limits.resolve(), defaults);
        assert_eq!(config.overrides.len(), 1);
    }
}
