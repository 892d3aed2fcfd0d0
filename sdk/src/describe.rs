//! Tells the host what the plugin offers.
//!
//! Every user's first build compiles this, so it leaves out `Value` and the standard sorts, which
//! are slow to optimise.

use crate::abi::Status;
use crate::item::{
    self, Function, Item, Kind, Schedule, durable_states, functions, states, subscribers,
};
use crate::outcome::{Failure, encode};
use crate::output::Output;
use crate::panics::catch_panic;
use crate::schema::Schemas;
use serde::Serialize;

#[derive(Default, Serialize)]
struct Description {
    /// By name.
    commands: Vec<&'static Function>,
    states: Vec<&'static str>,
    /// Those of `states` that are durable.
    durable: Vec<&'static str>,
    /// It knows the requests for one state, and can take its state over on demand.
    streams_state: bool,
    is_exclusive: bool,
    has_init: bool,
    has_health: bool,
    /// The topics of each subscriber.
    subscriptions: Vec<Vec<&'static str>>,
    routes: Vec<&'static str>,
    has_router: bool,
    /// Its router's requests can be run as tasks.
    has_router_tasks: bool,
    /// Those can also take a body in parts, and upgrade their connections.
    streams_requests: bool,
    /// The commands that can be run as tasks.
    task_commands: Vec<&'static str>,
    /// The numbers of the subscribers that get events after their version has been replaced.
    all_versions: Vec<usize>,
    schedules: Vec<&'static Schedule>,
    /// By command.
    schemas: Vec<(&'static str, Schemas)>,
}

pub(crate) fn describe(output: &mut Output) -> Result<(), Failure> {
    for (kind, attribute) in [
        (Kind::Init, "init"),
        (Kind::Health, "health"),
        (Kind::Shutdown, "shutdown"),
    ] {
        let mut hooks = functions(kind);
        if let (Some(one), Some(other)) = (hooks.next(), hooks.next()) {
            let message = format!(
                "more than one function has #[{attribute}] ({} and {}): keep one, and call the others from it",
                path(one),
                path(other)
            );
            return Err(Failure::new(Status::ERROR, message));
        }
    }
    let mut all = Description {
        durable: durable_states().collect(),
        streams_state: true,
        is_exclusive: functions(Kind::ExclusiveInit).next().is_some(),
        has_init: functions(Kind::Init).next().is_some(),
        has_health: functions(Kind::Health).next().is_some(),
        ..Description::default()
    };
    for command in functions(Kind::Command) {
        let found = all
            .commands
            .binary_search_by_key(&command.name, |known| known.name);
        match found {
            Ok(at) => {
                let paths = [all.commands[at], command].map(path).join(" and ");
                return Err(duplicate_name(
                    "commands",
                    command.name,
                    &format!(" ({paths})"),
                ));
            }
            Err(at) => all.commands.insert(at, command),
        }
    }
    for (name, _) in states() {
        match all.states.binary_search(&name) {
            Ok(_) => return Err(duplicate_name("states", name, "")),
            Err(at) => all.states.insert(at, name),
        }
    }
    for command in crate::tasks::command::all() {
        all.task_commands.push(command.name);
    }
    for subscriber in subscribers() {
        if subscriber.kind == Kind::AllVersionsSubscriber {
            all.all_versions.push(all.subscriptions.len());
        }
        all.subscriptions.push(subscriber.name.split(' ').collect());
    }
    for item in item::all() {
        match item {
            Item::Route(route, _) => all.routes.push(route),
            Item::Router(_) if all.has_router => {
                let message =
                    "more than one function has #[router]: keep one, and merge the others into it";
                return Err(Failure::new(Status::ERROR, message));
            }
            Item::Router(router) => {
                (all.has_router, all.has_router_tasks) = (true, true);
                all.streams_requests = (router.has_server)();
                // Making the application is part of `#[init]`.
                all.has_init = true;
            }
            Item::Schedule(schedule) => all.schedules.push(schedule),
            Item::Schemas(command, schemas) => {
                // A schema only documents, so one that panics is left out.
                let _ = catch_panic(|| {
                    all.schemas.push((command, schemas()));
                    Ok(())
                });
            }
            Item::Nothing | Item::Function(_) | Item::AsyncCommand(_) | Item::State(..) => {}
        }
    }
    encode(all, output)
}

fn path(function: &Function) -> String {
    format!("{}::{}", function.module, function.name)
}

fn duplicate_name(what: &str, name: &str, places: &str) -> Failure {
    Failure::new(
        Status::ERROR,
        format!("two {what} are named `{name}`{places}: rename one"),
    )
}
