//! Runs asynchronous calls on other threads, and quick ones in batches.
//!
//! Waking a thread costs more than a quick call does. So while a generation's calls are quick, those
//! that arrive together share one thread. A call that is kept waiting there gets a thread of its own.

use super::job::{Job, Runnable};
use crate::model::time::timeout_on;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::task::Waker;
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

#[derive(Default)]
pub(super) struct CallExecutor {
    /// How many calls have been slow since the last quick one.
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

/// Runs its function when it is dropped, unless that has been taken out.
struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        if let Some(function) = self.0.take() {
            function();
        }
    }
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
        let mut abandon = OnDrop(Some(|| on_abandoned(job.abandon())));
        let mut outcome = None;
        if is_in_batch {
            // Also when the caller goes away, so that no job is stranded behind a call that hangs.
            let _rescue = OnDrop(Some(|| {
                if job.leave_batch() {
                    self.rescue(runtime, job.clone());
                }
            }));
            if self.push(job.clone()) {
                let _start = OnDrop(Some(|| self.start(runtime)));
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
        abandon.0 = None;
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
            let (mut batch, mut callers) = (Vec::new(), Vec::with_capacity(BATCH));
            while executor.take_batch(&mut batch) {
                let mut began = Instant::now();
                for job in batch.drain(..) {
                    if job.run(&mut callers) {
                        began = executor.note_end(began);
                    }
                }
                callers.drain(..).for_each(Waker::wake);
            }
        });
    }

    /// False if there are no more jobs.
    fn take_batch(&self, batch: &mut Vec<Arc<dyn Runnable>>) -> bool {
        let mut queue = self.queue.lock();
        let count = queue.jobs.len().min(BATCH);
        batch.extend(queue.jobs.drain(..count));
        queue.has_thread = count > 0;
        queue.has_thread
    }

    /// Counts a call that `began` then as quick or slow, and gives the time now.
    fn note_end(&self, began: Instant) -> Instant {
        let (now, slow) = (Instant::now(), self.slow_calls.load(Relaxed));
        if now - began >= QUICK {
            self.slow_calls.store(slow.saturating_add(1), Relaxed);
        } else if slow > 0 {
            self.slow_calls.store(0, Relaxed);
        }
        now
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
        let cancel = OnDrop(Some(move || unrun.cancel()));
        runtime.spawn_blocking(move || {
            let (_cancel, began) = (cancel, Instant::now());
            if job.run(&mut Vec::new()) {
                executor.note_end(began);
            }
        });
    }
}
