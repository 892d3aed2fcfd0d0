//! Lets one test at a time have a host.

use std::sync::{Condvar, Mutex, PoisonError};
use std::thread::{self, ThreadId};

/// The thread that took the current turn.
static HOLDER: Mutex<Option<ThreadId>> = Mutex::new(None);
static ENDED: Condvar = Condvar::new();

/// Unlike a mutex's guard, this can be held across an `await` in a task that changes threads.
pub(super) struct Turn(());

impl Turn {
    #[inline]
    pub fn take() -> Self {
        let this_thread = Some(thread::current().id());
        let mut holder = HOLDER.lock().unwrap_or_else(PoisonError::into_inner);
        assert!(
            *holder != this_thread,
            "this test has a TestHost already: drop that one first"
        );
        while holder.is_some() {
            holder = ENDED.wait(holder).unwrap_or_else(PoisonError::into_inner);
        }
        *holder = this_thread;
        Self(())
    }
}

impl Drop for Turn {
    #[inline]
    fn drop(&mut self) {
        *HOLDER.lock().unwrap_or_else(PoisonError::into_inner) = None;
        ENDED.notify_one();
    }
}
