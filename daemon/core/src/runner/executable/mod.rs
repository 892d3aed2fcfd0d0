//! Runs an executable afresh for each request, by one of two conventions. To the registry it
//! answers as any plugin does.

mod commands;
pub(super) mod fields;
mod hooks;
mod host_services;
pub(super) mod private_copy;
mod run;

use crate::model::error::{CallError, LoadError};
use crate::model::executables::{Convention, Executables};
use crate::model::limits::Bounds;
use crate::runner::interface::{Instance, Launch, Runner, Sink};
use private_copy::PrivateCopy;
use replug_sdk::abi::{Op, Request, Status};
use std::sync::{Arc, OnceLock};

pub(super) struct ExecutableRunner;

impl Runner for ExecutableRunner {
    fn load(&self, launch: Launch) -> Result<Box<dyn Instance>, LoadError> {
        let rules = launch.executables()?;
        if rules.convention.is_server() {
            return Err(LoadError::permanent(
                "this replug cannot run servers: build it with the feature `servers`",
            ));
        }
        Ok(Box::new(Loaded {
            program: PrivateCopy::install(launch, &rules)?,
            rules,
            paths: OnceLock::new(),
        }))
    }
}

struct Loaded {
    program: PrivateCopy,
    rules: Arc<Executables>,
    /// Each command's path, from `info`.
    paths: OnceLock<commands::Paths>,
}

impl Instance for Loaded {
    fn request(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, CallError> {
        let (program, payload) = (&self.program, request.payload.get());
        let json = match (request.op, self.rules.convention) {
            (Op::INIT | Op::SHUTDOWN, _) => return Ok(Status::OK),
            (Op::DESCRIBE, Convention::Hooks) => hooks::describe(&self.rules).to_string(),
            (Op::EVENT, Convention::Hooks) => hooks::notify(program, &self.rules, payload, bounds)?,
            (Op::DESCRIBE, Convention::Commands) => {
                let (description, paths) = commands::describe(program, bounds)?;
                self.paths.get_or_init(|| paths);
                description.to_string()
            }
            (Op::CALL, Convention::Commands) => {
                let name = String::from_utf8_lossy(request.name.get());
                let Some(path) = self.paths.get().and_then(|paths| paths.get(&*name)) else {
                    return Ok(Status::UNKNOWN);
                };
                let host_context = self.rules.host_services.then_some(request.context);
                commands::call(
                    program,
                    path,
                    &self.rules.arguments,
                    host_context,
                    payload,
                    bounds,
                )?
            }
            _ => return Ok(Status::UNKNOWN),
        };
        answer.write(json.as_bytes());
        Ok(Status::OK)
    }
}
