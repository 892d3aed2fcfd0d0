//! Collects a call's result, within its size limit and one memory budget for all large results.
//!
//! A result's size is not known until it is complete. So one that turns out large waits for room for
//! the largest, and gives back the rest at its end. Meanwhile the plugin is not read from.

use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use crate::model::limits::{Bounds, Limits};
use crate::runner::interface::Sink;
use parking_lot::{Condvar, Mutex};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Notify;

/// A result up to this size is not counted, and never waits.
const SMALL: usize = 1 << 20;
/// How many results of the largest size may be in memory at once.
const LARGE_RESULTS: usize = 8;
/// The same for the arguments of tasks.
const LARGE_ARGUMENTS: usize = 32;

/// A call's result as JSON, or the body of a web response. A large one counts towards replug's memory
/// budget until it is dropped.
#[derive(Default)]
pub struct ResultBytes {
    bytes: Vec<u8>,
    /// Where the result starts in them.
    start: usize,
    _reservation: Option<Reservation>,
}

impl ResultBytes {
    pub(super) fn new(bytes: Vec<u8>, reservation: Option<Reservation>) -> Self {
        Self {
            bytes,
            start: 0,
            _reservation: reservation,
        }
    }

    /// Only its last `length` bytes.
    pub(super) fn tail(self, length: usize) -> Self {
        Self {
            start: self.bytes.len() - length,
            ..self
        }
    }

    /// The bytes, which then no longer count.
    pub fn into_vec(mut self) -> Vec<u8> {
        self.bytes.drain(..self.start);
        self.bytes
    }
}

impl AsRef<[u8]> for ResultBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl std::fmt::Debug for ResultBytes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        String::from_utf8_lossy(self.as_ref()).fmt(f)
    }
}

/// A blocking call waits for it inside the plugin's own code, and so cannot use the runtime.
pub(crate) struct Budget {
    free: Mutex<usize>,
    returned: Condvar,
    /// The same, for tasks.
    returned_async: Notify,
}

/// Dropping it gives its amount back.
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    amount: usize,
}

impl Budget {
    /// In bytes.
    pub fn for_results(limits: &Limits) -> Arc<Self> {
        Self::new(limits.max_payload_size.saturating_mul(LARGE_RESULTS))
    }

    /// In bytes, for the `async` commands that are running.
    pub fn for_arguments(limits: &Limits) -> Arc<Self> {
        Self::new(
            limits
                .max_payload_size
                .max(SMALL)
                .saturating_mul(LARGE_ARGUMENTS),
        )
    }

    pub fn try_take(self: &Arc<Self>, amount: usize) -> Option<Reservation> {
        self.take(amount, Instant::now())
    }

    fn new(amount: usize) -> Arc<Self> {
        Arc::new(Self {
            free: Mutex::new(amount),
            returned: Condvar::new(),
            returned_async: Notify::new(),
        })
    }

    fn take(self: &Arc<Self>, amount: usize, deadline: Instant) -> Option<Reservation> {
        let mut free = self.free.lock();
        self.returned
            .wait_while_until(&mut free, |free| *free < amount, deadline);
        *free = free.checked_sub(amount)?;
        Some(Reservation {
            budget: self.clone(),
            amount,
        })
    }

    async fn take_async(self: &Arc<Self>, amount: usize) -> Reservation {
        loop {
            let returned = self.returned_async.notified();
            if let Some(taken) = self.try_take(amount) {
                return taken;
            }
            returned.await;
        }
    }
}

impl Reservation {
    fn shrink_to(&mut self, amount: usize) {
        *self.budget.free.lock() += self.amount - amount;
        self.amount = amount;
        self.budget.returned.notify_all();
        self.budget.returned_async.notify_waiters();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// What the results of one generation may take.
pub(super) struct ResultLimits {
    bounds: Bounds,
    /// In bytes, for all plugins.
    shared: Arc<Budget>,
    /// In results. One generation that stalls while it answers leaves half the budget to the others.
    own: Arc<Budget>,
}

impl ResultLimits {
    pub fn new(bounds: Bounds, shared: Arc<Budget>) -> Self {
        Self {
            bounds,
            shared,
            own: Budget::new(LARGE_RESULTS / 2),
        }
    }

    /// The largest result of a plugin whose `own` limit is this. It leaves half the budget to others.
    pub fn max_size(own: usize, limits: &Limits) -> usize {
        own.min(limits.max_payload_size.saturating_mul(LARGE_RESULTS / 2))
    }

    /// For a task, which says how large its result is before it sends that. Waits for room.
    pub async fn reserve(&self, size: usize) -> Result<Option<Reservation>, CallError> {
        if size > self.bounds.max_size {
            return Err(CallError::answer_too_large("result", self.bounds.max_size));
        }
        if size <= SMALL {
            return Ok(None);
        }
        Ok(Some(self.shared.take_async(size).await))
    }
}

pub(super) struct ResultSink<'a> {
    bytes: &'a mut Vec<u8>,
    limits: &'a ResultLimits,
    /// The number of the call's context, which has its deadline.
    context: u64,
    /// How many bytes it may hold, as things stand.
    room: usize,
    size: Size,
}

enum Size {
    Small,
    Large {
        bytes: Reservation,
        _turn: Reservation,
    },
    Refused(Box<CallError>),
}

impl<'a> ResultSink<'a> {
    #[inline]
    pub fn new(bytes: &'a mut Vec<u8>, limits: &'a ResultLimits, context: u64) -> Self {
        Self {
            bytes,
            limits,
            context,
            room: SMALL.min(limits.bounds.max_size),
            size: Size::Small,
        }
    }

    /// What the result takes of the budget, or why it was refused.
    #[inline]
    pub fn finish(self) -> Result<Option<Reservation>, CallError> {
        match self.size {
            Size::Small => Ok(None),
            Size::Large { mut bytes, .. } => {
                self.bytes.shrink_to_fit();
                bytes.shrink_to(self.bytes.len());
                Ok(Some(bytes))
            }
            Size::Refused(error) => Err(*error),
        }
    }

    /// Makes room for `length` bytes in all, or refuses the result.
    #[cold]
    fn grow(&mut self, length: usize) {
        let max = self.limits.bounds.max_size;
        let size = match self.size {
            Size::Refused(_) => return,
            Size::Small if length <= max => self.reserve(max),
            _ => Size::Refused(Box::new(CallError::answer_too_large("result", max))),
        };
        self.room = max;
        if let Size::Refused(_) = size {
            (self.room, *self.bytes) = (0, Vec::new());
        }
        self.size = size;
    }

    fn reserve(&self, amount: usize) -> Size {
        // It gives up a little before the caller does, who is then told why.
        let left = Context::from_number(self.context)
            .time_left()
            .unwrap_or(self.limits.bounds.timeout);
        let deadline = Instant::now() + left.saturating_sub(Duration::from_millis(50));
        if let Some(turn) = self.limits.own.take(1, deadline)
            && let Some(bytes) = self.limits.shared.take(amount, deadline)
        {
            return Size::Large { bytes, _turn: turn };
        }
        let message = "the call ran, but too many large results are waiting to be read: try later";
        Size::Refused(Box::new(CallError::new(ErrorCode::Overloaded, message)))
    }
}

impl Sink for ResultSink<'_> {
    #[inline]
    fn write(&mut self, part: &[u8]) {
        let length = self.bytes.len() + part.len();
        if length > self.room {
            self.grow(length);
        }
        if length > self.bytes.capacity() && length > SMALL && length <= self.room {
            // Doubling alone could take twice what is reserved.
            self.bytes
                .reserve_exact((length * 2).min(self.room) - self.bytes.len());
        }
        if length <= self.room {
            self.bytes.extend_from_slice(part);
        }
    }

    fn reset(&mut self) {
        self.bytes.clear();
    }
}
