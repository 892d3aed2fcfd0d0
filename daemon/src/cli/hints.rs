//! What a newcomer might try once the daemon runs.

use super::dev::Subject;
use crate::config::address::Address;
use crate::config::options::{IsolationName, RunOptions};
use replug_core::{Command, Directory, Replug};
use serde_json::{Map, Value};

/// `run` looks for plugins in a folder, so it finds none in the folder that is the plugin.
pub fn warn_of_lone_plugins(options: &RunOptions) {
    for path in &options.dirs {
        if path.exists() && Directory::is_one_plugin(path) {
            let path = path.display();
            tracing::warn!(
                "{path} is one plugin or crate, and `run` serves the plugins in a folder: use \
                 `replug dev {path}`, or name the folder that holds it"
            );
        }
    }
}

pub(super) fn introduce_dev(subject: &Subject, options: &RunOptions, web: &Address) {
    if let Some(file) = subject.dotenv_file() {
        tracing::info!("the variables are from {}", file.display());
    }
    if options.isolation == Some(IsolationName::InProcess) {
        tracing::warn!("in-process, only builds get .env, and plugins run in replug's own folder");
    }
    tracing::info!("{}", subject.pages(web));
}

pub fn what_to_try(replug: &Replug, options: &RunOptions, address: &Address) -> String {
    let program = std::env::args_os().next().unwrap_or("replug".into());
    let program = program.display();
    let addr_flag = if *address == Address::default() {
        String::new()
    } else {
        format!(" --addr {address}")
    };
    let mut lines = vec![
        "in another terminal, try:".to_owned(),
        format!("{program} list{addr_flag}"),
    ];
    if let Some(call) = example_call(replug) {
        lines.push(format!("{program} call{addr_flag} {call}"));
    }
    if let Some(directory) = options.dirs.first() {
        let path = directory.join("hello");
        lines.push(format!("{program} new {path:?}    # then edit it and save"));
    }
    if let Some(prefix) = &options.consul {
        lines.push(format!("{program} push FILE --consul {prefix:?} --wait"));
    }
    if let Address::Tcp { .. } = address {
        lines.push(format!("or open {address}/ in a browser"));
    }
    lines.join("\n    ")
}

/// `PLUGIN COMMAND 'JSON'` for the first command whose arguments can be made up.
fn example_call(replug: &Replug) -> Option<String> {
    for plugin in replug.plugins() {
        for command in &plugin.info().commands {
            if let Some(arguments) = example_arguments(command) {
                return Some(format!("{} {} '{arguments}'", plugin.name(), command.name));
            }
        }
    }
    None
}

/// Arguments by name, if each is a text or a number.
fn example_arguments(command: &Command) -> Option<Value> {
    // A server does not say what it takes.
    if command.returns.is_empty() {
        return None;
    }
    let mut arguments = Map::new();
    for (argument, position) in command.arguments.iter().zip(1..) {
        let value = match argument.ty.as_str() {
            "String" | "&str" => Value::from("world"),
            "i32" | "i64" | "u32" | "u64" | "usize" | "f64" => Value::from(position),
            _ => return None,
        };
        arguments.insert(argument.name.clone(), value);
    }
    Some(arguments.into())
}
