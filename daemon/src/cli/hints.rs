//! What a newcomer might try once the daemon runs.

use crate::config::address::Address;
use crate::config::options::RunOptions;
use replug_core::{Command, Replug};

pub fn what_to_try(replug: &Replug, options: &RunOptions, address: &Address) -> String {
    let program = std::env::args().next().unwrap_or_else(|| "replug".into());
    let at = match *address == Address::default() {
        true => String::new(),
        false => format!(" --addr {address}"),
    };
    let mut lines = vec![
        "in another terminal, try:".to_owned(),
        format!("{program} list{at}"),
    ];
    lines.extend(replug.plugins().iter().find_map(|plugin| {
        let mut commands = plugin.info().commands.iter();
        let call =
            commands.find_map(|c| Some(format!("{} '{}'", c.name, example_arguments(c)?)))?;
        Some(format!("{program} call{at} {} {call}", plugin.name()))
    }));
    let directory = options
        .dirs
        .first()
        .map(|directory| directory.join("hello"));
    lines
        .extend(directory.map(|path| format!("{program} new {path:?}    # then edit it and save")));
    lines.extend(
        options
            .consul
            .as_ref()
            .map(|prefix| format!("{program} push FILE --consul {prefix:?} --wait")),
    );
    lines.extend(
        matches!(address, Address::Tcp { .. }).then(|| format!("or open {address}/ in a browser")),
    );
    lines.join("\n    ")
}

fn example_arguments(command: &Command) -> Option<serde_json::Value> {
    let arguments = command
        .arguments
        .iter()
        .zip(1..)
        .map(|(argument, position)| {
            let value = match argument.ty.as_str() {
                "String" | "&str" => "world".into(),
                "i32" | "i64" | "u32" | "u64" | "usize" | "f64" => {
                    serde_json::Value::from(position)
                }
                _ => return None,
            };
            Some((argument.name.clone(), value))
        });
    arguments.collect()
}
