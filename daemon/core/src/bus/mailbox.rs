//! A subscriber's queue, bounded in events and in bytes. A publisher never waits for it.

use crate::model::limits::Limits;
use parking_lot::Mutex;
use std::collections::VecDeque;

/// How many events of the largest size may wait.
const LARGE_EVENTS: usize = 4;

pub(crate) struct Mailbox<T> {
    max_items: usize,
    max_bytes: usize,
    state: Mutex<State<T>>,
}

struct State<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
    /// From the push that finds it idle until the pop that finds it empty.
    is_busy: bool,
}

pub(super) enum Pushed<T> {
    /// Its reader has to be started or woken.
    First,
    Behind,
    Refused(T),
}

impl<T> Mailbox<T> {
    pub fn new(limits: &Limits) -> Self {
        Self {
            max_items: limits.max_waiting_events,
            max_bytes: limits.max_payload_size.saturating_mul(LARGE_EVENTS),
            state: Mutex::new(State {
                items: VecDeque::new(),
                bytes: 0,
                is_busy: false,
            }),
        }
    }

    pub(super) fn push(&self, item: T, bytes: usize) -> Pushed<T> {
        let mut state = self.state.lock();
        if state.items.len() >= self.max_items || state.bytes + bytes > self.max_bytes {
            return Pushed::Refused(item);
        }
        state.items.push_back((item, bytes));
        state.bytes += bytes;
        if std::mem::replace(&mut state.is_busy, true) {
            Pushed::Behind
        } else {
            Pushed::First
        }
    }

    pub(super) fn pop(&self) -> Option<T> {
        let mut state = self.state.lock();
        let Some((item, bytes)) = state.items.pop_front() else {
            state.items.shrink_to(16);
            state.is_busy = false;
            return None;
        };
        state.bytes -= bytes;
        Some(item)
    }

    pub fn is_busy(&self) -> bool {
        self.state.lock().is_busy
    }
}
