//! Holds the async runtime of a plugin that has one, without the SDK depending on it.

use std::any::Any;
use std::cell::Cell;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

/// Starts a task on the plugin's runtime.
pub type Spawn = fn(Pin<Box<dyn Future<Output = ()> + Send>>);
/// tokio's `block_in_place`.
type BlockInPlace = fn(&mut dyn FnMut());

static RUNTIME: Mutex<Option<Arc<dyn Any + Send + Sync>>> = Mutex::new(None);
static BLOCK_IN_PLACE: OnceLock<BlockInPlace> = OnceLock::new();

thread_local! {
    /// Whether this thread is running a request as a task.
    static IS_IN_TASK: Cell<bool> = const { Cell::new(false) };
}

/// The plugin's one runtime, which `start` makes on first use, with so many threads.
pub fn runtime<R: Any + Send + Sync>(
    start: fn(usize) -> std::io::Result<R>,
    block_in_place: BlockInPlace,
) -> Arc<R> {
    let mut held = RUNTIME.lock().unwrap_or_else(PoisonError::into_inner);
    let runtime = held.get_or_insert_with(|| {
        BLOCK_IN_PLACE.get_or_init(|| block_in_place);
        Arc::new(start(thread_count()).expect("cannot start the async runtime"))
    });
    runtime
        .clone()
        .downcast()
        .expect("a plugin has one version of tokio")
}

/// One for each core, as tokio would choose. There is a bound, as a node may run many plugins and
/// each stack counts towards `max-memory`.
fn thread_count() -> usize {
    let chosen = std::env::var("TOKIO_WORKER_THREADS").ok();
    let chosen = chosen.and_then(|count| count.parse().ok());
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    chosen
        .filter(|count| *count > 0)
        .unwrap_or(cores.clamp(2, 8))
}

/// Runs `poll`, which must not unwind, as part of a task.
pub(crate) fn in_task<T>(poll: impl FnOnce() -> T) -> T {
    IS_IN_TASK.set(true);
    let polled = poll();
    IS_IN_TASK.set(false);
    polled
}

/// Runs `wait`, which may block for long. In a task, the runtime moves its other tasks to another
/// thread first. Elsewhere that may not be allowed, as in a runtime of the author's own.
pub(crate) fn blocking(wait: &mut dyn FnMut()) {
    match BLOCK_IN_PLACE.get() {
        Some(block_in_place) if IS_IN_TASK.get() => block_in_place(wait),
        _ => wait(),
    }
}

/// Ends its threads, so that the plugin can be unloaded.
pub(crate) fn stop() {
    let runtime = RUNTIME
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .take();
    drop(runtime);
}

/// The plugin's one async runtime.
#[doc(hidden)]
#[macro_export]
macro_rules! __runtime {
    () => {
        $crate::__private::runtime(
            |threads| {
                ::tokio::runtime::Builder::new_multi_thread()
                    .worker_threads(threads)
                    .enable_all()
                    .build()
            },
            |wait| ::tokio::task::block_in_place(wait),
        )
    };
}
