//! What every runner offers, and what it gets from the daemon.

use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::executables::Executables;
use crate::model::limits::{Bounds, Limits};
use crate::model::run_config::RunConfig;
use crate::model::state::{SEAL_LENGTH, SEAL_PREFIX};
use crate::runner::native::image::Image;
use crate::runner::tasks::Channel;
use memmap2::{Mmap, MmapOptions};
use replug_sdk::abi::{Op, Request, Status};
use replug_watcher::{Name, Snapshot};
use std::any::Any;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

/// The stack of a thread that runs plugin code: that of a program's main thread.
pub(crate) const STACK: usize = 8 << 20;

/// The most calls in one batch.
pub(crate) const MAX_BATCH: usize = 16;
/// The longest that a call waits in a batch, behind one that turns out slow.
pub(crate) const MAX_WAIT_IN_BATCH: Duration = Duration::from_millis(2);

/// A way to run plugins.
pub(crate) trait Runner: Send + Sync {
    /// Makes an instance that has run no `#[init]` yet. This may block.
    fn load(&self, launch: Launch) -> Result<Box<dyn Instance>, LoadError>;
}

/// One loaded version of one plugin. Dropping it unloads it.
pub(crate) trait Instance: Send + Sync {
    /// Serves a request on this thread, and writes the reply to `answer`. The status is the
    /// plugin's own; an error means that it gave none.
    fn request(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, CallError>;

    /// As [`Self::request`], with the content of a file for the payload. The file is mapped and not
    /// read, so a large state does not count twice towards the plugin's memory.
    fn request_with_file(
        &self,
        request: &Request<'_>,
        payload: &File,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, CallError> {
        let mapped = map(payload)
            .map_err(|error| CallError::new(ErrorCode::Overloaded, error.to_string()))?;
        let request = Request {
            payload: mapped[..].into(),
            ..*request
        };
        self.request(&request, bounds, answer)
    }

    /// Takes note of a quick call that is about to be made, so that it may be sent together with
    /// others. This does not block. From now on the call may run, and the result takes the place of
    /// [`Self::request`] for it.
    fn queue(&self, _: &Request<'_>) -> Option<Queued> {
        None
    }

    /// The way to its tasks, if its description offers any. This does not block. It is `None` for
    /// the moment that a lost process takes to be replaced.
    fn link(&self) -> Result<Option<Link>, CallError> {
        Err(CallError::new(ErrorCode::Unavailable, "it runs no tasks"))
    }

    /// A task on this channel hangs, so any process that has it is to be replaced.
    fn report_hang(&self, _: &Arc<Channel>, _reason: String) {}

    /// It gets no more calls, so a process that is lost from now on is not replaced.
    fn retire(&self) {}

    /// Whether it can answer now. This does not block.
    fn condition(&self) -> Condition {
        Condition::Up
    }

    /// Ends any process that runs it. This does not block, and may be called again. The future,
    /// which need not be awaited, ends when the process has, and so has let go of its ports.
    fn stop(&self) -> Ending {
        Box::pin(async {})
    }

    /// After [`Self::stop`], loads the same code afresh. It has then run no `#[init]`. This may block.
    fn load_again(&self) -> Result<(), LoadError> {
        Ok(())
    }

    /// Its `native::library::Library`, if the code is mapped into this process.
    fn library(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        None
    }
}

/// From [`Instance::link`].
pub(crate) struct Link {
    pub channel: Arc<Channel>,
    /// While this lives, a process that has been replaced is not killed.
    pub in_use: Option<Arc<dyn Any + Send + Sync>>,
}

/// Whether a request is the plugin's own work, rather than a hook or the moving of state.
pub(super) fn is_call(op: Op) -> bool {
    matches!(op, Op::CALL | Op::EVENT | Op::WEB | Op::SCHEDULED)
}

/// Makes a request that has been queued.
pub(crate) type Queued =
    Box<dyn FnOnce(&Request<'_>, Bounds, &mut dyn Sink) -> Result<Status, CallError> + Send>;

/// Resolves when something has ended.
pub(crate) type Ending = Pin<Box<dyn Future<Output = ()> + Send>>;

pub(crate) enum Condition {
    Up,
    /// It is about to be back, and calls wait for that.
    Restarting,
    /// It is taking long to come back.
    Absent(String),
    CannotStart(String),
}

/// Where an answer goes, part by part.
pub(crate) trait Sink {
    fn write(&mut self, part: &[u8]);
    /// Takes back all that was written. The message of a failure may follow.
    fn reset(&mut self);
}

impl Sink for Vec<u8> {
    fn write(&mut self, part: &[u8]) {
        self.extend_from_slice(part);
    }

    fn reset(&mut self) {
        self.clear();
    }
}

/// What running code may ask of the daemon, and what its runner reports.
pub(crate) trait Host: Send + Sync {
    fn serve(&self, request: &Request<'_>, answer: &mut Vec<u8>) -> Status;
    /// A line that the plugin wrote to its stdout or stderr.
    fn printed(&self, line: &str);
    /// The commands of the plugin or service with this name, if one serves.
    fn commands_of(&self, service: &str) -> Option<Vec<String>>;
    fn lost_process(&self, loss: Loss, reason: &str);
    /// The checkpoints that a new process starts from, each with the name of its state.
    fn checkpoints(&self) -> io::Result<Vec<(String, File)>>;
    /// Whether two of its processes cannot run side by side.
    fn is_exclusive(&self) -> bool;
    /// Whether the plugin has been waiting for another one at any time since then.
    fn has_waited_for_others(&self, since: Instant) -> bool;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Loss {
    /// It died or hung while it served.
    Crash,
    /// It was to replace another, and could not start.
    FailedStart,
}

/// Maps a file of saved state, without a checkpoint's checksum.
pub(crate) fn map(file: &File) -> io::Result<Mmap> {
    let mut first_line = [0; SEAL_LENGTH];
    let is_sealed =
        file.read_exact_at(&mut first_line, 0).is_ok() && first_line.starts_with(SEAL_PREFIX);
    let offset = if is_sealed { SEAL_LENGTH as u64 } else { 0 };
    // SAFETY: such a file is replug's own, and is complete before it is mapped. A newer checkpoint
    // replaces it by a rename, so nothing changes or shortens it.
    unsafe { MmapOptions::new().offset(offset).map(file) }
}

/// All that a runner needs to load one version.
pub(crate) struct Launch {
    pub name: Name,
    pub snapshot: Snapshot,
    /// What was built from it, unless it runs as it is.
    pub image: Option<Arc<Image>>,
    /// Where a runner may keep files for as long as its instance lives.
    pub scratch: PathBuf,
    /// What a relative path of the host's is relative to.
    pub start_dir: PathBuf,
    pub host: Arc<dyn Host>,
    /// Where the messages of its tasks are passed on.
    pub traffic: Handle,
    pub limits: Limits,
    pub run_config: RunConfig,
    /// Is cancelled when the version is no longer wanted.
    #[cfg_attr(not(feature = "servers"), expect(dead_code))]
    pub superseded: CancellationToken,
}

impl Launch {
    /// Only the operator's own directories have such rules, so nothing else can be run.
    pub(super) fn executables(&self) -> Result<Arc<Executables>, LoadError> {
        let rules = self.run_config.executables.clone();
        rules.ok_or_else(|| LoadError::permanent("an executable runs only from --exec-dir"))
    }

    /// The library, for a runner that needs one.
    pub(super) fn library(&self) -> Result<Arc<Image>, LoadError> {
        self.image
            .clone()
            .ok_or_else(|| LoadError::permanent("it is no library"))
    }
}
