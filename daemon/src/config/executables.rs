//! The options that say which executables are plugins.

use super::paths::StartDir;
use super::units::TimeOrZero;
use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use replug_core::{CallError, Convention, Executables};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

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
    /// Give commands this argument before those of the call, or servers before their address
    #[arg(
        long,
        env = "REPLUG_EXEC_ARG",
        value_name = "ARGUMENT",
        allow_hyphen_values = true
    )]
    exec_arg: Vec<String>,
    /// Offer commands libveinmind's host services: logging, and calls to plugins
    #[arg(long, env = "REPLUG_EXEC_HOST_SERVICES", num_args = 0..=1, require_equals = true, default_missing_value = "true",
          value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true, value_name = "BOOL")]
    exec_host_services: Option<bool>,
    /// Give a server this long to start, besides --hook-timeout
    #[arg(long, env = "REPLUG_EXEC_START_TIME", value_name = "TIME")]
    exec_start_time: Option<TimeOrZero>,
    /// Give each at most this many calls at once: 1 for a server with one thread
    #[arg(long, env = "REPLUG_EXEC_MAX_CALLS", value_name = "COUNT")]
    exec_max_calls: Option<std::num::NonZeroUsize>,
    /// For grpc-socket: the protobuf descriptor set of servers that have none beside them
    #[arg(long, env = "REPLUG_EXEC_DESCRIPTOR_SET", value_name = "FILE")]
    exec_descriptor_set: Option<PathBuf>,
    /// For grpc-socket: the message that a command takes, such as greet=acme.Hello
    #[arg(long, env = "REPLUG_EXEC_TYPE", value_name = "COMMAND=MESSAGE", value_parser = parse_type)]
    exec_type: Vec<String>,
    /// Also serve the servers that this config of quadroops/goplugin lists
    #[arg(long, env = "REPLUG_EXEC_GOPLUGIN", value_name = "FILE")]
    exec_goplugin: Option<PathBuf>,
    /// Of those, only the plugins of this host
    #[arg(long, env = "REPLUG_EXEC_GOPLUGIN_HOST", value_name = "NAME")]
    exec_goplugin_host: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum ConventionName {
    /// go-pluggable's: EXE TOPIC for each event
    Hooks,
    /// libveinmind's: EXE info lists its commands
    Commands,
    /// davidsbond/plugin's: EXE ID serves gRPC on a Unix socket
    GrpcSocket,
    /// quadroops/goplugin's: EXE -port N serves HTTP
    GopluginRest,
    /// quadroops/goplugin's: EXE -port N serves gRPC
    GopluginGrpc,
}

fn parse_type(text: &str) -> Result<String, &'static str> {
    match text.split_once('=') {
        Some(_) => Ok(text.to_owned()),
        None => Err("write a command and its message, as in greet=acme.Hello"),
    }
}

fn parse_topic(text: &str) -> Result<String, CallError> {
    replug_core::tools::check_topic_pattern(text)?;
    Ok(text.to_owned())
}

impl ExecOptions {
    pub fn is_empty(&self) -> bool {
        self.exec_dir.is_empty() && self.exec_program.is_empty() && self.exec_goplugin.is_none()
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
        match (&self.exec_goplugin, self.exec_goplugin_host.as_deref()) {
            (Some(config), host) => {
                for mut server in Executables::from_goplugin(start_dir.resolve(config), host)? {
                    server.start_time = server.start_time.max(self.start_time());
                    server.max_calls = self.exec_max_calls;
                    all.push(server);
                }
            }
            (None, Some(_)) => {
                bail!("goplugin-host needs the config that has that host: give goplugin too")
            }
            (None, None) => {}
        }
        Ok(all)
    }

    fn start_time(&self) -> Duration {
        self.exec_start_time.map_or(Duration::ZERO, Into::into)
    }

    /// Sets what a directory and a single program have in common.
    fn configure(&self, mut executables: Executables) -> Executables {
        executables.convention = match self.exec_convention {
            Some(ConventionName::Commands) => Convention::Commands,
            Some(ConventionName::GrpcSocket) => Convention::GrpcSocket,
            Some(ConventionName::GopluginRest) => Convention::GopluginRest,
            Some(ConventionName::GopluginGrpc) => Convention::GopluginGrpc,
            Some(ConventionName::Hooks) | None => Convention::Hooks,
        };
        executables.topics = self.exec_topic.clone();
        executables.event_as_argument = self.exec_event_as_arg == Some(true);
        executables.arguments = self.exec_arg.clone();
        executables.host_services = self.exec_host_services == Some(true);
        executables.start_time = self.start_time();
        executables.max_calls = self.exec_max_calls;
        executables.descriptor_set = self.exec_descriptor_set.clone();
        for (command, message) in self
            .exec_type
            .iter()
            .filter_map(|pair| pair.split_once('='))
        {
            executables
                .message_types
                .insert(command.trim().into(), message.into());
        }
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
