//! The one interface to running plugin code, however it runs.

mod child;
mod debug;
mod executable;
mod frame;
mod image;
mod in_process;
mod library;
mod process;
mod reclaim;
mod static_tls;
mod wire;
mod worker;
mod worker_handle;

use image::Image;
pub use library::Symbol;
pub(crate) use library::{Library, lingering};
pub(crate) use wire::STACK;
pub use worker::run_worker_if_asked;

use crate::policy::Placement;
use crate::reconciler::Failure;
use crate::{CallError, Isolation, Kind, Limits, Name, Snapshot};
use replug_sdk::abi::{Request, Status};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// A way to run plugins.
pub(crate) trait Runner: Send + Sync {
    /// Makes an instance that has run no `#[init]` yet. This may block.
    fn load(&self, launch: Launch) -> Result<Box<dyn Instance>, Failure>;
}

/// One loaded version of one plugin. Dropping it unloads it.
pub(crate) trait Instance: Send + Sync {
    /// Serves a request on this thread, and appends the reply to `answer`. The status is the
    /// plugin's own; an error means that it gave none.
    fn request(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut Vec<u8>,
    ) -> Result<Status, CallError>;

    /// The code, if it is mapped into this process.
    fn library(&self) -> Option<Arc<Library>> {
        None
    }
}

/// What running code may ask of the daemon, and what its runner reports.
pub(crate) trait Host: Send + Sync {
    fn serve(&self, request: &Request<'_>, answer: &mut Vec<u8>) -> Status;
    /// A line that the plugin wrote to its stdout or stderr.
    fn printed(&self, line: &str);
    fn crashed(&self, reason: &str);
}

/// All that a runner needs to load one version.
pub(crate) struct Launch {
    pub name: Name,
    pub snapshot: Snapshot,
    /// What was built from it, unless it runs as it is.
    pub library: Vec<u8>,
    /// Where a runner may keep files for as long as its instance lives.
    pub scratch: PathBuf,
    pub host: Arc<dyn Host>,
    pub limits: Limits,
    pub placement: Placement,
}

/// The most that a request may take. A runner enforces these where it can stop the plugin.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub time: Duration,
    pub size: usize,
}

impl Launch {
    pub fn runner(&self) -> &'static dyn Runner {
        match (self.snapshot.kind(), self.placement.isolation) {
            (Kind::Executable, _) => &executable::Executable,
            (_, Isolation::InProcess) => &in_process::InProcess,
            (_, Isolation::Process) => &process::Process,
        }
    }

    /// Moves the library out of this process's heap.
    fn take_image(&mut self) -> Result<Image, Failure> {
        let image = Image::new(&self.name, &std::mem::take(&mut self.library));
        image
            .map_err(|error| Failure::passing(format!("cannot copy the code into memory: {error}")))
    }
}
