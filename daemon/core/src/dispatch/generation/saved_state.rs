//! Moves state out of one generation and into another, through files that have no names.
//!
//! The old version writes it as a stream, and the new one reads it from a mapping. So neither of them
//! holds a second copy, and nor does the daemon.

use super::{Generation, hooks};
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::limits::Bounds;
use crate::model::state::{self, StateTransfer};
use crate::model::time::FOREVER;
use crate::runner::interface::{self, Sink};
use crate::storage::data_dir::SCRATCH;
use replug_sdk::abi::{Op, Request};
use rustix::fs::{MemfdFlags, memfd_create};
use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

const UNBOUNDED: Bounds = Bounds {
    timeout: FOREVER,
    max_size: usize::MAX,
};
/// As much of an answer is kept in memory, in case it is the message of a failure.
const MAX_MESSAGE: usize = 4096;

/// The default holds nothing.
#[derive(Clone, Default)]
pub(crate) struct SavedState {
    /// By the state's name. Each is in the form of a checkpoint.
    values: BTreeMap<String, Arc<File>>,
    /// These states in one file, in the format of the first release, where that built either version.
    whole: Option<(Vec<String>, Arc<File>)>,
}

impl SavedState {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty() && self.whole.is_none()
    }

    pub fn value(&self, name: &str) -> Option<&Arc<File>> {
        self.values.get(name)
    }

    /// Saves these states of `old`, in a form that `reader` can read.
    pub async fn save(
        old: &Arc<Generation>,
        names: Vec<String>,
        reader: &Generation,
    ) -> Result<Self, LoadError> {
        if names.is_empty() {
            return Ok(Self::default());
        }
        let is_streamed = old.description.streams_state && reader.description.streams_state;
        let save = move |old: &Generation| {
            let mut saved = Self::default();
            if is_streamed {
                for name in names {
                    let value = spool(old, Op::SAVE_ONE, &name)?;
                    saved.values.insert(name, value.into());
                }
            } else {
                saved.whole = Some((names, spool(old, Op::SAVE, "")?.into()));
            }
            Ok(saved)
        };
        match hooks::run(old, save).await {
            // Its worker has crashed and is not back yet, so there is no state left to save.
            Err(error) if error.code == ErrorCode::Unavailable => Ok(Self::default()),
            saved => {
                saved.map_err(|error| hooks::explain(old, "saving the old version's state", error))
            }
        }
    }

    /// Gives `new` its states, from here and from the data directory. Returns what it was given.
    pub async fn restore(
        &self,
        new: &Arc<Generation>,
        transfer: StateTransfer,
    ) -> Result<Self, LoadError> {
        if new.description.states.is_empty() && transfer.copy().is_none() {
            return Ok(Self::default());
        }
        let mut given = if transfer.carries() {
            self.clone()
        } else {
            Self::default()
        };
        let restore = move |new: &Generation| {
            given
                .values
                .retain(|name, _| new.description.states.contains(name));
            given
                .add_stored(new, transfer)
                .map_err(|error| match error.kind() {
                    io::ErrorKind::InvalidData => {
                        CallError::new(ErrorCode::PluginError, error.to_string())
                    }
                    _ => shortage(error),
                })?;
            for (name, value) in &given.values {
                read_from(new, Op::RESTORE_ONE, name, Some(value))?;
            }
            read_from(
                new,
                Op::RESTORE,
                "",
                given.whole.as_ref().map(|(_, whole)| &**whole),
            )?;
            Ok(given)
        };
        let restored = hooks::run(new, restore).await;
        restored.map_err(|error| hooks::explain(new, "taking over the state", error))
    }

    fn add_stored(&mut self, new: &Generation, transfer: StateTransfer) -> io::Result<()> {
        let Some(checkpoints) = &new.resources().checkpoints else {
            return Ok(());
        };
        let mut has_found_copy = false;
        for name in &new.description.durable {
            let is_carried = self.values.contains_key(name)
                || self
                    .whole
                    .as_ref()
                    .is_some_and(|(all, _)| all.contains(name));
            let mut stored = checkpoints.open_instead(name, transfer)?;
            has_found_copy |= stored.is_some();
            if stored.is_none() && transfer.carries() && !is_carried {
                stored = checkpoints.open(name)?;
            }
            self.values
                .extend(stored.map(|file| (name.clone(), file.into())));
        }
        if let Some(number) = transfer.copy().filter(|_| !has_found_copy) {
            let message = format!("copy {number} holds none of this version's durable states");
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        Ok(())
    }

    /// What `new` has not kept of the durable states that it was given, by the state's name.
    ///
    /// A type may pass over a field, or settle for another value, and still say that all is well. So
    /// this has each state saved again, and compares the two.
    pub async fn dropped_by(&self, new: &Arc<Generation>) -> Dropped {
        let mut dropped = BTreeMap::new();
        let is_stored = |name: &String| {
            new.description.durable.contains(name)
                || new
                    .resources()
                    .checkpoints
                    .as_ref()
                    .is_some_and(|all| all.exists(name))
        };
        for (name, given) in self.values.iter().filter(|(name, _)| is_stored(name)) {
            let (own_name, given) = (name.clone(), given.clone());
            let compare = move |new: &Generation| {
                let kept = spool(new, Op::SAVE_ONE, &own_name)?;
                let [given, kept] =
                    [&*given, &kept].map(|file| interface::map(file).map_err(shortage));
                Ok(state::dropped(&given?, &kept?))
            };
            let what = match hooks::run(new, compare).await {
                Ok(lost) => lost.map(|lost| format!("did not keep {lost} of {name}")),
                Err(error) => {
                    hooks::warn(
                        new,
                        &hooks::explain(new, &format!("checking what it keeps of {name}"), error),
                    );
                    Some(format!("could not be checked for keeping all of {name}"))
                }
            };
            dropped.extend(what.map(|what| (name.clone(), what)));
        }
        Dropped(dropped)
    }
}

/// For each state of which a version has not kept all: what to say of that version.
#[derive(Default)]
pub(crate) struct Dropped(BTreeMap<String, String>);

impl Dropped {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn states(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }
}

impl fmt::Display for Dropped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.values().cloned()).join(", and "))
    }
}

/// The disk comes first, as that cannot push the node out of memory. A full one must not stop a reload.
fn spool(old: &Generation, op: Op, name: &str) -> Result<File, CallError> {
    if let Some(data_dir) = &old.resources().environment.data_dir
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
    let status = generation
        .instance
        .request(&Request::new(op, name, b""), UNBOUNDED, &mut sink)?;
    CallError::unless_ok(status, &sink.start).map(|()| sink.written)
}

fn read_from(
    generation: &Generation,
    op: Op,
    name: &str,
    file: Option<&File>,
) -> Result<(), CallError> {
    let (instance, request, mut answer) = (
        &generation.instance,
        Request::new(op, name, b""),
        Vec::new(),
    );
    let status = match file {
        Some(file) => instance.request_with_file(&request, file, UNBOUNDED, &mut answer)?,
        None => instance.request(&request, UNBOUNDED, &mut answer)?,
    };
    CallError::unless_ok(status, &answer)
}

/// An error that lies outside the plugin, so that trying again may succeed.
pub(crate) fn shortage(error: io::Error) -> CallError {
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
