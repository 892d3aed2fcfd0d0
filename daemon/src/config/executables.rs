//! The options that say which executables are plugins.

use super::paths::StartDir;
use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use replug_core::{CallError, Convention, Executables};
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
    #[arg(
        long,
        env = "REPLUG_EXEC_CONVENTION",
        ignore_case = true,
        value_name = "CONVENTION"
    )]
    exec_convention: Option<ConventionName>,
    /// Take only the files whose name matches
    #[arg(long, env = "REPLUG_EXEC_GLOB", value_name = "GLOB")]
    exec_glob: Option<String>,
    /// Take only the files whose name starts with this, and name their plugins without it
    #[arg(long, env = "REPLUG_EXEC_PREFIX", value_name = "TEXT")]
    exec_prefix: Option<String>,
    /// Run hooks on this topic, in which * is any text [default: all but the lifecycle events]
    #[arg(long, env = "REPLUG_EXEC_TOPIC", value_name = "TOPIC", value_parser = parse_topic)]
    exec_topic: Vec<String>,
    /// Give hooks the event as their second argument, rather than on stdin
    #[arg(long, env = "REPLUG_EXEC_EVENT_AS_ARG", num_args = 0..=1, require_equals = true, default_missing_value = "true",
          value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true, value_name = "BOOL")]
    exec_event_as_arg: Option<bool>,
    /// Give commands this argument before those of the call
    #[arg(
        long,
        env = "REPLUG_EXEC_ARG",
        value_name = "ARGUMENT",
        allow_hyphen_values = true
    )]
    exec_arg: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum ConventionName {
    /// go-pluggable's: EXE TOPIC for each event
    Hooks,
    /// libveinmind's: EXE info lists its commands
    Commands,
}

fn parse_topic(text: &str) -> Result<String, CallError> {
    replug_core::tools::check_topic_pattern(text)?;
    Ok(text.to_owned())
}

impl ExecOptions {
    pub fn is_empty(&self) -> bool {
        self.exec_dir.is_empty() && self.exec_program.is_empty()
    }

    /// The paths become absolute, as an executable's neighbours are looked up at each load.
    pub fn resolve(&self, start_dir: &StartDir) -> Result<Vec<Executables>> {
        let mut all = Vec::new();
        for directory in &self.exec_dir {
            let mut executables = self.configure(Executables::new(start_dir.resolve(directory)));
            executables.glob = self.exec_glob.clone();
            executables.prefix = self.exec_prefix.clone();
            all.push(executables);
        }
        for name in &self.exec_program {
            let Some(path) = find_on_path(name, start_dir) else {
                bail!("no program on the PATH is named {name:?}: install it, or use exec-dir");
            };
            let mut program = self.configure(Executables::program(path));
            program.prefix = self
                .exec_prefix
                .clone()
                .filter(|prefix| name.starts_with(prefix));
            all.push(program);
        }
        Ok(all)
    }

    /// Sets what a directory and a single program have in common.
    fn configure(&self, mut executables: Executables) -> Executables {
        executables.convention = match self.exec_convention {
            Some(ConventionName::Commands) => Convention::Commands,
            Some(ConventionName::Hooks) | None => Convention::Hooks,
        };
        executables.topics = self.exec_topic.clone();
        executables.event_as_argument = self.exec_event_as_arg == Some(true);
        executables.arguments = self.exec_arg.clone();
        executables
    }
}

fn find_on_path(name: &str, start_dir: &StartDir) -> Option<PathBuf> {
    if name.contains('/') {
        return None;
    }
    let is_executable = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let folders = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&folders)
        .map(|folder| start_dir.resolve(folder.join(name)))
        .find(is_executable)
}
