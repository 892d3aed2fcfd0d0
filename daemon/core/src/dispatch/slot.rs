//! The place in which one generation of a plugin after another serves, and the one way into it.

use super::call_executor::{Batching, Unfinished};
use super::environment::Environment;
use super::gate::{Draining, Entry, Gate, Lease};
use super::generation::Generation;
use super::generation::phases::Running;
use super::generation::requests::Admission;
use super::kept::Kept;
use super::resources::Resources;
use super::runs::Runs;
use super::waiting::{Waiter, WaitingRoom};
use crate::bus::mailbox::Mailbox;
use crate::bus::subscriber::Delivery;
use crate::model::context::Context;
use crate::model::deadline::Deadline;
use crate::model::error::{CallError, ErrorCode};
use crate::model::schedule::Schedule;
use crate::runner::memory;
use crate::telemetry::calls::PluginCounters;
use parking_lot::Mutex;
use replug_watcher::Name;
use std::sync::Arc;
use std::time::Instant;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

pub(crate) struct Slot {
    resources: Arc<Resources>,
    gate: Gate,
    /// The generation in the gate, unless an `#[init(exclusive)]` has displaced that.
    running: Mutex<Option<Running>>,
    /// The generations that are starting, and those that no longer serve but have not ended yet.
    starting: TaskTracker,
    retiring: TaskTracker,
    kept: Kept,
    /// Held by the start that is next to be the only one.
    next_to_start: tokio::sync::Mutex<()>,
    waiting: WaitingRoom,
    /// Events wait here, whichever generation is to get them.
    events: Mailbox<Delivery>,
    runs: Runs,
}

/// The right to run one piece of work in the generation that serves.
pub(super) struct Admitted<'a> {
    slot: &'a Slot,
    lease: Arc<Lease>,
    /// `None` for a nested call, and for a task that needs none.
    permit: Option<OwnedSemaphorePermit>,
    deadline: Deadline,
}

/// A generation that has been swapped out, and is still to be shut down.
pub(crate) struct Retired {
    draining: Draining,
    running: Option<Running>,
    /// If the plugin comes back meanwhile, it finds this slot, and waits for the last checkpoint.
    slot: Arc<Slot>,
    _counted: TaskTrackerToken,
}

impl Slot {
    pub(super) fn new(name: Name, environment: Arc<Environment>) -> Self {
        // Once closed, a tracker can be waited on, and still takes more.
        let (starting, retiring) = (TaskTracker::new(), TaskTracker::new());
        starting.close();
        retiring.close();
        Self {
            events: Mailbox::new(&environment.limits),
            resources: Arc::new(Resources::new(name, environment)),
            gate: Gate::default(),
            running: Mutex::default(),
            starting,
            retiring,
            kept: Kept::default(),
            next_to_start: tokio::sync::Mutex::default(),
            waiting: WaitingRoom::default(),
            runs: Runs::default(),
        }
    }

    #[inline]
    pub fn resources(&self) -> &Arc<Resources> {
        &self.resources
    }

    /// The generation that serves, also during a hand-over.
    pub fn serving(&self) -> Result<Arc<Generation>, CallError> {
        self.gate.serving().ok_or_else(|| self.unavailable())
    }

    pub fn counters(&self) -> PluginCounters {
        let serving = self.gate.serving();
        let serving = serving.as_ref().map(|generation| &**generation.recorder());
        PluginCounters {
            kept_versions: self.kept.count() as u64,
            ..self.resources.recorder.read(serving)
        }
    }

    /// Ends the streams of those replaced versions that are `chosen`, before their grace is over.
    pub fn end_old_streams(&self, chosen: impl FnMut(&Generation) -> bool) {
        self.kept.end_streams(chosen);
    }

    pub(super) fn kept(&self) -> &Kept {
        &self.kept
    }

    /// The scheduled functions of the generation that serves.
    pub fn schedules(&self) -> Vec<Schedule> {
        self.gate.serving().map_or(Vec::new(), |serving| {
            self.runs.describe(serving.timetables())
        })
    }

    #[inline]
    pub(super) fn gate(&self) -> &Gate {
        &self.gate
    }

    pub(super) fn events(&self) -> &Mailbox<Delivery> {
        &self.events
    }

    pub(super) fn runs(&self) -> &Runs {
        &self.runs
    }

    pub(super) fn has_waiting_calls(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Waits out any hand-over, and queues until fewer than `max-running-calls` run, so that one
    /// plugin cannot take every thread. A refusal is counted.
    pub(super) async fn enter(
        &self,
        context: Context,
        waiter: Waiter,
    ) -> Result<Admitted<'_>, CallError> {
        self.enter_for(context, waiter, |_| false).await
    }

    /// The same for work that may be a task. That takes no thread, and queues only if an operator has
    /// set the limit.
    pub(super) async fn enter_for(
        &self,
        context: Context,
        waiter: Waiter,
        is_task: impl Fn(&Generation) -> bool,
    ) -> Result<Admitted<'_>, CallError> {
        self.try_to_enter(context, waiter, is_task)
            .await
            .or_else(|error| self.resources.refuse(error))
    }

    /// The same for a request to the router of `generation`, which takes no lease. `None` if that no
    /// longer serves.
    pub(super) async fn enter_router(
        &self,
        generation: &Generation,
        context: Context,
        waiter: Waiter,
    ) -> Result<Option<(Admission, Option<OwnedSemaphorePermit>)>, CallError> {
        let (requests, mut permit) = (generation.requests(), None);
        if self.resources.environment.limits.counts_tasks() {
            permit = self.permit(context, waiter, generation).await?;
        }
        while !requests.has_retired() {
            if let Some(admission) = requests.admit() {
                return Ok(Some((admission, permit)));
            }
            let deadline = waiter.deadline(context, generation.bounds().timeout, false);
            self.waiting
                .wait_for_router(&self.resources, deadline, requests.released())
                .await?;
        }
        Ok(None)
    }

    /// `None` if that generation has been replaced meanwhile.
    async fn permit(
        &self,
        context: Context,
        waiter: Waiter,
        generation: &Generation,
    ) -> Result<Option<OwnedSemaphorePermit>, CallError> {
        let permits = generation.permits();
        if let Ok(permit) = permits.clone().try_acquire_owned() {
            return Ok(Some(permit));
        }
        let acquired = self.wait(context, waiter, generation, permits.clone().acquire_owned());
        Ok(acquired.await?.ok())
    }

    async fn try_to_enter(
        &self,
        context: Context,
        waiter: Waiter,
        is_task: impl Fn(&Generation) -> bool,
    ) -> Result<Admitted<'_>, CallError> {
        loop {
            let lease = self.lease(context, waiter).await?;
            let (generation, mut permit) = (&lease.generation, None);
            if let Waiter::NestedCall(_) = waiter {
                generation.check_abandoned_calls()?;
            } else if !is_task(generation) || self.resources.environment.limits.counts_tasks() {
                permit = self.permit(context, waiter, generation).await?;
                if permit.is_none() {
                    continue;
                }
            }
            let deadline = waiter.deadline(
                context,
                generation.bounds().timeout,
                generation.can_interrupt(),
            );
            return Ok(Admitted {
                slot: self,
                lease,
                permit,
                deadline,
            });
        }
    }

    /// Waits out any hand-over. Without a permit, the work must stay on the caller's own thread.
    pub(super) async fn lease(
        &self,
        context: Context,
        waiter: Waiter,
    ) -> Result<Arc<Lease>, CallError> {
        loop {
            match self.gate.enter(context) {
                Entry::Open(lease) => return Ok(lease),
                Entry::Closed => return Err(self.unavailable()),
                Entry::OwnPause => {
                    let name = &self.resources.name;
                    let message = format!(
                        "{name} cannot be called from its own #[init] while it takes over state"
                    );
                    return Err(CallError::new(ErrorCode::Unavailable, message));
                }
                Entry::Paused(wake) => {
                    self.wait(context, waiter, &*self.serving()?, wake.wait())
                        .await?
                }
            }
        }
    }

    async fn wait<T>(
        &self,
        context: Context,
        waiter: Waiter,
        generation: &Generation,
        turn: impl Future<Output = T>,
    ) -> Result<T, CallError> {
        if let Waiter::Background = waiter {
            return Ok(turn.await);
        }
        let deadline = waiter.deadline(
            context,
            generation.bounds().timeout,
            generation.can_interrupt(),
        );
        self.waiting.wait(&self.resources, deadline, turn).await
    }

    /// Makes `next` serve, or nothing. Every call that starts after this gets the new one.
    pub(super) fn swap(self: &Arc<Self>, next: Option<Running>) -> Option<Retired> {
        let generation = next.as_ref().map(|next| next.generation().clone());
        if let Some(generation) = &generation {
            generation.begin_serving();
        }
        // First, so that a start which finds nothing serving also finds this.
        let counted = self.retiring.token();
        let mut running = self.running.lock();
        // Before it leaves the gate, so that it misses no event.
        if let Some(old) = self.gate.serving() {
            self.kept.add(&old);
        }
        if generation.is_none() {
            self.kept.end_streams(|_| true);
        }
        let (old, draining) = (
            std::mem::replace(&mut *running, next),
            self.gate.swap(generation)?,
        );
        // This wakes the calls that are queued for the old one, and they move on to the new one.
        draining.generation.requests().retire();
        draining.generation.permits().close();
        Some(Retired {
            draining,
            running: old,
            slot: self.clone(),
            _counted: counted,
        })
    }

    /// Gives `old` up for shutting down, although it stays in the gate. Its calls must be held.
    pub(super) fn displace(&self, old: &Arc<Generation>) -> Option<Running> {
        self.running
            .lock()
            .take_if(|running| Arc::ptr_eq(running.generation(), old))
    }

    /// Takes a displaced generation back. It is returned if it has left the gate meanwhile.
    pub(super) fn reinstate(&self, again: Running) -> Result<(), Running> {
        let mut running = self.running.lock();
        if !self.is_serving(again.generation()) {
            return Err(again);
        }
        *running = Some(again);
        Ok(())
    }

    pub(super) fn is_serving(&self, generation: &Arc<Generation>) -> bool {
        self.gate
            .serving()
            .is_some_and(|now| Arc::ptr_eq(&now, generation))
    }

    /// Counts a start for as long as the result lives.
    pub(super) fn count_start(&self) -> TaskTrackerToken {
        self.starting.token()
    }

    /// The same, once no other start is under way.
    pub(super) async fn count_only_start(&self) -> TaskTrackerToken {
        let _next = self.next_to_start.lock().await;
        self.starting.wait().await;
        self.count_start()
    }

    /// Waits until the generations that no longer serve have ended.
    pub(super) async fn all_retired(&self) {
        self.retiring.wait().await;
    }

    #[cold]
    fn unavailable(&self) -> CallError {
        let name = &self.resources.name;
        let message = format!("no version of {name} is serving: `replug show {name}` says why");
        CallError::new(ErrorCode::Unavailable, message)
    }
}

impl Admitted<'_> {
    pub fn generation(&self) -> &Arc<Generation> {
        &self.lease.generation
    }

    /// `context`, with the deadline of this work. A call that has no time left is refused.
    pub fn limit(&self, context: Context) -> Result<Context, CallError> {
        match self.deadline.time_left() {
            left if left.is_zero() => self.slot.resources.refuse(self.deadline.error()),
            left => Ok(context.limited_to(left)),
        }
    }

    /// For a task, which keeps the second result until it has ended.
    pub fn into_claim(self) -> (Deadline, impl Send + Sync + use<>) {
        (self.deadline, (self.lease, self.permit))
    }

    /// Runs `work` on another thread, and waits for it until the deadline. If the caller goes away
    /// before that, `on_unclaimed` gets the outcome, which must still be counted.
    ///
    /// `work` runs once. It is `FnMut` so that the caller's thread can free what it has captured.
    pub async fn run<T: Send + 'static>(
        self,
        mut work: impl FnMut(&Generation) -> Result<T, CallError> + Send + 'static,
        on_unclaimed: impl FnOnce(Result<T, CallError>) + Send + 'static,
    ) -> Result<T, CallError> {
        let Self {
            slot,
            lease,
            permit,
            deadline,
        } = self;
        let (generation, began) = (lease.generation.clone(), Instant::now());
        let batching = if permit.is_some() {
            Batching::Allowed
        } else {
            Batching::Never
        };
        let mut held = Some((lease, permit));
        let work = move || {
            // The lease and the permit last as long as the work, and no longer.
            let (lease, _permit) = held.take().expect("it runs once");
            work(&lease.generation)
        };
        let on_abandoned = |ended| generation.follow_abandoned_call(began, ended);
        let (runtime, timeout) = (
            &slot.resources.environment.runtime,
            deadline.time_left_at(began),
        );
        let executor = generation.executor();
        match executor
            .run(runtime, timeout, batching, work, on_abandoned, on_unclaimed)
            .await
        {
            Ok(outcome) => outcome,
            Err(Unfinished::TimedOut) => Err(deadline.error()),
            Err(Unfinished::Lost) if slot.gate.serving().is_none() => Err(slot.unavailable()),
            Err(Unfinished::Lost) => {
                Err(CallError::new(ErrorCode::Panic, "an interceptor panicked"))
            }
        }
    }
}

impl Retired {
    pub(super) fn generation(&self) -> &Arc<Generation> {
        &self.draining.generation
    }

    /// Waits for its last call and its last stream.
    pub async fn drained(&self) {
        self.slot.kept.keep_until_done(&self.draining).await;
    }

    /// Waits for that, and shuts it down.
    pub async fn finish(mut self) {
        let had_streams = self.generation().requests().has_any();
        self.drained().await;
        if let Some(running) = self.running.take() {
            let _permit = self
                .generation()
                .resources()
                .environment
                .limiter
                .acquire()
                .await;
            running.shut_down(Context::root()).await;
        }
        if had_streams {
            memory::trim_soon();
        }
    }

    /// For one whose calls do not end: saves what can be saved, and leaves it as it is.
    pub async fn leave_running(self) {
        if let Some(running) = self.running {
            running.leave().await;
        }
    }
}
