//! One call's work, shared by its caller and the thread that runs it.
//!
//! It is one allocation, and the caller drops what the work has captured. Memory that one thread
//! allocates and another frees costs more than a quick call does.

use parking_lot::Mutex;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Poll, Waker};
use tokio::sync::oneshot;

pub(super) struct Job<W, T, U>(Mutex<State<W, T, U>>);

struct State<W, T, U> {
    stage: Stage,
    /// `None` while it runs.
    work: Option<W>,
    /// `None` at the end if the work has panicked, or was never run.
    value: Option<T>,
    caller: Option<Waker>,
    /// Whether the caller may be woken with the rest of a batch, rather than at once.
    is_in_batch: bool,
    on_unclaimed: Option<U>,
    /// Set once the caller has left. Dropping it says that the job has ended.
    abandoned: Option<oneshot::Sender<()>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    Running,
    Ended,
}

/// A job, as a thread sees it.
pub(super) trait Runnable: Send + Sync {
    /// Returns false if another thread has begun it. A caller in a batch is added to `to_wake`.
    fn run(&self, to_wake: &mut Vec<Waker>) -> bool;
    /// Ends it if it has not begun.
    fn cancel(&self);
}

impl<W, T, U: FnOnce(T)> Job<W, T, U> {
    /// `on_unclaimed` gets the result if the caller leaves without it.
    pub fn new(work: W, on_unclaimed: U, is_in_batch: bool) -> Self {
        Self(Mutex::new(State {
            stage: Stage::Waiting,
            work: Some(work),
            value: None,
            caller: None,
            is_in_batch,
            on_unclaimed: Some(on_unclaimed),
            abandoned: None,
        }))
    }

    pub fn poll_result(&self, context: &mut Context<'_>) -> Poll<Option<T>> {
        let mut state = self.0.lock();
        if state.stage != Stage::Ended {
            state.caller = Some(context.waker().clone());
            return Poll::Pending;
        }
        // A thread that is stuck in another call may hold this job for long.
        (state.work, state.on_unclaimed) = (None, None);
        Poll::Ready(state.value.take())
    }

    /// From now on its end wakes the caller at once. Returns true if it has not begun.
    pub fn leave_batch(&self) -> bool {
        let mut state = self.0.lock();
        state.is_in_batch = false;
        state.stage == Stage::Waiting
    }

    /// The caller has been told of a timeout, so any result is of no account.
    pub fn disown(&self) {
        self.0.lock().on_unclaimed = None;
    }

    /// The caller leaves. What this gives resolves when the job has ended.
    pub fn abandon(&self) -> oneshot::Receiver<()> {
        let (mut state, (sender, ended)) = (self.0.lock(), oneshot::channel());
        state.abandoned = Some(sender);
        if state.stage == Stage::Ended {
            state.clean_up();
        }
        ended
    }
}

impl<W, T, U: FnOnce(T)> State<W, T, U> {
    /// Gives the caller, if one is waiting.
    fn end(&mut self) -> Option<Waker> {
        self.stage = Stage::Ended;
        if self.abandoned.is_some() {
            self.clean_up();
        }
        self.caller.take()
    }

    /// Once the job has ended and its caller has left.
    fn clean_up(&mut self) {
        if let (Some(value), Some(on_unclaimed)) = (self.value.take(), self.on_unclaimed.take()) {
            on_unclaimed(value);
        }
        (self.work, self.abandoned) = (None, None);
    }
}

impl<W, T, U> Runnable for Job<W, T, U>
where
    W: FnMut() -> T + Send,
    T: Send,
    U: FnOnce(T) + Send,
{
    fn run(&self, to_wake: &mut Vec<Waker>) -> bool {
        let mut state = self.0.lock();
        let is_waiting = state.stage == Stage::Waiting;
        let Some(mut work) = state.work.take_if(|_| is_waiting) else {
            return false;
        };
        state.stage = Stage::Running;
        drop(state);
        let value = catch_unwind(AssertUnwindSafe(&mut work)).ok();
        let mut state = self.0.lock();
        (state.work, state.value) = (Some(work), value);
        let (caller, is_in_batch) = (state.end(), state.is_in_batch);
        drop(state);
        match caller {
            Some(caller) if is_in_batch => to_wake.push(caller),
            Some(caller) => caller.wake(),
            None => {}
        }
        true
    }

    fn cancel(&self) {
        let mut state = self.0.lock();
        if state.stage == Stage::Waiting
            && let Some(caller) = state.end()
        {
            drop(state);
            caller.wake();
        }
    }
}
