//! Tells the host what the plugin offers.
//!
//! Every user's first build compiles this, so it leaves out `Value` and the standard sorts, which
//! take longer to optimise than the rest of the SDK.

use crate::abi::Status;
use crate::item::{Function, Kind, functions, states};
use crate::outcome::{Failure, ValueEncoder};
use crate::output::Output;
use serde::Serialize;

#[derive(Default, Serialize)]
struct Description {
    /// By name.
    commands: Vec<&'static Function>,
    states: Vec<&'static str>,
    /// The topics of each subscriber.
    subscriptions: Vec<Vec<&'static str>>,
}

pub(crate) fn describe(output: &mut Output) -> Result<(), Failure> {
    for (kind, attribute) in [(Kind::Init, "init"), (Kind::Shutdown, "shutdown")] {
        if functions(kind).count() > 1 {
            let message = format!(
                "more than one function has #[{attribute}]: keep one, and call the others from it"
            );
            return Err(Failure::new(Status::ERROR, message));
        }
    }
    let mut all = Description::default();
    for command in functions(Kind::Command) {
        let found = all.commands.binary_search_by_key(&command.name, |known| known.name);
        all.commands.insert(found.err().ok_or_else(|| twice("commands", command.name))?, command);
    }
    for (name, _) in states() {
        let found = all.states.binary_search(&name);
        all.states.insert(found.err().ok_or_else(|| twice("states", name))?, name);
    }
    for subscriber in functions(Kind::Subscriber) {
        all.subscriptions.push(subscriber.name.split(' ').collect());
    }
    ValueEncoder.encode(all, output)
}

fn twice(what: &str, name: &str) -> Failure {
    Failure::new(Status::ERROR, format!("two {what} are named `{name}`: rename one"))
}
