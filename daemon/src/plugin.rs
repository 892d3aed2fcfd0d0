//! The handle through which a host calls one plugin.

use crate::registry::{Context, Slot};
use crate::settings::{self, Rejection};
use crate::{CallError, ErrorCode, PluginInfo, Snapshot, Symbol};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use std::cell::Cell;
use std::sync::Arc;

/// A plugin. [`info`](Self::info) and [`source`](Self::source) are as of the moment at which the
/// handle was made; calls always reach the version that serves now. Cheap to clone.
#[derive(Clone)]
pub struct Plugin {
    pub(crate) info: Arc<PluginInfo>,
    pub(crate) source: Option<Snapshot>,
    /// The newest source, where that has failed.
    pub(crate) failed: Option<Snapshot>,
    /// The digest of the source that it serves only part of, as a pin or a signature covers no more.
    pub(crate) stands_for: Option<crate::Digest>,
    /// Its name in its source.
    pub(crate) place: Option<Arc<str>>,
    pub(crate) slot: Arc<Slot>,
}

impl Plugin {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.info.name
    }

    /// Its status, commands and metadata.
    pub fn info(&self) -> &PluginInfo {
        &self.info
    }

    /// The files of the serving version.
    pub fn source(&self) -> Option<&Snapshot> {
        self.source.as_ref()
    }

    /// Calls a command and blocks until it answers. Pass a tuple for arguments by position, a
    /// struct or map for arguments by name, or `()` for none.
    pub fn call<R: DeserializeOwned>(
        &self,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<R, CallError> {
        call(&self.slot, command, arguments)
    }

    /// As [`call`](Self::call), on another thread and with a timeout in either isolation.
    /// It works under any executor.
    pub async fn call_async<R: DeserializeOwned>(
        &self,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<R, CallError> {
        call_async(&self.slot, command, arguments).await
    }

    /// The serving version's settings. A secret shows only as `{"set":true}` or `{"set":false}`.
    pub fn settings(&self) -> Result<Value, CallError> {
        let visible = self.slot.settings.visible(&self.slot.serving()?.metadata.settings);
        visible.map_err(|reason| Rejection::Unstored(reason).into())
    }

    /// Checks and stores some settings, all or none, and the next call sees them. Those that are
    /// left out stay as they are, and a null unsets one.
    pub fn set_settings(&self, changes: Value) -> Result<(), CallError> {
        Ok(self.slot.settings.change(&self.slot.serving()?.metadata.settings, changes)?)
    }

    /// As [`set_settings`](Self::set_settings), from JSON whose numbers have not been rounded yet.
    pub(crate) fn change_settings<E>(&self, json: &RawValue) -> Result<(), E>
    where
        E: From<CallError> + From<Rejection>,
    {
        let serving = self.slot.serving()?;
        let schema = &serving.metadata.settings;
        Ok(self.slot.settings.change(schema, settings::parse(schema, json)?)?)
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
        let library = self.slot.serving()?.instance.library();
        let library = library.ok_or_else(|| missing("it does not run in-process"))?;
        // SAFETY: the caller vouches for `T`.
        unsafe { library.symbol(name) }
            .ok_or_else(|| missing("export it with #[unsafe(no_mangle)]"))
    }
}

impl std::fmt::Debug for Plugin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let PluginInfo { name, generation, status, .. } = &*self.info;
        write!(f, "{name} (generation {generation}, {status})")
    }
}

#[inline]
pub(crate) fn call<R: DeserializeOwned>(
    slot: &Slot,
    command: &str,
    arguments: impl Serialize,
) -> Result<R, CallError> {
    /// A thread keeps its buffers between calls, unless a large one has grown them past this.
    const KEPT: usize = 4096;
    thread_local! {
        static BUFFERS: Cell<(Vec<u8>, Vec<u8>)> = const { Cell::new((Vec::new(), Vec::new())) };
    }
    let (mut json, mut answer) = BUFFERS.try_with(Cell::take).unwrap_or_default();
    serde_json::to_writer(&mut json, &arguments).map_err(unencodable)?;
    slot.call(Context::root(), command, &json, &mut answer)?;
    let result = decode(&answer);
    if json.capacity() + answer.capacity() <= KEPT {
        json.clear();
        answer.clear();
        let _ = BUFFERS.try_with(|buffers| buffers.set((json, answer)));
    }
    result
}

pub(crate) async fn call_async<R: DeserializeOwned>(
    slot: &Arc<Slot>,
    command: &str,
    arguments: impl Serialize,
) -> Result<R, CallError> {
    decode(&slot.call_async(command, encode(arguments)?).await?)
}

pub(crate) fn encode(arguments: impl Serialize) -> Result<Vec<u8>, CallError> {
    serde_json::to_vec(&arguments).map_err(unencodable)
}

pub(crate) fn decode<R: DeserializeOwned>(json: &[u8]) -> Result<R, CallError> {
    serde_json::from_slice(json).map_err(|error| {
        let message = format!("the result is no {}: {error}", std::any::type_name::<R>());
        CallError::new(ErrorCode::BadResult, message)
    })
}

#[cold]
fn unencodable(error: serde_json::Error) -> CallError {
    let message = format!("the arguments cannot be written as JSON: {error}");
    CallError::new(ErrorCode::BadArguments, message)
}
