//! Moves state out of one generation and into another, through files that have no names.
//!
//! The old version writes it as a stream, and the new one reads it from a mapping. So neither of them
//! holds a second copy, and nor does the daemon.

use crate::dispatch::generation::{self, Generation};
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::limits::Bounds;
use crate::model::time::FOREVER;
use crate::runner::interface::{Host, Sink};
use crate::storage::data_dir::SCRATCH;
use replug_sdk::abi::{Op, Request, Status};
use rustix::fs::{MemfdFlags, memfd_create};
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

const UNBOUNDED: Bounds = Bounds {
    timeout: FOREVER,
    max_size: usize::MAX,
};
/// As much of an answer is kept in memory, in case it is the message of a failure.
const MAX_MESSAGE: usize = 4096;

/// What becomes of a plugin's `#[state]` in a reload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StateTransfer {
    Carry,
    /// For going back to the previous version: its durable states as they were before the update.
    FromBeforeUpdate,
    Reset,
}

/// The default holds nothing.
#[derive(Default)]
pub(super) struct SavedState {
    names: Vec<String>,
    /// A file for each of the `names`, unless they are all in `whole`.
    files: Vec<File>,
    /// In the format of the first release, where that built one of the two versions.
    whole: Option<File>,
}

impl SavedState {
    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// One state's value, in the form of a checkpoint.
    pub fn file(&self, name: &str) -> Option<&File> {
        self.files
            .get(self.names.iter().position(|saved| saved == name)?)
    }

    /// Saves these states of `old`, in a form that `reader` can read.
    pub async fn save(
        old: &Arc<Generation>,
        names: Vec<String>,
        reader: &Generation,
    ) -> Result<Arc<Self>, LoadError> {
        if names.is_empty() {
            return Ok(Arc::default());
        }
        let is_streamed = old.description.streams_state && reader.description.streams_state;
        let save = move |old: &Generation| {
            let mut saved = Self {
                names,
                ..Self::default()
            };
            if is_streamed {
                for name in &saved.names {
                    saved.files.push(spool(old, Op::SAVE_ONE, name)?);
                }
            } else {
                saved.whole = Some(spool(old, Op::SAVE, "")?);
            }
            Ok(saved)
        };
        match old.run(save).await {
            Ok(saved) => Ok(Arc::new(saved)),
            // Its worker has crashed and is not back yet, so there is no state left to save.
            Err(error) if error.code == ErrorCode::Unavailable => Ok(Arc::default()),
            Err(error) => Err(old.explain("saving the old version's state", error)),
        }
    }

    /// Gives `new` its states: those that are saved here, and its other durable ones from their
    /// checkpoints. With a reset it gets none.
    pub async fn restore(
        self: &Arc<Self>,
        new: &Arc<Generation>,
        transfer: StateTransfer,
    ) -> Result<(), LoadError> {
        if new.description.states.is_empty() {
            return Ok(());
        }
        let saved = self.clone();
        let restore = move |new: &Generation| {
            if let (StateTransfer::FromBeforeUpdate, Some(checkpoints)) =
                (transfer, &new.slot().checkpoints)
            {
                for name in &new.description.durable {
                    if let Some(file) = checkpoints
                        .open_from_before_update(name)
                        .map_err(shortage)?
                    {
                        read_from(new, Op::RESTORE_ONE, name, &file)?;
                    }
                }
            } else if transfer == StateTransfer::Carry {
                let checkpoints = new.host.checkpoints().map_err(shortage)?;
                let others = checkpoints
                    .iter()
                    .filter(|(name, _)| !saved.names.contains(name));
                let carried = saved.names.iter().zip(&saved.files);
                for (name, file) in carried.chain(others.map(|(name, file)| (name, file))) {
                    if new.description.states.contains(name) {
                        read_from(new, Op::RESTORE_ONE, name, file)?;
                    }
                }
                if let Some(whole) = &saved.whole {
                    return read_from(new, Op::RESTORE, "", whole);
                }
            }
            super::hooks::ask(
                &*new.instance,
                &Request::new(Op::RESTORE, "", b""),
                UNBOUNDED,
            )
            .map(drop)
        };
        let restored = new.run(restore).await;
        restored.map_err(|error| new.explain("taking over the state", error))
    }
}

/// The disk comes first, as that cannot push the node out of memory. A full one must not stop a reload.
fn spool(old: &Generation, op: Op, name: &str) -> Result<File, CallError> {
    if let Some(data_dir) = &old.slot().environment.data_dir
        && std::fs::create_dir_all(data_dir.join(SCRATCH)).is_ok()
        && let Ok(file) = tempfile::tempfile_in(data_dir.join(SCRATCH))
        && write_to(old, op, name, &file)?.is_ok()
    {
        return Ok(file);
    }
    let file = memfd_create("replug-state", MemfdFlags::CLOEXEC)
        .map_err(|error| shortage(error.into()))?;
    let file = File::from(file);
    write_to(old, op, name, &file)?.map_err(shortage)?;
    Ok(file)
}

/// Has `generation` write state into `file`. The outer error is the plugin's, the inner the file's.
pub(super) fn write_to(
    generation: &Generation,
    op: Op,
    name: &str,
    file: &File,
) -> Result<io::Result<()>, CallError> {
    let mut sink = FileSink {
        file,
        written: Ok(()),
        start: Vec::new(),
    };
    match generation
        .instance
        .request(&Request::new(op, name, b""), UNBOUNDED, &mut sink)?
    {
        Status::OK => Ok(sink.written),
        status => Err(generation::failure(status, &sink.start)),
    }
}

fn read_from(generation: &Generation, op: Op, name: &str, file: &File) -> Result<(), CallError> {
    let (request, mut answer) = (Request::new(op, name, b""), Vec::new());
    match generation
        .instance
        .request_with_file(&request, file, UNBOUNDED, &mut answer)?
    {
        Status::OK => Ok(()),
        status => Err(generation::failure(status, &answer)),
    }
}

/// An error that lies outside the plugin, so that trying again may succeed.
pub(super) fn shortage(error: io::Error) -> CallError {
    CallError::new(ErrorCode::Overloaded, error.to_string())
}

struct FileSink<'a> {
    file: &'a File,
    written: io::Result<()>,
    start: Vec<u8>,
}

impl Sink for FileSink<'_> {
    fn write(&mut self, part: &[u8]) {
        self.start
            .extend(part.iter().take(MAX_MESSAGE - self.start.len()));
        if self.written.is_ok() {
            self.written = self.file.write_all(part);
        }
    }

    /// Only a failure follows, so the file is of no more use.
    fn reset(&mut self) {
        self.start.clear();
    }
}
