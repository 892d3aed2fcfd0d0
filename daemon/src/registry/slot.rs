//! One plugin's place in the registry: the generation that serves, and the way in for calls.

use super::Generation;
use super::journal::Journal;
use super::stats::Stats;
use crate::{CallError, ErrorCode, Limits, Name};
use arc_swap::ArcSwapOption;
use replug_sdk::abi::{Op, Request};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, timeout_at};

/// Longer than any command's name, and short enough for every runner.
const LONGEST_COMMAND: usize = 1024;

pub(crate) struct Slot {
    pub name: Name,
    pub limits: Limits,
    pub stats: Stats,
    pub journal: Journal,
    /// How many versions have served.
    pub generations: AtomicU64,
    runtime: Handle,
    current: ArcSwapOption<Lease>,
    waiting: AtomicUsize,
}

/// The right to call a generation. Each call holds it; when the last one lets go, it has drained.
struct Lease {
    generation: Arc<Generation>,
    held: watch::Sender<()>,
    /// Its own, so that calls which hang in one version leave room in the next.
    running: Arc<Semaphore>,
}

/// A generation that takes no new calls.
pub(crate) struct Retired {
    generation: Arc<Generation>,
    lease: watch::Receiver<()>,
}

impl Slot {
    pub(super) fn new(name: Name, limits: Limits, runtime: Handle) -> Self {
        Self {
            name,
            limits,
            stats: Stats::default(),
            journal: Journal::default(),
            generations: AtomicU64::new(0),
            runtime,
            current: ArcSwapOption::empty(),
            waiting: AtomicUsize::new(0),
        }
    }

    /// Makes `next` serve, or nothing. Every call that starts after this gets the new one.
    pub fn swap(&self, next: Option<Arc<Generation>>) -> Option<Retired> {
        let next = next.map(|generation| {
            generation.set_number(self.generations.fetch_add(1, Ordering::Relaxed) + 1);
            let held = watch::Sender::new(());
            let running = Arc::new(Semaphore::new(self.limits.max_running_calls));
            Arc::new(Lease { generation, held, running })
        });
        let old = self.current.swap(next)?;
        // The calls that were waiting for it move on to the new one.
        old.running.close();
        Some(Retired { generation: old.generation.clone(), lease: old.held.subscribe() })
    }

    pub fn serving(&self) -> Result<Arc<Generation>, CallError> {
        Ok(self.lease()?.generation.clone())
    }

    /// Calls a command on this thread, and appends its result to `answer`.
    #[inline]
    pub fn call(&self, command: &str, json: &[u8], answer: &mut Vec<u8>) -> Result<(), CallError> {
        let mut call = || {
            self.check(command, json)?;
            let lease = self.current.load();
            let lease = lease.as_ref().ok_or_else(|| self.unavailable())?;
            lease.generation.call(&Request::new(Op::CALL, command, json), answer)
        };
        self.count(call())
    }

    /// Calls a command on another thread, so that it can be waited for and given up on.
    pub async fn call_async(&self, command: &str, json: Vec<u8>) -> Result<Vec<u8>, CallError> {
        let call = async {
            self.check(command, &json)?;
            let (lease, place) = self.admit().await?;
            let (command, limit) = (command.to_owned(), lease.generation.bounds.time);
            let running = self.runtime.spawn_blocking(move || {
                let (_place, mut answer) = (place, Vec::new());
                let request = Request::new(Op::CALL, &command, &json);
                lease.generation.call(&request, &mut answer).map(|()| answer)
            });
            match self.within(limit, running).await {
                Some(answered) => answered.map_err(|_| self.unavailable())?,
                None => Err(CallError::timeout(limit)),
            }
        };
        self.count(call.await)
    }

    #[inline]
    fn check(&self, command: &str, json: &[u8]) -> Result<(), CallError> {
        if command.len() > LONGEST_COMMAND {
            return Err(CallError::new(ErrorCode::UnknownCommand, "no command has so long a name"));
        }
        self.limits.check_payload(json)
    }

    /// Waits for a place among the running calls, so that one plugin cannot take every thread.
    async fn admit(&self) -> Result<(Arc<Lease>, OwnedSemaphorePermit), CallError> {
        loop {
            let lease = self.lease()?;
            if let Ok(place) = lease.running.clone().try_acquire_owned() {
                return Ok((lease, place));
            }
            let _waiting = self.join_queue()?;
            let limit = lease.generation.bounds.time;
            let place = self.within(limit, lease.running.clone().acquire_owned()).await;
            if let Ok(place) = place.ok_or_else(|| CallError::timeout(limit))? {
                return Ok((lease, place));
            }
        }
    }

    fn join_queue(&self) -> Result<impl Drop, CallError> {
        struct Waiting<'a>(&'a AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        let (waiting, most) = (Waiting(&self.waiting), self.limits.max_waiting_calls);
        if self.waiting.fetch_add(1, Ordering::Relaxed) < most {
            return Ok(waiting);
        }
        let name = &self.name;
        let message =
            format!("{most} calls are waiting for {name}: try later, or raise max-waiting-calls");
        Err(CallError::new(ErrorCode::Overloaded, message))
    }

    /// Times `future` on replug's runtime, as the caller's may have no timers, or be no tokio.
    async fn within<F: Future>(&self, limit: std::time::Duration, future: F) -> Option<F::Output> {
        let timed = {
            let _runtime = self.runtime.enter();
            timeout_at(Instant::now() + limit, future)
        };
        timed.await.ok()
    }

    fn lease(&self) -> Result<Arc<Lease>, CallError> {
        self.current.load_full().ok_or_else(|| self.unavailable())
    }

    #[inline]
    fn count<T>(&self, outcome: Result<T, CallError>) -> Result<T, CallError> {
        self.stats.calls.add_one();
        if outcome.is_err() {
            self.stats.errors.fetch_add(1, Ordering::Relaxed);
        }
        outcome
    }

    #[cold]
    pub fn unavailable(&self) -> CallError {
        let name = &self.name;
        let message = format!("no version of {name} is serving: `replug show {name}` says why");
        CallError::new(ErrorCode::Unavailable, message)
    }
}

impl Retired {
    /// Waits for its last call, then runs `#[shutdown]`. Dropping the rest unloads it.
    pub async fn finish(mut self) {
        // Nothing is ever sent: this returns when the lease is dropped.
        let _ = self.lease.changed().await;
        self.generation.shut_down().await;
    }
}
