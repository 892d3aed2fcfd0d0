//! The options that say which executables are plugins.

use crate::{Convention, Executables};
use anyhow::{Result, anyhow};
use clap::{Args, ValueEnum};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

/// Without their `exec-`, these are also the keys of an `[[exec]]` table in the config.
#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Executables")]
pub struct ExecOptions {
    /// Also serve the executables in this directory
    #[arg(long, env = "REPLUG_EXEC_DIR", value_name = "DIR")]
    exec_dir: Vec<PathBuf>,
    /// Also serve this program from the PATH
    #[arg(long, env = "REPLUG_EXEC_PROGRAM", value_name = "NAME")]
    exec_program: Vec<String>,
    /// How they are run [default: hooks]
    #[arg(long, env = "REPLUG_EXEC_CONVENTION", ignore_case = true, value_name = "CONVENTION")]
    exec_convention: Option<ConventionName>,
    /// Take only the files whose name matches
    #[arg(long, env = "REPLUG_EXEC_GLOB", value_name = "GLOB")]
    exec_glob: Option<String>,
    /// Take only the files whose name starts with this, and name their plugins without it
    #[arg(long, env = "REPLUG_EXEC_PREFIX", value_name = "TEXT")]
    exec_prefix: Option<String>,
    /// Run hooks on this topic, in which * is any text [default: all but the lifecycle events]
    #[arg(long, env = "REPLUG_EXEC_TOPIC", value_name = "TOPIC", value_parser = topic)]
    exec_topic: Vec<String>,
    /// Give hooks the event as their second argument, rather than on stdin
    #[arg(long, env = "REPLUG_EXEC_EVENT_AS_ARG", num_args = 0..=1, require_equals = true, default_missing_value = "true",
          value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true, value_name = "BOOL")]
    exec_event_as_arg: Option<bool>,
    /// Give commands this argument before those of the call
    #[arg(long, env = "REPLUG_EXEC_ARG", value_name = "ARGUMENT", allow_hyphen_values = true)]
    exec_arg: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum ConventionName {
    /// go-pluggable's: EXE TOPIC for each event
    Hooks,
    /// libveinmind's: EXE info lists its commands
    Commands,
}

fn topic(text: &str) -> Result<String, crate::CallError> {
    crate::registry::Pattern::try_from(text.to_owned()).map(|pattern| pattern.text)
}

impl ExecOptions {
    pub fn is_empty(&self) -> bool {
        self.exec_dir.is_empty() && self.exec_program.is_empty()
    }

    pub fn resolve(&self) -> Result<Vec<Executables>> {
        let rules = |directory: &PathBuf| Executables {
            convention: match self.exec_convention {
                Some(ConventionName::Commands) => Convention::Commands,
                _ => Convention::Hooks,
            },
            glob: self.exec_glob.clone(),
            prefix: self.exec_prefix.clone(),
            topics: self.exec_topic.clone(),
            event_as_argument: self.exec_event_as_arg == Some(true),
            arguments: self.exec_arg.clone(),
            ..Executables::new(directory)
        };
        let from_path = |name: &String| {
            let has_it = |folder: &PathBuf| {
                folder
                    .join(name)
                    .metadata()
                    .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
            };
            let folder = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
                .find(has_it)
                .filter(|_| !name.contains('/'));
            let rules = rules(&folder.ok_or_else(|| {
                anyhow!("no program on the PATH is named {name:?}: install it, or use exec-dir")
            })?);
            let prefix = rules.prefix.clone().filter(|prefix| name.starts_with(prefix));
            Ok(Executables { glob: Some(name.clone()), prefix, is_from_path: true, ..rules })
        };
        self.exec_dir
            .iter()
            .map(rules)
            .map(Ok)
            .chain(self.exec_program.iter().map(from_path))
            .collect()
    }
}
