//! The waits of a call before it runs: for a hand-over to end, and for one of its generation's permits.

use super::gate::{Entry, Lease};
use super::generation::Generation;
use super::slot::Slot;
use crate::model::context::Context;
use crate::model::deadline::Deadline;
use crate::model::error::{CallError, ErrorCode};
use crate::model::time::timeout_on;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;
use tokio::sync::OwnedSemaphorePermit;

/// What waits to enter a slot.
#[derive(Clone, Copy)]
pub(super) enum Waiter {
    /// A call that began then. Only so many may wait, and only until their deadlines.
    Call(Instant),
    /// The same from a plugin. It needs no permit, as its callers may hold them all.
    NestedCall(Instant),
    /// Events have a bounded queue of their own, so their wait is not limited here. Nor is that of a
    /// scheduled run.
    Event,
}

/// The right to be one of a generation's running calls.
pub(super) struct CallPermit {
    pub lease: Arc<Lease>,
    /// `None` for a nested call.
    pub permit: Option<OwnedSemaphorePermit>,
}

impl Slot {
    /// Queues until fewer than `max-running-calls` run, so that one plugin cannot take every thread.
    pub(super) async fn acquire(
        &self,
        context: Context,
        waiter: Waiter,
    ) -> Result<CallPermit, CallError> {
        loop {
            let lease = self.lease(context, waiter).await?;
            let generation = &lease.generation;
            if let Waiter::NestedCall(_) = waiter {
                self.check_abandoned_calls(generation)?;
                return Ok(CallPermit {
                    lease,
                    permit: None,
                });
            }
            let running = &generation.running_calls;
            let permit = match running.clone().try_acquire_owned() {
                Ok(permit) => Ok(permit),
                Err(_) => {
                    self.wait(context, waiter, generation, running.clone().acquire_owned())
                        .await?
                }
            };
            // It fails only if that generation has been replaced meanwhile.
            if let Ok(permit) = permit {
                return Ok(CallPermit {
                    lease,
                    permit: Some(permit),
                });
            }
        }
    }

    /// Nested calls take no permit, so this is what keeps a plugin that hangs from taking a thread
    /// for each of them.
    fn check_abandoned_calls(&self, generation: &Generation) -> Result<(), CallError> {
        let max = self.environment.limits.max_running_calls;
        if generation.host.health.abandoned_calls() < max {
            return Ok(());
        }
        let message = format!(
            "{max} calls to {} have timed out and still run: try later",
            self.name
        );
        Err(CallError::new(ErrorCode::Overloaded, message))
    }

    /// Waits out any hand-over.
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
                    let message = format!(
                        "{} cannot be called from its own #[init] while it takes over state",
                        self.name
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

    /// Every wait of a call before it runs is this one.
    async fn wait<T>(
        &self,
        context: Context,
        waiter: Waiter,
        generation: &Generation,
        turn: impl Future<Output = T>,
    ) -> Result<T, CallError> {
        if let Waiter::Event = waiter {
            return Ok(turn.await);
        }
        let (_queued, deadline) = (self.join_queue()?, waiter.deadline(context, generation));
        let turn = timeout_on(&self.environment.runtime, deadline.time_left(), turn).await;
        turn.ok_or_else(|| deadline.error())
    }

    pub(super) fn has_waiting_calls(&self) -> bool {
        self.waiting_calls.load(Ordering::Relaxed) > 0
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
}

impl Waiter {
    pub(super) fn began(self) -> Instant {
        match self {
            Self::Call(began) | Self::NestedCall(began) => began,
            Self::Event => Instant::now(),
        }
    }

    /// An event's time begins only when it runs, and does not end when its collector gives up.
    pub(super) fn deadline(self, context: Context, generation: &Generation) -> Deadline {
        let timeout = generation.bounds.timeout;
        match self {
            Self::Call(began) | Self::NestedCall(began) => Deadline::new(context, began, timeout),
            // A runner that has a timeout of its own knows whether the event was seen, so it goes first.
            Self::Event if generation.can_interrupt => {
                Deadline::new(Context::root(), Instant::now(), timeout * 2)
            }
            Self::Event => Deadline::new(Context::root(), Instant::now(), timeout),
        }
    }
}
