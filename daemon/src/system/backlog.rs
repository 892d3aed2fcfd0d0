//! The queue between the threads that log and the one that writes, to stderr or to a file.
//!
//! Nothing waits for the log. When the queue is full, lines are dropped and counted, and the log
//! says how many as soon as it takes lines again.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const CAPACITY: usize = 4096;
/// While the queue stays full, dropped lines are reported this often.
const REPORT_EVERY: Duration = Duration::from_secs(1);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

static DROPPED: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// This thread is logging a report of dropped lines, which must get into a full queue.
    static IS_REPORTING: Cell<bool> = const { Cell::new(false) };
}

/// The lines dropped since the start. One that both stderr and the file have lost counts twice.
pub fn lines_dropped() -> u64 {
    DROPPED.load(Ordering::Relaxed)
}

pub(super) struct Backlog<T> {
    /// Where the lines go, as a report names it.
    destination: &'static str,
    state: Mutex<State<T>>,
    filled: Condvar,
    drained: Condvar,
}

struct State<T> {
    queue: VecDeque<T>,
    /// The writer has taken an item, and has not come back for the next.
    is_writing: bool,
    /// Lines dropped since the last report.
    unreported: u64,
    reported_at: Instant,
}

impl<T> Backlog<T> {
    pub fn new(destination: &'static str) -> Self {
        Self {
            destination,
            state: Mutex::new(State {
                queue: VecDeque::new(),
                is_writing: false,
                unreported: 0,
                reported_at: Instant::now(),
            }),
            filled: Condvar::new(),
            drained: Condvar::new(),
        }
    }

    /// Queues a line, or counts it as dropped.
    pub fn push_line(&self, line: T) {
        if !self.try_push(line) {
            self.count_dropped();
        }
    }

    /// Queues an item if there is room.
    pub fn try_push(&self, item: T) -> bool {
        let capacity = if IS_REPORTING.get() {
            2 * CAPACITY
        } else {
            CAPACITY
        };
        let has_room = self.lock().queue.len() < capacity;
        if has_room {
            self.force_push(item);
        }
        has_room
    }

    /// Queues an item even if there is no room.
    pub fn force_push(&self, item: T) {
        self.lock().queue.push_back(item);
        self.filled.notify_one();
    }

    /// Waits until all that is queued has been written, but not for ever.
    pub fn flush(&self) {
        let is_busy = |state: &mut State<T>| state.is_writing || !state.queue.is_empty();
        drop(
            self.drained
                .wait_timeout_while(self.lock(), FLUSH_TIMEOUT, is_busy),
        );
    }

    /// For the writer: the next item, unless `timeout` passes first.
    pub fn pop(&self, timeout: Duration) -> Option<T> {
        let mut state = self.lock();
        state.is_writing = false;
        if state.queue.is_empty() {
            self.drained.notify_all();
        }
        let (mut state, _) = self
            .filled
            .wait_timeout_while(state, timeout, |state| state.queue.is_empty())
            .unwrap_or_else(PoisonError::into_inner);
        state.is_writing = !state.queue.is_empty();
        state.queue.pop_front()
    }

    /// For the writer: takes note of how writing a line went.
    pub fn record(&self, written: io::Result<()>) {
        match written {
            Ok(()) => self.report_dropped(),
            Err(_) => self.count_dropped(),
        }
    }

    fn count_dropped(&self) {
        DROPPED.fetch_add(1, Ordering::Relaxed);
        self.lock().unreported += 1;
    }

    fn report_dropped(&self) {
        let mut state = self.lock();
        let is_due = state.queue.is_empty() || state.reported_at.elapsed() > REPORT_EVERY;
        if state.unreported == 0 || !is_due {
            return;
        }
        let dropped = std::mem::take(&mut state.unreported);
        state.reported_at = Instant::now();
        // Logging comes back to this queue.
        drop(state);
        IS_REPORTING.set(true);
        tracing::warn!(
            "{dropped} log lines were dropped, as {} was too slow or full: check it, or log less \
             with --log",
            self.destination
        );
        IS_REPORTING.set(false);
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
