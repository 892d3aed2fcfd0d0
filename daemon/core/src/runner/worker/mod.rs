//! Runs a plugin in a worker: a process of its own, started from this same executable.
//!
//! `handle` is the daemon's end of one worker, and `serve` is what runs in it. They talk over the
//! sockets of `wire`, in the messages of `frame`. `batch` sends quick calls together, and
//! `task_socket` carries the messages of tasks.

mod batch;
mod frame;
mod handle;
mod memory_cap;
pub(crate) mod serve;
mod task_socket;
mod title;
mod wire;

use crate::model::error::LoadError;
use crate::runner::interface::{Instance, Launch, Runner};
use crate::runner::restart::WorkerSupervisor;
use handle::Worker;
use std::sync::atomic::Ordering;

/// Whether this program can be started again as a worker.
pub(crate) fn is_available() -> bool {
    serve::IS_AVAILABLE.load(Ordering::Relaxed)
}

pub(super) struct WorkerRunner;

impl Runner for WorkerRunner {
    fn load(&self, launch: Launch) -> Result<Box<dyn Instance>, LoadError> {
        if !is_available() {
            return Err(LoadError::permanent(
                "process isolation starts this program again as a worker: call \
                 replug::run_worker_if_asked() first in main",
            ));
        }
        let image = launch.library()?;
        let (host, hook_bounds) = (launch.host.clone(), launch.limits.hook_bounds());
        let spawn = Box::new(move || Worker::spawn(&launch, &image));
        Ok(Box::new(WorkerSupervisor::start(spawn, host, hook_bounds)?))
    }
}
