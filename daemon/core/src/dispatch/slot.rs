//! All that belongs to one plugin across its versions, and the way in for its calls.
//!
//! A call is checked, gets a lease on the serving generation, and passes the host's interceptors. It
//! runs on a thread of the generation's call executor, so that the caller can give up at its deadline.
//! Only a blocking call with no deadline stays on its caller's thread.

use super::call_executor::{Batching, Unfinished};
use super::environment::Environment;
use super::gate::{Draining, Gate};
use super::generation::Generation;
use super::intercept::{self, Call};
use super::results::ResultBytes;
use super::schedules::Runs;
use super::tally::{Counted, Tally};
use super::waiting::{CallPermit, Waiter};
use crate::bus::mailbox::Mailbox;
use crate::bus::subscriber::Delivery;
use crate::model::context::Context;
use crate::model::deadline::Deadline;
use crate::model::error::{CallError, ErrorCode};
use crate::model::request_id::RequestId;
use crate::storage::checkpoints::Checkpoints;
use crate::storage::settings::Settings;
use crate::telemetry::calls::{PluginCounters, PluginRecorder};
use crate::telemetry::log::{LogLevel, PluginLog};
use crate::telemetry::series::CommandMetrics;
use parking_lot::Mutex;
use replug_sdk::abi::Op;
use replug_watcher::Name;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Instant;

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
    /// The generations that are starting, and those that no longer serve but have not ended yet.
    pub(super) starting: Tally,
    pub(super) retiring: Tally,
    /// The plugins that it has called, or has collected from.
    pub(super) callees: Mutex<BTreeSet<Name>>,
    /// `None` without a data directory.
    pub(super) checkpoints: Option<Checkpoints>,
    /// Events wait here, whichever generation is to get them.
    pub(super) mailbox: Mailbox<Delivery>,
    /// The runs of its scheduled functions, whichever generation made them.
    pub(super) runs: Runs,
    pub(super) waiting_calls: AtomicUsize,
}

/// A generation that has been swapped out, and is still to be shut down.
pub(crate) struct Retired {
    pub(super) draining: Draining,
    _counted: Counted,
}

impl Slot {
    pub(super) fn new(name: Name, environment: Arc<Environment>) -> Self {
        let data_dir = environment.data_dir.as_deref();
        Self {
            settings: Settings::new(name.clone(), data_dir, environment.configured.clone()),
            mailbox: Mailbox::new(&environment.limits),
            checkpoints: data_dir.map(|folder| Checkpoints::new(folder, &name)),
            log: PluginLog::new(name.clone()),
            name,
            environment,
            recorder: PluginRecorder::default(),
            generations: AtomicU64::new(0),
            gate: Gate::default(),
            handing_over: Arc::default(),
            starting: Tally::default(),
            retiring: Tally::default(),
            callees: Mutex::default(),
            runs: Runs::default(),
            waiting_calls: AtomicUsize::new(0),
        }
    }

    /// Makes `next` serve, or nothing. Every call that starts after this gets the new one.
    pub(super) fn swap(&self, next: Option<Arc<Generation>>) -> Option<Retired> {
        if let Some(generation) = &next {
            let number = self.generations.fetch_add(1, Ordering::Relaxed) + 1;
            generation
                .recorder()
                .number
                .store(number, Ordering::Relaxed);
            self.recorder.add(generation.recorder().clone());
            if let Some(checkpoints) = &self.checkpoints {
                checkpoints.take_over(&generation.description.states, number);
            }
        }
        // First, so that a start which finds nothing serving also finds this.
        let counted = self.retiring.add();
        let draining = self.gate.swap(next)?;
        // This wakes the calls that are queued for the old one, and they move on to the new one.
        draining.generation.running_calls.close();
        Some(Retired {
            draining,
            _counted: counted,
        })
    }

    pub fn serving(&self) -> Result<Arc<Generation>, CallError> {
        self.gate.serving().ok_or_else(|| self.unavailable())
    }

    pub fn counters(&self) -> PluginCounters {
        let serving = self.gate.serving();
        self.recorder
            .read(serving.as_ref().map(|generation| &**generation.recorder()))
    }

    pub fn metrics(&self) -> BTreeMap<String, CommandMetrics> {
        self.recorder.series.read()
    }

    /// Calls a command, and blocks until its result is in the empty `answer`.
    #[inline]
    pub fn call(
        self: &Arc<Self>,
        context: Context,
        command: &str,
        json: &[u8],
        answer: &mut Vec<u8>,
    ) -> Result<(), CallError> {
        if context.deadline().is_none()
            && let Some(lease) = &*self.gate.current()
        {
            self.check(command, json)
                .or_else(|error| self.refuse(error))?;
            let generation = &lease.generation;
            let context = generation.limit_blocking(context);
            let recorder = generation.recorder().command(command);
            return match self.run(generation, context, command, json, answer) {
                Ok(()) => recorder.record(Ok(())),
                Err(error) => recorder.record(Err(error)),
            };
        }
        self.call_after_waiting(context, command, json, answer)
    }

    #[cold]
    fn call_after_waiting(
        self: &Arc<Self>,
        context: Context,
        command: &str,
        json: &[u8],
        answer: &mut Vec<u8>,
    ) -> Result<(), CallError> {
        let waiter = Waiter::NestedCall(Instant::now());
        let can_interrupt = self
            .gate
            .serving()
            .is_some_and(|serving| serving.can_interrupt);
        if can_interrupt || context.deadline().is_some() {
            let call = self.call_on_another_thread(context, waiter, command, json.to_vec());
            *answer = pollster::block_on(call)?.into_vec();
            return Ok(());
        }
        let lease = self
            .check(command, json)
            .and_then(|()| pollster::block_on(self.lease(context, waiter)));
        let generation = &lease.or_else(|error| self.refuse(error))?.generation;
        let context = generation.limit_blocking(context);
        let outcome = self.run(generation, context, command, json, answer);
        generation.recorder().command(command).record(outcome)
    }

    /// Calls a command on another thread, so that it can be waited for and given up on.
    pub async fn call_async(
        self: &Arc<Self>,
        context: Context,
        command: &str,
        json: impl AsRef<[u8]> + Send + 'static,
    ) -> Result<ResultBytes, CallError> {
        self.call_on_another_thread(context, Waiter::Call(Instant::now()), command, json)
            .await
    }

    async fn call_on_another_thread(
        self: &Arc<Self>,
        context: Context,
        waiter: Waiter,
        command: &str,
        json: impl AsRef<[u8]> + Send + 'static,
    ) -> Result<ResultBytes, CallError> {
        let began = waiter.began();
        self.check(command, json.as_ref())
            .or_else(|error| self.refuse(error))?;
        let call_permit = self
            .acquire(context, waiter)
            .await
            .or_else(|error| self.refuse(error))?;
        let generation = &call_permit.lease.generation;
        let (recorder, deadline) = (
            generation.recorder().clone(),
            waiter.deadline(context, generation),
        );
        let left = deadline.time_left();
        if left.is_zero() {
            return self.refuse(deadline.error());
        }
        let (owned_command, context) = (Arc::<str>::from(command), context.limited_to(left));
        let (late_recorder, late_command) = (recorder.clone(), owned_command.clone());
        let count_late = move |outcome| {
            drop(
                late_recorder
                    .command(&late_command)
                    .record_timed(began, outcome),
            );
        };
        let outcome = if self.environment.interceptors.is_empty() {
            let mut call = generation.begin(Op::CALL, context, owned_command, json);
            let work = move |generation: &Generation| generation.finish(&mut call);
            self.execute(call_permit, deadline, work, count_late).await
        } else {
            let work = move |generation: &Generation| {
                let (slot, json) = (generation.slot(), json.as_ref());
                let bytes = slot.run_intercepted(generation, context, &owned_command, json)?;
                Ok(ResultBytes::new(bytes, None))
            };
            self.execute(call_permit, deadline, work, count_late).await
        };
        recorder.command(command).record_timed(began, outcome)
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

    /// Runs a blocking call through the host's interceptors, and then in the plugin.
    #[inline(always)]
    fn run(
        &self,
        generation: &Generation,
        context: Context,
        command: &str,
        json: &[u8],
        answer: &mut Vec<u8>,
    ) -> Result<(), CallError> {
        if self.environment.interceptors.is_empty() {
            return generation
                .call(Op::CALL, context, command, json, answer)
                .map(drop);
        }
        *answer = self.run_intercepted(generation, context, command, json)?;
        Ok(())
    }

    fn run_intercepted(
        &self,
        generation: &Generation,
        context: Context,
        command: &str,
        json: &[u8],
    ) -> Result<Vec<u8>, CallError> {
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
        intercept::run(&self.environment.interceptors, call, &innermost)
    }

    /// Runs `work` on another thread, and waits for it until `deadline`. If the caller goes away
    /// before that, `on_unclaimed` gets the outcome, which must still be counted.
    ///
    /// `work` runs once. It is `FnMut` so that the caller's thread can free what it has captured.
    pub(super) async fn execute<T: Send + 'static>(
        &self,
        call_permit: CallPermit,
        deadline: Deadline,
        mut work: impl FnMut(&Generation) -> Result<T, CallError> + Send + 'static,
        on_unclaimed: impl FnOnce(Result<T, CallError>) + Send + 'static,
    ) -> Result<T, CallError> {
        let (generation, began) = (call_permit.lease.generation.clone(), Instant::now());
        let batching = if call_permit.permit.is_some() {
            Batching::Allowed
        } else {
            Batching::Never
        };
        let mut call_permit = Some(call_permit);
        let work = move || {
            // The permit lasts as long as the work, and no longer.
            let call_permit = call_permit.take().expect("it runs once");
            work(&call_permit.lease.generation)
        };
        let on_abandoned = |ended| generation.follow_abandoned_call(began, ended);
        let (runtime, timeout) = (&self.environment.runtime, deadline.time_left_at(began));
        match generation
            .executor
            .run(runtime, timeout, batching, work, on_abandoned, on_unclaimed)
            .await
        {
            Ok(outcome) => outcome,
            Err(Unfinished::TimedOut) => Err(deadline.error()),
            Err(Unfinished::Lost) if self.gate.serving().is_none() => Err(self.unavailable()),
            Err(Unfinished::Lost) => {
                Err(CallError::new(ErrorCode::Panic, "an interceptor panicked"))
            }
        }
    }

    /// Writes a line of replug's own to the plugin's log, under the latest generation.
    pub(super) fn write_log(&self, level: LogLevel, request_id: Option<RequestId>, message: &str) {
        let generation = self.generations.load(Ordering::Relaxed);
        self.log.write(level, generation, request_id, message);
    }

    pub(super) fn note_callee(&self, name: &Name) {
        let mut callees = self.callees.lock();
        if !callees.contains(name) {
            callees.insert(name.clone());
        }
    }

    #[cold]
    pub fn unavailable(&self) -> CallError {
        let name = &self.name;
        let message = format!("no version of {name} is serving: `replug show {name}` says why");
        CallError::new(ErrorCode::Unavailable, message)
    }
}
