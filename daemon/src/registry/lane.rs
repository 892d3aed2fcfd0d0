//! Runs asynchronous calls on other threads, and quick ones in batches.
//!
//! Waking a thread costs more than a quick call does. So while a generation's calls are quick, those
//! that arrive together share one thread. A call that is kept waiting there gets a thread of its own.

use super::Environment;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

const QUICK: Duration = Duration::from_micros(200);
/// One slow call may only have been preempted. So many in a row end the batching.
const SLOW_IN_A_ROW: u8 = 3;
/// The longest that a call waits behind one that turns out slow.
const PATIENCE: Duration = Duration::from_millis(2);

/// The most callers that are woken together.
const BATCH: usize = 16;

/// Dropping it wakes a caller.
type Wake = Option<oneshot::Sender<()>>;
/// Whoever takes it out runs it.
type Job = Mutex<Option<Box<dyn FnOnce() -> Wake + Send>>>;

/// Where a job leaves its result.
struct Outcome<T> {
    value: Option<T>,
    /// While so, its caller will look here by itself, and waking it may be put off.
    will_look: bool,
}

#[derive(Default)]
pub(super) struct Lane {
    /// How many calls have been slow since the last quick one.
    slow: AtomicU8,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Arc<Job>>,
    has_thread: bool,
}

pub(super) enum Unfinished {
    Late,
    /// It panicked, or the runtime has stopped.
    Lost,
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Lane {
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        environment: &Environment,
        limit: Duration,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Unfinished> {
        let will_look = self.slow.load(Relaxed) < SLOW_IN_A_ROW;
        let outcome = Arc::new(Mutex::new(Outcome { value: None, will_look }));
        let (lane, shared, (wake, mut woken)) = (self.clone(), outcome.clone(), oneshot::channel());
        let job = move || {
            let began = Instant::now();
            let value = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).ok();
            let slow = lane.slow.load(Relaxed).saturating_add(1);
            lane.slow.store(if began.elapsed() < QUICK { 0 } else { slow }, Relaxed);
            let mut outcome = shared.lock();
            outcome.value = value;
            Some(wake).filter(|_| outcome.will_look && outcome.value.is_some())
        };
        let mut is_woken = false;
        if will_look {
            let job: Arc<Job> = Arc::new(Mutex::new(Some(Box::new(job))));
            // Also when the caller goes away, so that no job is stranded behind a call that hangs.
            let _rescue = OnDrop(|| self.rescue(environment, &job));
            if self.push(job.clone()) {
                let _start = OnDrop(|| self.start(environment));
                // The other requests that are ready get to join the batch.
                tokio::task::yield_now().await;
            }
            is_woken = environment.within(PATIENCE, &mut woken).await.is_some();
            let mut outcome = outcome.lock();
            outcome.will_look = false;
            is_woken |= outcome.value.is_some();
        } else {
            environment.runtime.spawn_blocking(|| drop(job()));
        }
        if !is_woken && environment.within(limit, woken).await.is_none() {
            return Err(Unfinished::Late);
        }
        outcome.lock().value.take().ok_or(Unfinished::Lost)
    }

    /// True if the queue now needs a thread.
    fn push(&self, job: Arc<Job>) -> bool {
        let mut queue = self.queue.lock();
        queue.jobs.push_back(job);
        !std::mem::replace(&mut queue.has_thread, true)
    }

    fn start(self: &Arc<Self>, environment: &Environment) {
        let lane = self.clone();
        environment.runtime.spawn_blocking(move || {
            let mut wakes = Vec::new();
            while let Some(job) = lane.pop() {
                let job = job.lock().take();
                wakes.extend(job.and_then(|job| job()));
                if wakes.len() == BATCH {
                    wakes.clear();
                }
            }
        });
    }

    fn pop(&self) -> Option<Arc<Job>> {
        let mut queue = self.queue.lock();
        let job = queue.jobs.pop_front();
        queue.has_thread = job.is_some();
        job
    }

    /// If `job` has not begun, the queue's thread is stuck, and is no longer counted on.
    fn rescue(&self, environment: &Environment, job: &Job) {
        let Some(job) = job.lock().take() else { return };
        self.slow.store(SLOW_IN_A_ROW, Relaxed);
        self.queue.lock().has_thread = false;
        environment.runtime.spawn_blocking(|| drop(job()));
    }
}
