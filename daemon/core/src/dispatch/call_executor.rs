//! Runs asynchronous calls on other threads, and quick ones in batches.
//!
//! Waking a thread costs more than a quick call does. So while a generation's calls are quick, those
//! that arrive together share one thread. A call that is kept waiting there gets a thread of its own.

use crate::model::time::timeout_on;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

const QUICK: Duration = Duration::from_micros(200);
/// One slow call may only have been preempted. So many in a row end the batching.
const SLOW_IN_A_ROW: u8 = 3;
/// The longest that a call waits behind one that turns out slow.
const MAX_WAIT_IN_BATCH: Duration = Duration::from_millis(2);

/// The most callers that are woken together.
const BATCH: usize = 16;

/// Dropping it wakes a caller. A job gives it back to have that done with the rest of its batch.
type Wake = Option<oneshot::Sender<()>>;
/// The batch's thread runs it, unless its caller has taken it out to give it a thread of its own.
type Job = Mutex<Option<Box<dyn FnOnce() -> Wake + Send>>>;

/// Where a job leaves its result.
struct Outcome<T, F: FnOnce(T)> {
    value: Option<T>,
    /// The caller is still polling, so it need not be woken yet.
    is_polling: bool,
    on_unclaimed: Option<F>,
}

impl<T, F: FnOnce(T)> Drop for Outcome<T, F> {
    fn drop(&mut self) {
        if let (Some(value), Some(on_unclaimed)) = (self.value.take(), self.on_unclaimed.take()) {
            on_unclaimed(value);
        }
    }
}

#[derive(Default)]
pub(super) struct CallExecutor {
    /// How many calls have been slow since the last quick one.
    slow_calls: AtomicU8,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Arc<Job>>,
    has_thread: bool,
}

/// Whether a call may share a thread with others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Batching {
    Allowed,
    /// For a nested call, as its caller may be on the batch's thread.
    Never,
}

/// Tells of a job that runs on when its caller has timed out or gone away.
struct Awaited<F: FnOnce(oneshot::Receiver<()>)> {
    /// Resolves when the job has ended.
    woken: oneshot::Receiver<()>,
    on_abandoned: Option<F>,
}

impl<F: FnOnce(oneshot::Receiver<()>)> Drop for Awaited<F> {
    fn drop(&mut self) {
        if let Some(on_abandoned) = self.on_abandoned.take() {
            on_abandoned(std::mem::replace(&mut self.woken, oneshot::channel().1));
        }
    }
}

pub(super) enum Unfinished {
    TimedOut,
    /// It panicked, or the runtime has stopped.
    Lost,
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl CallExecutor {
    pub fn is_batching(&self) -> bool {
        self.slow_calls.load(Relaxed) < SLOW_IN_A_ROW
    }

    /// Runs `work` on another thread. After `timeout`, or if this future is dropped, it runs on, and
    /// `on_abandoned` gets something that resolves at its end. If it is dropped, `on_unclaimed` gets the
    /// result.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        runtime: &Handle,
        timeout: Duration,
        batching: Batching,
        work: impl FnOnce() -> T + Send + 'static,
        on_abandoned: impl FnOnce(oneshot::Receiver<()>),
        on_unclaimed: impl FnOnce(T) + Send + 'static,
    ) -> Result<T, Unfinished> {
        let is_polling = batching == Batching::Allowed && self.is_batching();
        let outcome = Arc::new(Mutex::new(Outcome {
            value: None,
            is_polling,
            on_unclaimed: Some(on_unclaimed),
        }));
        let (executor, shared, (wake, woken)) = (self.clone(), outcome.clone(), oneshot::channel());
        let mut awaited = Awaited {
            woken,
            on_abandoned: Some(on_abandoned),
        };
        let job = move || {
            let began = Instant::now();
            let value = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).ok();
            let slow = executor.slow_calls.load(Relaxed).saturating_add(1);
            executor
                .slow_calls
                .store(if began.elapsed() < QUICK { 0 } else { slow }, Relaxed);
            let mut outcome = shared.lock();
            outcome.value = value;
            Some(wake).filter(|_| outcome.is_polling && outcome.value.is_some())
        };
        let mut is_woken = false;
        if is_polling {
            let job: Arc<Job> = Arc::new(Mutex::new(Some(Box::new(job))));
            // Also when the caller goes away, so that no job is stranded behind a call that hangs.
            let _rescue = OnDrop(|| self.rescue(runtime, &job));
            if self.push(job.clone()) {
                let _start = OnDrop(|| self.start(runtime));
                // The other requests that are ready get to join the batch.
                tokio::task::yield_now().await;
            }
            is_woken = timeout_on(runtime, MAX_WAIT_IN_BATCH, &mut awaited.woken)
                .await
                .is_some();
            let mut outcome = outcome.lock();
            outcome.is_polling = false;
            is_woken |= outcome.value.is_some();
        } else {
            runtime.spawn_blocking(|| drop(job()));
        }
        if !is_woken
            && timeout_on(runtime, timeout, &mut awaited.woken)
                .await
                .is_none()
        {
            outcome.lock().on_unclaimed = None;
            return Err(Unfinished::TimedOut);
        }
        awaited.on_abandoned = None;
        outcome.lock().value.take().ok_or(Unfinished::Lost)
    }

    /// True if the queue now needs a thread.
    fn push(&self, job: Arc<Job>) -> bool {
        let mut queue = self.queue.lock();
        queue.jobs.push_back(job);
        !std::mem::replace(&mut queue.has_thread, true)
    }

    fn start(self: &Arc<Self>, runtime: &Handle) {
        let executor = self.clone();
        runtime.spawn_blocking(move || {
            let (mut batch, mut wakes) = (Vec::new(), Vec::new());
            while executor.take_batch(&mut batch) {
                for job in batch.drain(..) {
                    let job = job.lock().take();
                    wakes.extend(job.and_then(|job| job()));
                }
                wakes.clear();
            }
        });
    }

    /// False if there are no more jobs.
    fn take_batch(&self, batch: &mut Vec<Arc<Job>>) -> bool {
        let mut queue = self.queue.lock();
        let count = queue.jobs.len().min(BATCH);
        batch.extend(queue.jobs.drain(..count));
        queue.has_thread = count > 0;
        queue.has_thread
    }

    /// Gives `job` a thread of its own if it has not begun, as the batch's thread is then stuck in a
    /// slow call. Later jobs start another batch.
    fn rescue(&self, runtime: &Handle, job: &Job) {
        let Some(job) = job.lock().take() else { return };
        self.slow_calls.store(SLOW_IN_A_ROW, Relaxed);
        self.queue.lock().has_thread = false;
        runtime.spawn_blocking(|| drop(job()));
    }
}
