//! All that belongs to one plugin across its versions, and the way in for its calls.
//!
//! A call is checked, gets a lease on the serving generation, and goes through [`Slot::run`]: on the
//! caller's own thread if it blocks, and otherwise on a thread of the generation's call executor.

use super::call_executor::Unfinished;
use super::environment::Environment;
use super::gate::{Draining, Entry, Gate, Lease};
use super::generation::Generation;
use super::intercept::{self, Call};
use crate::bus::mailbox::Mailbox;
use crate::bus::subscriber::Delivery;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use crate::model::time::timeout_on;
use crate::storage::settings::Settings;
use crate::telemetry::calls::{PluginCounters, PluginRecorder};
use crate::telemetry::log::PluginLog;
use replug_sdk::abi::Op;
use replug_watcher::Name;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use tokio::sync::OwnedSemaphorePermit;

/// Longer than any command's name, and short enough for every runner.
const MAX_COMMAND: usize = 1024;

pub(crate) struct Slot {
    pub name: Name,
    pub environment: Arc<Environment>,
    pub log: PluginLog,
    pub settings: Settings,
    /// How many versions have served.
    pub generations: AtomicU64,
    pub(super) recorder: PluginRecorder,
    pub(super) gate: Gate,
    /// Held from a hand-over's start until its outcome is decided.
    pub(super) handing_over: Arc<tokio::sync::Mutex<()>>,
    /// Events wait here, whichever generation is to get them.
    pub(super) mailbox: Mailbox<Delivery>,
    waiting_calls: AtomicUsize,
}

/// What waits to enter a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiter {
    /// Only so many may wait, and only for as long as the call timeout.
    Call,
    /// Events have a bounded queue of their own, so their wait is not limited here.
    Event,
}

/// The right to be one of a generation's running calls.
pub(super) struct CallPermit {
    pub lease: Arc<Lease>,
    _permit: OwnedSemaphorePermit,
}

impl Slot {
    pub(super) fn new(name: Name, environment: Arc<Environment>) -> Self {
        let data_dir = environment.data_dir.as_deref();
        Self {
            settings: Settings::new(name.clone(), data_dir, environment.configured.clone()),
            mailbox: Mailbox::new(&environment.limits),
            log: PluginLog::new(name.clone()),
            name,
            environment,
            recorder: PluginRecorder::default(),
            generations: AtomicU64::new(0),
            gate: Gate::default(),
            handing_over: Arc::default(),
            waiting_calls: AtomicUsize::new(0),
        }
    }

    /// Makes `next` serve, or nothing. Every call that starts after this gets the new one.
    pub(super) fn swap(&self, next: Option<Arc<Generation>>) -> Option<Draining> {
        if let Some(generation) = &next {
            let number = self.generations.fetch_add(1, Ordering::Relaxed) + 1;
            generation.recorder.number.store(number, Ordering::Relaxed);
            self.recorder.add(generation.recorder.clone());
        }
        let old = self.gate.swap(next)?;
        // This wakes the calls that are queued for the old one, and they move on to the new one.
        old.generation.running_calls.close();
        Some(old)
    }

    pub fn serving(&self) -> Result<Arc<Generation>, CallError> {
        self.gate.serving().ok_or_else(|| self.unavailable())
    }

    pub fn counters(&self) -> PluginCounters {
        let serving = self.gate.serving();
        self.recorder
            .read(serving.as_ref().map(|generation| &*generation.recorder))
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
        self.check(command, json)
            .or_else(|error| self.refuse(error))?;
        let mut run = |generation: &Generation| {
            let outcome = self.run(
                generation,
                generation.limit_blocking(context),
                command,
                json,
                answer,
            );
            generation.recorder.command(command).record(outcome)
        };
        if let Some(lease) = &*self.gate.current() {
            return run(&lease.generation);
        }
        let lease = pollster::block_on(self.lease(context, Waiter::Call));
        run(&lease.or_else(|error| self.refuse(error))?.generation)
    }

    /// Calls a command on another thread, so that it can be waited for and given up on.
    pub async fn call_async(
        self: &Arc<Self>,
        context: Context,
        command: &str,
        json: impl AsRef<[u8]> + Send + 'static,
    ) -> Result<Vec<u8>, CallError> {
        self.check(command, json.as_ref())
            .or_else(|error| self.refuse(error))?;
        let call_permit = self
            .acquire(context, Waiter::Call)
            .await
            .or_else(|error| self.refuse(error))?;
        let generation = &call_permit.lease.generation;
        let (recorder, context) = (
            generation.recorder.clone(),
            context.limited_to(generation.bounds.timeout),
        );
        let (slot, owned_command) = (self.clone(), command.to_owned());
        let work = move |generation: &Generation| {
            let mut answer = Vec::new();
            slot.run(
                generation,
                context,
                &owned_command,
                json.as_ref(),
                &mut answer,
            )?;
            Ok(answer)
        };
        recorder
            .command(command)
            .record(self.execute(call_permit, work).await)
    }

    /// Every call of a command passes here first, wherever it comes from.
    #[inline]
    fn check(&self, command: &str, json: &[u8]) -> Result<(), CallError> {
        if command.len() > MAX_COMMAND {
            return Err(CallError::new(
                ErrorCode::UnknownCommand,
                "no command has so long a name",
            ));
        }
        self.environment.limits.check_payload(json)
    }

    /// Counts a call that fails before it reaches a generation.
    #[cold]
    pub fn refuse<T>(&self, error: CallError) -> Result<T, CallError> {
        self.recorder.refused.record(Err(error))
    }

    /// Runs a call through the host's interceptors, and then in the plugin.
    #[inline]
    fn run(
        &self,
        generation: &Generation,
        context: Context,
        command: &str,
        json: &[u8],
        answer: &mut Vec<u8>,
    ) -> Result<(), CallError> {
        let interceptors = &self.environment.interceptors;
        if interceptors.is_empty() {
            return generation.call(Op::CALL, context, command, json, answer);
        }
        let innermost = |json: &[u8]| {
            let mut answer = Vec::new();
            self.environment.limits.check_payload(json)?;
            generation.call(Op::CALL, context, command, json, &mut answer)?;
            Ok(answer)
        };
        let call = Call {
            plugin: &self.name,
            command,
            arguments: json,
            deadline: context.deadline(),
        };
        *answer = intercept::run(interceptors, call, &innermost)?;
        Ok(())
    }

    /// Runs `work` on another thread, and waits no longer than the call timeout.
    pub(super) async fn execute<T: Send + 'static>(
        &self,
        call_permit: CallPermit,
        work: impl FnOnce(&Generation) -> Result<T, CallError> + Send + 'static,
    ) -> Result<T, CallError> {
        let generation = &call_permit.lease.generation;
        let (executor, timeout) = (generation.executor.clone(), generation.bounds.timeout);
        let work = move || {
            // The permit has to last as long as the work, not just the part of it that is used.
            let call_permit = call_permit;
            work(&call_permit.lease.generation)
        };
        match executor.run(&self.environment.runtime, timeout, work).await {
            Ok(outcome) => outcome,
            Err(Unfinished::TimedOut) => Err(CallError::timeout(timeout)),
            Err(Unfinished::Lost) if self.gate.serving().is_none() => Err(self.unavailable()),
            Err(Unfinished::Lost) => {
                Err(CallError::new(ErrorCode::Panic, "an interceptor panicked"))
            }
        }
    }

    /// Queues until fewer than `max-running-calls` run, so that one plugin cannot take every thread.
    pub(super) async fn acquire(
        &self,
        context: Context,
        waiter: Waiter,
    ) -> Result<CallPermit, CallError> {
        loop {
            let lease = self.lease(context, waiter).await?;
            let (running, timeout) = (
                &lease.generation.running_calls,
                lease.generation.bounds.timeout,
            );
            let permit = match (running.clone().try_acquire_owned(), waiter) {
                (Ok(permit), _) => Ok(permit),
                (Err(_), Waiter::Event) => running.clone().acquire_owned().await,
                (Err(_), Waiter::Call) => {
                    let _queued = self.join_queue()?;
                    let permit = running.clone().acquire_owned();
                    let permit = timeout_on(&self.environment.runtime, timeout, permit).await;
                    permit.ok_or_else(|| CallError::timeout(timeout))?
                }
            };
            // It fails only if that generation has been replaced meanwhile.
            if let Ok(permit) = permit {
                return Ok(CallPermit {
                    lease,
                    _permit: permit,
                });
            }
        }
    }

    /// Waits out any hand-over, which has timeouts of its own.
    async fn lease(&self, context: Context, waiter: Waiter) -> Result<Arc<Lease>, CallError> {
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
                    let _queued = match waiter {
                        Waiter::Call => Some(self.join_queue()?),
                        Waiter::Event => None,
                    };
                    wake.wait().await;
                }
            }
        }
    }

    /// The call counts as waiting until the result is dropped.
    fn join_queue(&self) -> Result<impl Drop, CallError> {
        struct Queued<'a>(&'a AtomicUsize);
        impl Drop for Queued<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        let (queued, max) = (
            Queued(&self.waiting_calls),
            self.environment.limits.max_waiting_calls,
        );
        if self.waiting_calls.fetch_add(1, Ordering::Relaxed) < max {
            return Ok(queued);
        }
        let name = &self.name;
        let message =
            format!("{max} calls are waiting for {name}: try later, or raise max-waiting-calls");
        Err(CallError::new(ErrorCode::Overloaded, message))
    }

    #[cold]
    pub fn unavailable(&self) -> CallError {
        let name = &self.name;
        let message = format!("no version of {name} is serving: `replug show {name}` says why");
        CallError::new(ErrorCode::Unavailable, message)
    }
}
