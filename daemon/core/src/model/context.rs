//! What travels with a call through every nested call: its depth, when it began, its deadline, and
//! its request id.

use super::request_id::RequestId;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// Rises with each pause for a hand-over, in any plugin.
static EPOCH: AtomicU64 = AtomicU64::new(0);
static PAUSING: Mutex<()> = Mutex::new(());
/// Deadlines are counted from here.
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// A run of bits in a context.
#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    bits: u32,
}

const DEPTH: Field = Field { shift: 0, bits: 15 };
/// Set in a number whose `BEGAN` holds a ticket of [`Tickets`] instead.
const HAS_TICKET: Field = Field { shift: 15, bits: 1 };
/// Set for the hooks of a version that is starting.
const STARTING: Field = Field { shift: 16, bits: 1 };
/// It wraps around, so only its distance from another epoch has a meaning.
const BEGAN: Field = Field {
    shift: 17,
    bits: 19,
};
/// In milliseconds, and it wraps around too. 0 is no deadline.
const DEADLINE: Field = Field {
    shift: 36,
    bits: 27,
};
/// Always set, as a plugin sends 0 from a thread of its own.
const IS_CONTEXT: u64 = 1 << 63;

/// A deadline further off than this cannot be told from one in the past, so it counts as none.
const FURTHEST_DEADLINE: Duration = Duration::from_secs(18 * 3600);

/// A nested call ends a tenth of the remaining time before its caller, within these bounds.
const MIN_MARGIN: Duration = Duration::from_millis(50);
const MAX_MARGIN: Duration = Duration::from_secs(1);

/// How long a nested call may take, if its caller has this much time left.
pub(crate) fn less_margin(left: Duration) -> Duration {
    left - (left / 10).clamp(MIN_MARGIN, MAX_MARGIN).min(left / 2)
}

impl Field {
    #[inline]
    const fn max(self) -> u64 {
        (1 << self.bits) - 1
    }

    /// How far `to` is ahead of `from`, the short way round.
    fn distance(self, from: u64, to: u64) -> i64 {
        let unused = u64::BITS - self.bits;
        (to.wrapping_sub(from) << unused).cast_signed() >> unused
    }
}

/// It crosses the ABI as one number, which a plugin only hands back.
#[derive(Clone, Copy)]
pub(crate) struct Context {
    bits: u64,
    pub request_id: Option<RequestId>,
}

/// The contexts with a request id that one generation is serving. A number has no room for an id, so
/// it carries a ticket for one of these.
#[derive(Default)]
pub(crate) struct Tickets(Mutex<(u64, BTreeMap<u64, Issued>)>);

#[derive(Clone, Copy)]
enum Issued {
    Call(Context),
    /// Of a stream. That has no deadline, and no hand-over waits for it. So each call that it makes
    /// begins afresh, with this timeout.
    Stream(Option<RequestId>, Duration),
}

/// Its number stands for its context until it is dropped.
pub(crate) struct Ticket<T: Deref<Target = Tickets>> {
    pub number: u64,
    issued: Option<(T, u64)>,
}

impl<T: Deref<Target = Tickets>> Ticket<T> {
    #[inline]
    pub fn new(tickets: T, context: Context) -> Self {
        if context.request_id.is_none() {
            return Self {
                number: context.bits,
                issued: None,
            };
        }
        Self::unique(tickets, context)
    }

    /// One whose number no other has while it lives, and which can therefore name a task.
    pub fn unique(tickets: T, context: Context) -> Self {
        let ticket = tickets.issue(context);
        Self {
            number: context.with(HAS_TICKET, 1).with(BEGAN, ticket).bits,
            issued: Some((tickets, ticket)),
        }
    }

    /// From now on it keeps only its request id, and each call that is made with it gets `timeout`.
    pub fn turn_into_stream(&self, timeout: Duration) {
        if let Some((tickets, ticket)) = &self.issued
            && let Some(issued) = tickets.0.lock().1.get_mut(ticket)
            && let Issued::Call(context) = *issued
        {
            *issued = Issued::Stream(context.request_id, timeout);
        }
    }
}

impl Tickets {
    fn issue(&self, context: Context) -> u64 {
        let (last, issued) = &mut *self.0.lock();
        // They wrap around, and a slow call may still hold the next one.
        *last = (*last + 1) & BEGAN.max();
        while issued.contains_key(last) {
            *last = (*last + 1) & BEGAN.max();
        }
        issued.insert(*last, Issued::Call(context));
        *last
    }

    fn withdraw(&self, ticket: u64) {
        self.0.lock().1.remove(&ticket);
    }

    /// The context that a plugin's request carries as the number `given`.
    pub fn redeem(&self, given: u64) -> Context {
        let given = Context::from_number(given);
        if given.get(HAS_TICKET) == 0 {
            return given;
        }
        match self.0.lock().1.get(&given.get(BEGAN)) {
            Some(Issued::Call(context)) => *context,
            Some(Issued::Stream(request_id, timeout)) => Context {
                request_id: *request_id,
                ..Context::root().limited_to(*timeout)
            },
            // A worker's code may run on after its call has timed out.
            None => given
                .with(HAS_TICKET, 0)
                .with(BEGAN, EPOCH.load(Ordering::SeqCst)),
        }
    }
}

impl<T: Deref<Target = Tickets>> Drop for Ticket<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some((tickets, ticket)) = &self.issued {
            tickets.withdraw(*ticket);
        }
    }
}

impl Context {
    /// For a call that is part of no other.
    #[inline]
    pub fn root() -> Self {
        Self::from_number(IS_CONTEXT).with(BEGAN, EPOCH.load(Ordering::SeqCst))
    }

    /// The same, with the id of the [scope](RequestId::scope) that this task is in.
    pub fn in_scope() -> Self {
        Self {
            request_id: RequestId::current(),
            ..Self::root()
        }
    }

    pub fn with_request_id(self, request_id: RequestId) -> Self {
        Self {
            request_id: Some(request_id),
            ..self
        }
    }

    /// For the hooks of a version that is starting. No other start has the same.
    pub fn starting() -> Self {
        Self::begin_epoch(|_| {}).with(STARTING, 1)
    }

    /// What the number `given` says by itself, which includes the deadline.
    #[inline]
    pub fn from_number(given: u64) -> Self {
        match given {
            0 => Self::root(),
            bits => Self {
                bits,
                request_id: None,
            },
        }
    }

    /// For a request that a plugin makes within this one. `None` if that is too deep.
    ///
    /// Its deadline is a little sooner, so that the plugin still has time to handle a timeout.
    pub fn nested(self, max_depth: usize) -> Option<Self> {
        let depth = self.get(DEPTH);
        if depth >= (max_depth as u64).min(DEPTH.max()) {
            return None;
        }
        let inner = self.with(DEPTH, depth + 1);
        Some(match self.time_left() {
            Some(left) => inner.limited_to(less_margin(left)),
            None => inner,
        })
    }

    /// Without its request id.
    #[inline]
    pub fn number(self) -> u64 {
        self.bits
    }

    /// Brings the deadline forward to `timeout` from now, unless it is sooner already.
    pub fn limited_to(self, timeout: Duration) -> Self {
        if timeout > FURTHEST_DEADLINE {
            return self;
        }
        let deadline = ((ORIGIN.elapsed() + timeout).as_millis() as u64 & DEADLINE.max()).max(1);
        match self.get(DEADLINE) {
            earlier @ 1.. if DEADLINE.distance(earlier, deadline) > 0 => self,
            _ => self.with(DEADLINE, deadline),
        }
    }

    /// When the first of the callers that wait for this call gives up.
    pub fn deadline(self) -> Option<Instant> {
        let deadline = Some(self.get(DEADLINE)).filter(|deadline| *deadline != 0)?;
        let now = ORIGIN.elapsed().as_millis() as u64;
        let since_origin = now.saturating_add_signed(DEADLINE.distance(now, deadline));
        Some(*ORIGIN + Duration::from_millis(since_origin))
    }

    pub fn time_left(self) -> Option<Duration> {
        Some(self.deadline()?.saturating_duration_since(Instant::now()))
    }

    /// For work that must still be done after its caller has given up.
    pub fn without_expired_deadline(self) -> Self {
        match self.time_left() {
            Some(Duration::ZERO) => self.with(DEADLINE, 0),
            _ => self,
        }
    }

    /// Begins an epoch, and gives its first context. `pause` runs first, so every call that got
    /// past it belongs to an earlier epoch.
    pub fn begin_epoch(pause: impl FnOnce(Self)) -> Self {
        let _alone = PAUSING.lock();
        let next = EPOCH.load(Ordering::SeqCst) + 1;
        let context = Self::from_number(IS_CONTEXT).with(BEGAN, next);
        pause(context);
        EPOCH.store(next, Ordering::SeqCst);
        context
    }

    pub fn is_nested(self) -> bool {
        self.get(DEPTH) > 0
    }

    pub fn began_before(self, pause: Self) -> bool {
        BEGAN.distance(self.get(BEGAN), pause.get(BEGAN)) > 0
    }

    /// Whether this comes from a hook of a version that is starting.
    pub fn is_starting(self) -> bool {
        self.get(STARTING) == 1
    }

    /// Whether this comes from the hooks that got `start` as their context.
    pub fn is_within(self, start: Self) -> bool {
        self.is_starting() && self.get(BEGAN) == start.get(BEGAN)
    }

    #[inline]
    fn get(self, field: Field) -> u64 {
        self.bits >> field.shift & field.max()
    }

    #[inline]
    fn with(self, field: Field, value: u64) -> Self {
        let bits = self.bits & !(field.max() << field.shift) | (value & field.max()) << field.shift;
        Self { bits, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nested_call_ends_before_its_caller() {
        let hour = Duration::from_secs(3600);
        let outer = Context::root().limited_to(hour);
        let inner = outer.nested(2).unwrap();
        assert_eq!(inner.limited_to(hour * 2).deadline(), inner.deadline());
        let margin = outer.deadline().unwrap() - inner.deadline().unwrap();
        assert!(margin > MIN_MARGIN && margin < MAX_MARGIN * 2, "{margin:?}");
        assert!(inner.limited_to(hour / 2).deadline().unwrap() < outer.deadline().unwrap());
        assert!(outer.deadline().unwrap() > Instant::now() + hour / 2);
        assert_eq!(Context::root().limited_to(Duration::MAX).deadline(), None);
        assert!(inner.nested(1).is_none());
    }

    #[test]
    fn epochs_keep_their_order_where_they_wrap_around() {
        let [last, first] =
            [BEGAN.max(), BEGAN.max() + 1].map(|epoch| Context::root().with(BEGAN, epoch));
        assert!(last.began_before(first) && !first.began_before(last) && !last.began_before(last));
        assert_ne!(first.number(), 0);
    }
}
