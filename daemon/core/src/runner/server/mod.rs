//! Runs an executable once, as a server, and sends it each call.
//!
//! `process` starts it, `monitor` ends it, and `endpoint` connects to it and to nothing else. `rest`,
//! `goplugin_grpc` and `grpc_socket` each speak one convention. A lost server is replaced as a worker is.

mod checksum;
mod endpoint;
mod goplugin_grpc;
mod grpc;
mod grpc_socket;
mod http_client;
mod listeners;
mod monitor;
mod process;
mod protocol;
mod rest;
mod types;

use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::runner::executable::private_copy::PrivateCopy;
use crate::runner::interface::{Instance, Launch, Runner};
use crate::runner::restart::WorkerSupervisor;
use process::Server;
use replug_sdk::abi::{Op, Request};
use std::sync::Arc;
use tokio_util::sync::CancellationToken;
use types::Types;

/// With so many addresses, if another process takes them.
const MAX_TRIES: u32 = 3;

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
        let mut tries = 1..=MAX_TRIES;
        loop {
            let (program, rules, types) = (program.clone(), rules.clone(), types.clone());
            let superseded = program.launch().superseded.clone();
            let spawn = Box::new(move || Server::spawn(&program, &rules, &types));
            let server = WorkerSupervisor::start(spawn, host.clone(), start_bounds)?;
            // A start may take minutes, for which neither a newer version nor a stop should wait.
            let stopper = tokio::spawn(stop_if_superseded(server.clone(), superseded));
            let describe = Request::new(Op::DESCRIBE, "", b"");
            let started = server.request(&describe, start_bounds, &mut Vec::new());
            stopper.abort();
            let Err(CallError { code, message, .. }) = started else {
                return Ok(Box::new(server));
            };
            if code != ErrorCode::Overloaded {
                return Err(LoadError::permanent(message));
            }
            if tries.next() == Some(MAX_TRIES) {
                return Err(LoadError::permanent(format!(
                    "{message}, {MAX_TRIES} times in a row: if that is a process of its own, it must not call setsid"
                )));
            }
        }
    }
}

async fn stop_if_superseded(server: impl Instance, superseded: CancellationToken) {
    superseded.cancelled().await;
    drop(server.stop());
}
