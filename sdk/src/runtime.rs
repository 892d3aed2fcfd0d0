//! Holds the async runtime of a plugin that has one, without the SDK depending on it.

use std::any::Any;
use std::cell::Cell;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, TryLockError};
use std::time::{Duration, Instant};

/// Moving tasks to another thread is not worth it for a shorter wait.
const BRIEF_WAIT: Duration = Duration::from_micros(500);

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

/// The plugin's one runtime, which `start` makes on first use, with so many threads, and stacks of
/// this size.
pub fn runtime<R: Any + Send + Sync>(
    start: fn(usize, usize) -> std::io::Result<R>,
    block_in_place: BlockInPlace,
) -> Arc<R> {
    let mut held = RUNTIME.lock().unwrap_or_else(PoisonError::into_inner);
    let runtime = held.get_or_insert_with(|| {
        BLOCK_IN_PLACE.get_or_init(|| block_in_place);
        Arc::new(start(thread_count(), stack_size()).expect("cannot start the async runtime"))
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

/// That of a blocking command. But under `max-memory`, which counts whole stacks, it is tokio's own.
fn stack_size() -> usize {
    let limits = std::fs::read_to_string("/proc/self/limits").unwrap_or_default();
    let data = limits
        .lines()
        .find_map(|line| line.strip_prefix("Max data size"));
    match data.and_then(|limit| limit.split_whitespace().next()) {
        Some("unlimited") | None => 8 << 20,
        Some(_) => 2 << 20,
    }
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

/// Locks a mutex, also a poisoned one. Its holder may be waiting for the runtime, or be saving a large
/// state. So a task that has to wait for long lets the other tasks move on.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    let lock = || mutex.lock().unwrap_or_else(PoisonError::into_inner);
    if !IS_IN_TASK.get() {
        return lock();
    }
    let mut began = None;
    loop {
        match mutex.try_lock() {
            Ok(guard) => return guard,
            Err(TryLockError::Poisoned(poisoned)) => return poisoned.into_inner(),
            Err(TryLockError::WouldBlock)
                if began.get_or_insert_with(Instant::now).elapsed() < BRIEF_WAIT =>
            {
                std::thread::yield_now()
            }
            Err(TryLockError::WouldBlock) => break,
        }
    }
    let mut guard = None;
    blocking(&mut || guard = Some(lock()));
    guard.expect("`blocking` has run it")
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
            |threads, stack_size| {
                ::tokio::runtime::Builder::new_multi_thread()
                    .worker_threads(threads)
                    .thread_stack_size(stack_size)
                    .enable_all()
                    .build()
            },
            |wait| ::tokio::task::block_in_place(wait),
        )
    };
}
