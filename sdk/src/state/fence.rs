//! Keeps a version that has been replaced from using the states that it has handed over.
//!
//! A hand-over waits for commands, but not for a router's streams and slow requests, which go on in the
//! old version. While it has any, the host closes this fence before it copies the states. Whatever
//! then locks a state waits, and is ended if the next version takes over.

use crate::abi::{Status, tasks};
use crate::outcome::Failure;
use crate::runtime;
use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    Open,
    Closed,
    Final,
    /// Open for good. The host's last word on it may arrive after this.
    Removed,
}

static POSITION: Mutex<Position> = Mutex::new(Position::Open);
static MOVED: Condvar = Condvar::new();
/// Whether `POSITION` lets code by, without its lock.
static IS_OPEN: AtomicBool = AtomicBool::new(true);
/// The threads that hold a state's lock, or are about to.
static THREADS_INSIDE: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// How many passes this thread holds. One that is inside may lock more states, as it could not
    /// leave otherwise.
    static PASSES: Cell<usize> = const { Cell::new(0) };
    /// Hooks pass the fence: the host knows when they run, and `#[shutdown]` may need the state.
    static IS_HOOK: Cell<bool> = const { Cell::new(false) };
    /// Whether the fence is what has last ended code on this thread.
    static HAS_ENDED: Cell<bool> = const { Cell::new(false) };
}

/// What the code that the fence ends unwinds with.
pub(crate) struct HandedOver;

impl HandedOver {
    pub fn failure() -> Failure {
        let message = "it locked a #[state] that the next version has taken over: from a stream or \
                       a slow request, reach state through host::call or the bus";
        Failure::new(Status::HANDED_OVER, message)
    }

    /// Whether this thread is unwinding with one.
    pub fn is_unwinding() -> bool {
        std::thread::panicking() && HAS_ENDED.get()
    }

    /// To be called at each real panic.
    pub fn forget() {
        HAS_ENDED.set(false);
    }
}

/// Held with a state's lock, and so on one thread.
pub(super) struct Pass(());

impl Pass {
    pub fn take() -> Self {
        if PASSES.get() == 0 {
            // `set` does these two the other way round, so one of them sees the other.
            THREADS_INSIDE.fetch_add(1, SeqCst);
            // A second panic would abort the process, so a destructor that unwinding runs gets by.
            while !IS_OPEN.load(SeqCst) && !IS_HOOK.get() && !std::thread::panicking() {
                THREADS_INSIDE.fetch_sub(1, SeqCst);
                wait_until_open();
                THREADS_INSIDE.fetch_add(1, SeqCst);
            }
        }
        PASSES.set(PASSES.get() + 1);
        Self(())
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        PASSES.set(PASSES.get() - 1);
        if PASSES.get() == 0 {
            THREADS_INSIDE.fetch_sub(1, SeqCst);
        }
    }
}

/// Unwinds if it never will be.
#[cold]
fn wait_until_open() {
    let mut now = *position();
    if now == Position::Closed {
        runtime::blocking(&mut || {
            let moved = MOVED.wait_while(position(), |now| *now == Position::Closed);
            now = *moved.unwrap_or_else(PoisonError::into_inner);
        });
    }
    if now == Position::Final {
        // The host logs a request's failure itself, and says which request it was.
        if !crate::connection::is_serving() {
            let (_, message) = HandedOver::failure().into_parts();
            log::warn!("a task or a thread of this version is ended, as {message}");
        }
        HAS_ENDED.set(true);
        std::panic::resume_unwind(Box::new(HandedOver));
    }
}

/// Moves it to the position that the host names. Fails if it is closed with a thread still inside.
pub(crate) fn set(name: &[u8]) -> Result<(), Failure> {
    let next = match str::from_utf8(name) {
        Ok(tasks::FENCE_CLOSED) => Position::Closed,
        Ok(tasks::FENCE_FINAL) => Position::Final,
        _ => Position::Open,
    };
    move_to(next);
    if next == Position::Closed && THREADS_INSIDE.load(SeqCst) > 0 {
        return Err(Failure::new(Status::CONFLICT, "a state is locked"));
    }
    Ok(())
}

/// For `#[shutdown]`, which may have the plugin's own threads use the state. No request is left then.
pub(crate) fn remove() {
    move_to(Position::Removed);
}

/// Runs `hook`, which must not unwind, past the fence.
pub(crate) fn as_hook<T>(hook: impl FnOnce() -> T) -> T {
    let outer = IS_HOOK.replace(true);
    let result = hook();
    IS_HOOK.set(outer);
    result
}

fn move_to(next: Position) {
    let mut now = position();
    if *now != Position::Removed {
        *now = next;
    }
    IS_OPEN.store(matches!(*now, Position::Open | Position::Removed), SeqCst);
    MOVED.notify_all();
}

fn position() -> MutexGuard<'static, Position> {
    POSITION.lock().unwrap_or_else(PoisonError::into_inner)
}
