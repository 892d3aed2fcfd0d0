//! The ways to run a plugin's code, behind the one `interface`.
//!
//! `native` loads a library into this process. `worker` does the same in a process of its own, which
//! `restart` replaces when it is lost. `executable` runs a program for each request.

pub(crate) mod child;
pub(crate) mod executable;
pub(crate) mod interface;
pub(crate) mod memory;
pub(crate) mod native;
pub(crate) mod restart;
pub(crate) mod worker;

use crate::model::error::LoadError;
use crate::model::run_config::Isolation;
use interface::{Instance, Launch, Runner};
use replug_watcher::Kind;

/// Loads a version with the runner that suits it. This may block.
pub(crate) fn load(launch: Launch) -> Result<Box<dyn Instance>, LoadError> {
    let runner: &dyn Runner = match (launch.snapshot.kind(), launch.run_config.isolation) {
        (Kind::Executable, _) => &executable::ExecutableRunner,
        (_, Isolation::InProcess) => &native::InProcessRunner,
        (_, Isolation::Process) => &worker::WorkerRunner,
    };
    runner.load(launch)
}
