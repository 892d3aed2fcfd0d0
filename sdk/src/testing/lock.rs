//! Lets one test at a time have a host.

use std::sync::{Condvar, Mutex, PoisonError};
use std::thread::{self, ThreadId};

/// The thread that acquired the lock, while it is held.
static HOLDER: Mutex<Option<ThreadId>> = Mutex::new(None);
static RELEASED: Condvar = Condvar::new();

/// The exclusive right to be the host. Unlike a mutex's guard, it can be held across an `await` in
/// a task that changes threads.
pub(super) struct HostLock(());

impl HostLock {
    #[inline]
    pub fn acquire() -> Self {
        let this_thread = Some(thread::current().id());
        let mut holder = HOLDER.lock().unwrap_or_else(PoisonError::into_inner);
        assert!(
            *holder != this_thread,
            "this test has a TestHost already: drop that one first"
        );
        while holder.is_some() {
            holder = RELEASED
                .wait(holder)
                .unwrap_or_else(PoisonError::into_inner);
        }
        *holder = this_thread;
        Self(())
    }
}

impl Drop for HostLock {
    #[inline]
    fn drop(&mut self) {
        *HOLDER.lock().unwrap_or_else(PoisonError::into_inner) = None;
        RELEASED.notify_one();
    }
}
