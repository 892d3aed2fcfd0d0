//! Runs an executable once, as a server, and sends it each call.
//!
//! `process` starts it, `monitor` ends it, and `endpoint` connects to it and to nothing else. `rest`, `goplugin_grpc`
//! and `grpc_socket` each speak one convention. A lost server is replaced as a worker is.

mod checksum;
mod endpoint;
mod goplugin_grpc;
mod grpc;
mod grpc_socket;
mod listeners;
mod members;
mod monitor;
mod process;
mod protocol;
mod rest;
mod types;

use crate::model::error::LoadError;
use crate::runner::executable::private_copy::PrivateCopy;
use crate::runner::interface::{Instance, Launch, Runner};
use crate::runner::restart::WorkerSupervisor;
use process::Server;
use std::sync::Arc;
use types::Types;

pub(super) struct ServerRunner;

impl Runner for ServerRunner {
    fn load(&self, launch: Launch) -> Result<Box<dyn Instance>, LoadError> {
        let (rules, host) = (launch.executables()?, launch.host.clone());
        if let Some(listed) = &rules.listed {
            checksum::check(listed, &launch)?;
        }
        let start_bounds = launch.run_config.start_bounds(&launch.limits);
        let types = Arc::new(Types::of(&launch, &rules)?);
        let program = Arc::new(PrivateCopy::install(launch, &rules)?);
        let spawn = Box::new(move || Server::spawn(&program, &rules, &types));
        Ok(Box::new(WorkerSupervisor::start(
            spawn,
            host,
            start_bounds,
        )?))
    }
}
