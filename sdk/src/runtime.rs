//! Holds the async runtime of a plugin that has one, without the SDK depending on it.

use std::any::Any;
use std::sync::{Arc, Mutex, PoisonError};

static RUNTIME: Mutex<Option<Arc<dyn Any + Send + Sync>>> = Mutex::new(None);

/// The plugin's one runtime, which `start` makes on first use.
pub fn runtime<R: Any + Send + Sync>(start: fn() -> std::io::Result<R>) -> Arc<R> {
    let mut held = RUNTIME.lock().unwrap_or_else(PoisonError::into_inner);
    let runtime =
        held.get_or_insert_with(|| Arc::new(start().expect("cannot start the async runtime")));
    runtime
        .clone()
        .downcast()
        .expect("a plugin has one version of tokio")
}

/// Ends its threads, so that the plugin can be unloaded.
pub(crate) fn stop() {
    let runtime = RUNTIME
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .take();
    drop(runtime);
}
