//! The ways to run a plugin's code, behind the one `interface`.
//!
//! `native` loads a library into this process. `worker` does the same in a process of its own, which
//! `restart` replaces when it is lost. `executable` runs a program for each request, and `server` runs
//! one that stays. `tasks` has the requests that run on a library's own async runtime.

pub(crate) mod c_output;
pub(crate) mod child;
pub(crate) mod executable;
pub(crate) mod interface;
pub(crate) mod memory;
pub(crate) mod native;
pub(crate) mod restart;
#[cfg(feature = "servers")]
mod server;
mod session;
pub(crate) mod tasks;
pub(crate) mod worker;

use crate::model::error::LoadError;
use crate::model::run_config::Isolation;
use interface::{Instance, Launch, Runner};
use replug_watcher::Kind;

/// Loads a version with the runner that suits it. This may block.
pub(crate) fn load(launch: Launch) -> Result<Box<dyn Instance>, LoadError> {
    let runner: &dyn Runner = match (launch.snapshot.kind(), launch.run_config.isolation) {
        #[cfg(feature = "servers")]
        (Kind::Executable, _) if launch.executables()?.convention.is_server() => {
            &server::ServerRunner
        }
        (Kind::Executable, _) => &executable::ExecutableRunner,
        (_, Isolation::InProcess) => &native::InProcessRunner,
        (_, Isolation::Process) => &worker::WorkerRunner,
    };
    runner.load(launch)
}
