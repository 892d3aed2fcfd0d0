//! Runs asynchronous calls on other threads, and quick ones in batches.
//!
//! Waking a thread or a worker costs more than a quick call does. So while a generation's calls are
//! quick, those that arrive together share one thread, and a worker gets them in one message. A call
//! that is kept waiting there gets a thread of its own. This alone decides when calls are batched.

use super::job::{Job, Runnable};
use crate::model::time::timeout_on;
use crate::runner::interface::{MAX_BATCH, MAX_WAIT_IN_BATCH};
use parking_lot::Mutex;
use scopeguard::{ScopeGuard, defer, guard};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::task::Waker;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

const QUICK: Duration = Duration::from_micros(200);
/// One slow call or batch may only have been preempted. So many in a row end the batching.
const SLOW_IN_A_ROW: u8 = 3;

#[derive(Default)]
pub(super) struct CallExecutor {
    /// How many calls or batches have been slow since the last quick one.
    slow_calls: AtomicU8,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Arc<dyn Runnable>>,
    has_thread: bool,
}

/// Whether a call may share a thread with others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Batching {
    Allowed,
    /// For a nested call, as its caller may be on the batch's thread.
    Never,
}

pub(super) enum Unfinished {
    TimedOut,
    /// It panicked, or the runtime has stopped.
    Lost,
}

impl CallExecutor {
    pub fn is_batching(&self) -> bool {
        self.slow_calls.load(Relaxed) < SLOW_IN_A_ROW
    }

    /// Runs `work` once, on another thread. After `timeout`, or if this future is dropped, it runs on,
    /// and `on_abandoned` gets something that resolves at its end. If it is dropped, `on_unclaimed`
    /// gets the result.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        runtime: &Handle,
        timeout: Duration,
        batching: Batching,
        work: impl FnMut() -> T + Send + 'static,
        on_abandoned: impl FnOnce(oneshot::Receiver<()>),
        on_unclaimed: impl FnOnce(T) + Send + 'static,
    ) -> Result<T, Unfinished> {
        let is_in_batch = batching == Batching::Allowed && self.is_batching();
        let job = Arc::new(Job::new(work, on_unclaimed, is_in_batch));
        let result = || poll_fn(|context| job.poll_result(context));
        let abandon = guard((), |()| on_abandoned(job.abandon()));
        let mut outcome = None;
        if is_in_batch {
            // Also when the caller goes away, so that no job is stranded behind a call that hangs.
            defer! {
                if job.leave_batch() {
                    self.rescue(runtime, job.clone());
                }
            }
            if self.push(job.clone()) {
                defer! { self.start(runtime) }
                // The other requests that are ready get to join the batch.
                tokio::task::yield_now().await;
            }
            outcome = timeout_on(runtime, MAX_WAIT_IN_BATCH, result()).await;
        } else {
            self.run_alone(runtime, job.clone());
        }
        if outcome.is_none() {
            outcome = timeout_on(runtime, timeout, result()).await;
        }
        let Some(value) = outcome else {
            job.disown();
            return Err(Unfinished::TimedOut);
        };
        ScopeGuard::into_inner(abandon);
        value.ok_or(Unfinished::Lost)
    }

    /// True if the queue now needs a thread.
    fn push(&self, job: Arc<dyn Runnable>) -> bool {
        let mut queue = self.queue.lock();
        queue.jobs.push_back(job);
        !std::mem::replace(&mut queue.has_thread, true)
    }

    fn start(self: &Arc<Self>, runtime: &Handle) {
        let executor = self.clone();
        runtime.spawn_blocking(move || {
            let (mut batch, mut callers) = (Vec::new(), Vec::with_capacity(MAX_BATCH));
            while executor.take_batch(&mut batch) {
                // A worker answers the whole batch while its first call waits, so only the sum tells.
                let began = Instant::now();
                let ran = batch.drain(..).filter(|job| job.run(&mut callers)).count();
                executor.note_end(began, ran as u32);
                callers.drain(..).for_each(Waker::wake);
            }
        });
    }

    /// False if there are no more jobs.
    fn take_batch(&self, batch: &mut Vec<Arc<dyn Runnable>>) -> bool {
        let mut queue = self.queue.lock();
        let count = queue.jobs.len().min(MAX_BATCH);
        batch.extend(queue.jobs.drain(..count));
        queue.has_thread = count > 0;
        queue.has_thread
    }

    /// Counts so many `calls`, which `began` then, as quick or slow.
    fn note_end(&self, began: Instant, calls: u32) {
        let slow = self.slow_calls.load(Relaxed);
        if calls > 0 && began.elapsed() >= QUICK * calls {
            self.slow_calls.store(slow.saturating_add(1), Relaxed);
        } else if calls > 0 && slow > 0 {
            self.slow_calls.store(0, Relaxed);
        }
    }

    /// For a job that has not begun, as the batch's thread is stuck in a slow call. Later jobs start
    /// another batch.
    fn rescue(self: &Arc<Self>, runtime: &Handle, job: Arc<dyn Runnable>) {
        self.slow_calls.store(SLOW_IN_A_ROW, Relaxed);
        self.queue.lock().has_thread = false;
        self.run_alone(runtime, job);
    }

    fn run_alone(self: &Arc<Self>, runtime: &Handle, job: Arc<dyn Runnable>) {
        let (executor, unrun) = (self.clone(), job.clone());
        // A runtime that has stopped drops what it is given.
        let cancel = guard(unrun, |unrun| unrun.cancel());
        runtime.spawn_blocking(move || {
            let (_cancel, began) = (cancel, Instant::now());
            if job.run(&mut Vec::new()) {
                executor.note_end(began, 1);
            }
        });
    }
}
