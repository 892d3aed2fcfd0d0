//! One plugin's place in the registry, and the way in for its calls.

use super::bus::Delivery;
use super::gate::{Draining, Entry, Gate, Lease};
use super::journal::Journal;
use super::lane::Unfinished;
use super::mailbox::Mailbox;
use super::stats::Stats;
use super::{Context, Environment, Generation};
use crate::intercept::{self, Call};
use crate::settings::Settings;
use crate::{CallError, ErrorCode, Name};
use replug_sdk::abi::{Op, Request};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use tokio::sync::OwnedSemaphorePermit;

/// Longer than any command's name, and short enough for every runner.
const LONGEST_COMMAND: usize = 1024;

pub(crate) struct Slot {
    pub name: Name,
    pub environment: Arc<Environment>,
    pub stats: Stats,
    pub journal: Journal,
    pub settings: Settings,
    /// How many versions have served.
    pub generations: AtomicU64,
    pub(super) gate: Gate,
    /// Held from a hand-over's start until its outcome is decided.
    pub(super) handing_over: Arc<tokio::sync::Mutex<()>>,
    /// Events wait here, whichever generation is to get them.
    pub(super) inbox: Mailbox<Delivery>,
    waiting: AtomicUsize,
}

/// A call's place among those that run.
pub(super) struct Admitted {
    pub lease: Arc<Lease>,
    _place: OwnedSemaphorePermit,
}

impl Slot {
    pub(super) fn new(name: Name, environment: Arc<Environment>) -> Self {
        Self {
            settings: Settings::new(name.clone(), environment.clone()),
            inbox: Mailbox::new(&environment.limits),
            name,
            environment,
            stats: Stats::default(),
            journal: Journal::default(),
            generations: AtomicU64::new(0),
            gate: Gate::default(),
            handing_over: Arc::default(),
            waiting: AtomicUsize::new(0),
        }
    }

    /// Makes `next` serve, or nothing. Every call that starts after this gets the new one.
    pub fn swap(&self, next: Option<Arc<Generation>>) -> Option<Draining> {
        if let Some(generation) = &next {
            generation.set_number(self.generations.fetch_add(1, Ordering::Relaxed) + 1);
        }
        // The calls that were waiting for a place in it move on to the new one.
        self.gate.swap(next).inspect(|old| old.generation.places.close())
    }

    pub fn serving(&self) -> Result<Arc<Generation>, CallError> {
        self.gate.serving().ok_or_else(|| self.unavailable())
    }

    /// Calls a command on this thread, and appends its result to `answer`.
    #[inline]
    pub fn call(
        &self,
        context: Context,
        command: &str,
        json: &[u8],
        answer: &mut Vec<u8>,
    ) -> Result<(), CallError> {
        let mut call = || {
            self.check(command, json)?;
            if let Some(lease) = &*self.gate.current() {
                return self.run(&lease.generation, context, command, json, answer);
            }
            let lease = pollster::block_on(self.lease(context, true))?;
            self.run(&lease.generation, context, command, json, answer)
        };
        self.count(call())
    }

    /// Calls a command on another thread, so that it can be waited for and given up on.
    pub async fn call_async(
        self: &Arc<Self>,
        command: &str,
        json: impl AsRef<[u8]> + Send + 'static,
    ) -> Result<Vec<u8>, CallError> {
        let call = async {
            self.check(command, json.as_ref())?;
            let (slot, command, context) = (self.clone(), command.to_owned(), Context::root());
            let admitted = self.admit(context, true).await?;
            self.elsewhere(admitted, move |generation| {
                let mut answer = Vec::new();
                slot.run(generation, context, &command, json.as_ref(), &mut answer).map(|()| answer)
            })
            .await
        };
        self.count(call.await)
    }

    /// Runs `work` on another thread, for no longer than a call may take.
    pub(super) async fn elsewhere<T: Send + 'static>(
        &self,
        admitted: Admitted,
        work: impl FnOnce(&Generation) -> Result<T, CallError> + Send + 'static,
    ) -> Result<T, CallError> {
        let generation = &admitted.lease.generation;
        let (lane, limit) = (generation.lane.clone(), generation.bounds.time);
        let work = move || {
            let admitted = admitted;
            work(&admitted.lease.generation)
        };
        lane.run(&self.environment, limit, work).await.unwrap_or_else(|unfinished| match unfinished
        {
            Unfinished::Late => Err(CallError::timeout(limit)),
            Unfinished::Lost if self.gate.serving().is_none() => Err(self.unavailable()),
            Unfinished::Lost => Err(CallError::new(ErrorCode::Panic, "an interceptor panicked")),
        })
    }

    #[inline]
    fn run(
        &self,
        generation: &Generation,
        context: Context,
        command: &str,
        json: &[u8],
        answer: &mut Vec<u8>,
    ) -> Result<(), CallError> {
        let call = |json: &[u8], answer: &mut Vec<u8>| {
            generation.call(
                &Request { context: context.0, ..Request::new(Op::CALL, command, json) },
                answer,
            )
        };
        match &self.environment.interceptors[..] {
            [] => call(json, answer),
            chain => {
                let innermost = |json: &[u8]| {
                    let mut answer = Vec::new();
                    self.environment.limits.check_payload(json)?;
                    call(json, &mut answer).map(|()| answer)
                };
                let call = Call { plugin: &self.name, command, arguments: json };
                intercept::run(chain, call, &innermost).map(|result| *answer = result)
            }
        }
    }

    #[inline]
    fn check(&self, command: &str, json: &[u8]) -> Result<(), CallError> {
        if command.len() > LONGEST_COMMAND {
            return Err(CallError::new(ErrorCode::UnknownCommand, "no command has so long a name"));
        }
        self.environment.limits.check_payload(json)
    }

    /// Waits for a place among the running calls, so that one plugin cannot take every thread.
    /// Events have a queue of their own, so their wait is not limited here.
    pub(super) async fn admit(
        &self,
        context: Context,
        is_limited: bool,
    ) -> Result<Admitted, CallError> {
        loop {
            let lease = self.lease(context, is_limited).await?;
            let (places, limit) = (&lease.generation.places, lease.generation.bounds.time);
            let place = match places.clone().try_acquire_owned() {
                Ok(place) => Ok(place),
                Err(_) if !is_limited => places.clone().acquire_owned().await,
                Err(_) => {
                    let _waiting = self.join_queue()?;
                    let place =
                        self.environment.within(limit, places.clone().acquire_owned()).await;
                    place.ok_or_else(|| CallError::timeout(limit))?
                }
            };
            if let Ok(place) = place {
                return Ok(Admitted { lease, _place: place });
            }
        }
    }

    /// Waits out any hand-over, which has time limits of its own.
    async fn lease(&self, context: Context, is_limited: bool) -> Result<Arc<Lease>, CallError> {
        loop {
            match self.gate.enter(context) {
                Entry::Open(lease) => return Ok(lease),
                Entry::Closed => return Err(self.unavailable()),
                Entry::OwnPause => {
                    let message = format!(
                        "{} cannot be called from its own #[init] while it takes over state",
                        self.name
                    );
                    return Err(CallError::new(ErrorCode::Unavailable, message));
                }
                Entry::Paused(wake) => {
                    let _waiting = is_limited.then(|| self.join_queue()).transpose()?;
                    wake.wait().await;
                }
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
        let (waiting, most) = (Waiting(&self.waiting), self.environment.limits.max_waiting_calls);
        if self.waiting.fetch_add(1, Ordering::Relaxed) < most {
            return Ok(waiting);
        }
        let name = &self.name;
        let message =
            format!("{most} calls are waiting for {name}: try later, or raise max-waiting-calls");
        Err(CallError::new(ErrorCode::Overloaded, message))
    }

    #[inline]
    pub(super) fn count<T>(&self, outcome: Result<T, CallError>) -> Result<T, CallError> {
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
