//! What a plugin's code says that it offers.

use crate::bus::topic::Pattern;
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::info::{Command, Metadata};
use crate::model::limits::Bounds;
use crate::model::schedule::Declared;
use crate::runner::interface::Instance;
use replug_sdk::abi::{Op, Request};
use serde::Deserialize;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Description {
    pub commands: Vec<Command>,
    /// From code that has no manifest to declare it in.
    pub metadata: Option<Metadata>,
    pub states: Vec<String>,
    /// Those of `states` that are durable.
    pub durable: Vec<String>,
    /// False for code that the first release built, which saves and restores all its states at once.
    pub streams_state: bool,
    pub is_exclusive: bool,
    pub has_init: bool,
    pub has_health: bool,
    /// Its hooks are not its author's, so messages call them otherwise.
    pub is_server: bool,
    /// The topics of each of its handlers.
    pub subscriptions: Vec<Vec<Pattern>>,
    /// Such as `POST /hooks/{id}`.
    pub routes: Vec<String>,
    pub has_router: bool,
    /// False for a router that an earlier release built, which answers each request on a thread.
    pub has_router_tasks: bool,
    /// Whether its router can take a body in parts, and upgrade a connection.
    pub streams_requests: bool,
    /// The commands that can run as tasks.
    pub task_commands: Vec<String>,
    /// The numbers of the handlers that still get events once it has been replaced.
    pub all_versions: Vec<usize>,
    pub schedules: Vec<Declared>,
    /// For each command, as JSON, those of its arguments and then that of its result.
    schemas: Vec<(String, Vec<Option<String>>)>,
}

impl Description {
    /// Asks the code.
    pub(super) fn of(instance: &dyn Instance, bounds: Bounds) -> Result<Self, LoadError> {
        let (request, mut json) = (Request::new(Op::DESCRIBE, "", b""), Vec::new());
        let status = instance.request(&request, bounds, &mut json);
        status
            .and_then(|status| CallError::unless_ok(status, &json))
            .map_err(|error| match error.code {
                ErrorCode::Overloaded => LoadError::transient(error.message),
                _ => LoadError::permanent(error.message),
            })?;
        let mut description: Self = serde_json::from_slice(&json).map_err(|error| {
            LoadError::permanent(format!("cannot read what it offers: {error}"))
        })?;
        description.attach_schemas();
        Ok(description)
    }

    /// Moves the schemas into the commands that they belong to.
    fn attach_schemas(&mut self) {
        for (name, schemas) in std::mem::take(&mut self.schemas) {
            let mut schemas = schemas
                .into_iter()
                .map(|json| serde_json::from_str(&json?).ok());
            if let Some(command) = self
                .commands
                .iter_mut()
                .find(|command| command.name == name)
            {
                for argument in &mut command.arguments {
                    argument.schema = schemas.next().flatten();
                }
                command.result_schema = schemas.next().flatten();
            }
        }
    }
}
