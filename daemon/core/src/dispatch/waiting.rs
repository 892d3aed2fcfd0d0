//! The calls that wait to enter a slot: for a hand-over to end, or for a permit to run.

use super::resources::Resources;
use crate::model::context::Context;
use crate::model::deadline::Deadline;
use crate::model::error::{CallError, ErrorCode};
use crate::model::time::timeout_on;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

/// What waits to enter a slot.
#[derive(Clone, Copy)]
pub(super) enum Waiter {
    /// A command or a web request that began then. Only so many may wait, and only until their deadlines.
    Call(Instant),
    /// A command from a plugin. It needs no permit, as its callers may hold them all.
    NestedCall(Instant),
    /// An event or a scheduled run. Events have a bounded queue of their own, and runs do not overlap,
    /// so this wait is not limited.
    Background,
}

impl Waiter {
    /// In a generation with this call `timeout`. An event's time begins only when it runs, and does
    /// not end when its collector gives up.
    pub fn deadline(self, context: Context, timeout: Duration, can_interrupt: bool) -> Deadline {
        match self {
            Self::Call(began) | Self::NestedCall(began) => Deadline::new(context, began, timeout),
            // A runner that has a timeout of its own knows whether the event was seen, so it goes first.
            Self::Background if can_interrupt => {
                Deadline::new(Context::root(), Instant::now(), timeout * 2)
            }
            Self::Background => Deadline::new(Context::root(), Instant::now(), timeout),
        }
    }
}

#[derive(Default)]
pub(super) struct WaitingRoom {
    calls: AtomicUsize,
    router_requests: AtomicUsize,
}

impl WaitingRoom {
    pub fn is_empty(&self) -> bool {
        self.calls.load(Ordering::Relaxed) + self.router_requests.load(Ordering::Relaxed) == 0
    }

    /// For a router's request during a hand-over. As many may wait as could run.
    pub async fn wait_for_router(
        &self,
        plugin: &Resources,
        deadline: Deadline,
        turn: impl Future<Output = ()>,
    ) -> Result<(), CallError> {
        self.router_requests.fetch_add(1, Ordering::Relaxed);
        scopeguard::defer! { self.router_requests.fetch_sub(1, Ordering::Relaxed); }
        let turn = timeout_on(&plugin.environment.runtime, deadline.time_left(), turn).await;
        turn.ok_or_else(|| deadline.error())
    }

    /// Waits for `turn`, unless too many are waiting already.
    pub async fn wait<T>(
        &self,
        plugin: &Resources,
        deadline: Deadline,
        turn: impl Future<Output = T>,
    ) -> Result<T, CallError> {
        let (name, max) = (&plugin.name, plugin.environment.limits.max_waiting_calls);
        let others = self.calls.fetch_add(1, Ordering::Relaxed);
        scopeguard::defer! { self.calls.fetch_sub(1, Ordering::Relaxed); }
        if others >= max {
            let message = format!(
                "{max} calls are waiting for {name}: try later, or raise max-waiting-calls"
            );
            return Err(CallError::new(ErrorCode::Overloaded, message));
        }
        let turn = timeout_on(&plugin.environment.runtime, deadline.time_left(), turn).await;
        turn.ok_or_else(|| deadline.error())
    }
}
