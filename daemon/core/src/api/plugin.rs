//! The handle through which a host calls one plugin.

use crate::control::status::PluginRecord;
use crate::dispatch::commands;
use crate::dispatch::slot::Slot;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use crate::model::health::PluginHealth;
use crate::model::info::PluginInfo;
use crate::model::json;
use crate::model::schedule::Schedule;
use crate::model::state::StateCopy;
use crate::runner::native::library::{Library, Symbol};
use crate::storage::settings;
use crate::telemetry::calls::PluginCounters;
use crate::telemetry::log::LogLine;
use crate::telemetry::series::CommandMetrics;
use replug_watcher::{Digest, Snapshot};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// A plugin. Its info and its sources are as of the moment at which the handle was made; all else
/// concerns the version that serves now. Cheap to clone.
#[derive(Clone)]
pub struct Plugin {
    pub(super) record: Arc<PluginRecord>,
    timeout: Option<Duration>,
}

impl Plugin {
    pub(super) fn new(record: Arc<PluginRecord>) -> Self {
        Self {
            record,
            timeout: None,
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.record.info.name
    }

    /// Its name in its source, which differs where a manifest gives it another.
    pub fn name_in_source(&self) -> Option<&str> {
        self.record.name_in_source.as_deref()
    }

    /// Its status, commands and metadata.
    pub fn info(&self) -> &PluginInfo {
        &self.record.info
    }

    /// The files of the serving version.
    pub fn source(&self) -> Option<&Snapshot> {
        self.record.serving_source.as_ref()
    }

    /// The files of the newest version, if that has failed.
    pub fn failed_source(&self) -> Option<&Snapshot> {
        self.record.failed_source.as_ref()
    }

    /// The digest of its whole source, where a pin or a signature lets only part of that be built.
    pub fn stands_for(&self) -> Option<Digest> {
        self.record.stands_for
    }

    /// Whether the serving version can answer. `None` if none serves.
    pub fn health(&self) -> Option<PluginHealth> {
        self.record
            .slot
            .serving()
            .ok()
            .map(|serving| serving.vitals().health())
    }

    /// Its calls, errors and crashes: in all, and for each command of the serving version.
    pub fn counters(&self) -> PluginCounters {
        self.record.slot.counters()
    }

    /// Durations and errors since the start, for each command, route and schedule that has had a
    /// call. The names in parentheses stand for events, and for calls that reached no command.
    pub fn metrics(&self) -> BTreeMap<String, CommandMetrics> {
        self.record.slot.resources().recorder.series.read()
    }

    /// The serving version's scheduled functions, with their last and next runs.
    pub fn schedules(&self) -> Vec<Schedule> {
        self.record.slot.schedules()
    }

    /// The copies of its durable state that have been set aside, oldest first. This reads the disk.
    pub fn state_copies(&self) -> Result<Vec<StateCopy>, CallError> {
        let Some(checkpoints) = &self.record.slot.resources().checkpoints else {
            return Ok(Vec::new());
        };
        checkpoints.copies().map_err(|error| {
            let message = format!("cannot list the copies of {}'s state: {error}", self.name());
            CallError::new(ErrorCode::Unavailable, message)
        })
    }

    /// The last 200 lines that it logged, oldest first.
    pub fn log(&self) -> Vec<LogLine> {
        self.record.slot.resources().log.recent()
    }

    /// A handle whose calls give up after `timeout`, queueing included, in either isolation. The
    /// plugin's code runs on, and its own call timeout still applies.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            record: self.record.clone(),
            timeout: Some(timeout),
        }
    }

    /// Calls a command and blocks until it answers. Pass a tuple for arguments by position, a
    /// struct or map for arguments by name, or `()` for none.
    pub fn call<R: DeserializeOwned>(
        &self,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<R, CallError> {
        if self.timeout.is_some() {
            // Only a call on another thread can be given up on.
            return pollster::block_on(self.call_async(command, arguments));
        }
        call_blocking(&self.record.slot, Context::root(), command, arguments)
    }

    /// As [`call`](Self::call), on another thread and with a timeout in either isolation.
    /// It works under any executor.
    pub async fn call_async<R: DeserializeOwned>(
        &self,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<R, CallError> {
        let (slot, arguments) = (&self.record.slot, json::encode(arguments)?);
        let context = match self.timeout {
            Some(timeout) => Context::in_scope().limited_to(timeout),
            None => Context::in_scope(),
        };
        match (
            commands::call_async(slot, context, command, arguments).await,
            self.timeout,
        ) {
            (Ok(answer), _) => json::decode(answer.as_ref()),
            (Err(error), Some(timeout))
                if error.code == ErrorCode::Timeout
                    && context.time_left() == Some(Duration::ZERO) =>
            {
                Err(CallError::new(
                    error.code,
                    format!("no answer within {timeout:?}"),
                ))
            }
            (Err(error), _) => Err(error),
        }
    }

    /// The serving version's settings. A secret shows only as `{"set":true}` or `{"set":false}`.
    pub fn settings(&self) -> Result<Value, CallError> {
        let slot = &self.record.slot;
        Ok(slot
            .resources()
            .settings
            .visible(&slot.serving()?.metadata().settings)?)
    }

    /// Checks and stores some settings, all or none, and the next call sees them. Those that are
    /// left out stay as they are, and a null unsets one. [`CallError::fields`] has each mistake.
    pub fn set_settings(&self, changes: Value) -> Result<(), CallError> {
        let slot = &self.record.slot;
        Ok(slot
            .resources()
            .settings
            .change(&slot.serving()?.metadata().settings, changes)?)
    }

    /// As [`set_settings`](Self::set_settings), and refuses a number that would be rounded.
    pub fn set_settings_json(&self, changes: &RawValue) -> Result<(), CallError> {
        self.set_settings(settings::parse(
            &self.record.slot.serving()?.metadata().settings,
            changes,
        )?)
    }

    /// Looks up a function or static that the serving version exports with `#[unsafe(no_mangle)]`.
    /// Only in-process plugins have symbols.
    ///
    /// # Safety
    /// `T` must be the function's pointer type, such as `extern "C" fn(i64) -> i64`, or a raw
    /// pointer to the static's type. No copy of it may be used after the [`Symbol`] is dropped.
    pub unsafe fn symbol<T>(&self, name: &str) -> Result<Symbol<T>, CallError> {
        let missing = |why| {
            let message = format!("{} has no symbol {name:?}: {why}", self.name());
            CallError::new(ErrorCode::UnknownCommand, message)
        };
        let library = self.record.slot.serving()?.instance().library();
        let library = library.and_then(|library| library.downcast::<Library>().ok());
        let library = library.ok_or_else(|| missing("it does not run in-process"))?;
        // SAFETY: the caller vouches for `T`.
        unsafe { library.symbol(name) }
            .ok_or_else(|| missing("export it with #[unsafe(no_mangle)]"))
    }
}

impl std::fmt::Debug for Plugin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let PluginInfo {
            name,
            generation,
            status,
            ..
        } = self.info();
        write!(f, "{name} (generation {generation}, {status})")
    }
}

/// A typed call on this thread. It reuses the thread's buffers, as allocating them would take as
/// long as a quick call does.
#[inline]
pub(super) fn call_blocking<R: DeserializeOwned>(
    slot: &Slot,
    context: Context,
    command: &str,
    arguments: impl Serialize,
) -> Result<R, CallError> {
    /// Buffers that a large call has grown past this are not kept.
    const MAX_KEPT: usize = 4096;
    thread_local! {
        static BUFFERS: Cell<(Vec<u8>, Vec<u8>)> = const { Cell::new((Vec::new(), Vec::new())) };
    }
    let (mut request, mut answer) = BUFFERS.try_with(Cell::take).unwrap_or_default();
    json::encode_into(&mut request, arguments)?;
    commands::call(slot, context, command, &request, &mut answer)?;
    let result = json::decode(&answer);
    if request.capacity() + answer.capacity() <= MAX_KEPT {
        request.clear();
        answer.clear();
        let _ = BUFFERS.try_with(|buffers| buffers.set((request, answer)));
    }
    result
}
