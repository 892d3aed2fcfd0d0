//! Holds a worker to `max-memory`, counting only what is the plugin's own.

use crate::runner::interface::STACK;
use crate::runner::native::debug::signals::SIGNAL_STACK;
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub(super) struct MemoryCap {
    bytes: Option<u64>,
    /// The limit that the worker inherited, which still holds.
    inherited: Rlimit,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    threads: u64,
    is_lifted: bool,
}

impl MemoryCap {
    pub fn new(bytes: Option<u64>) -> Self {
        Self {
            bytes,
            inherited: getrlimit(Resource::Data),
            state: Mutex::default(),
        }
    }

    /// The kernel counts whole stacks as data, used or not, and these are not the plugin's.
    pub fn add_thread(&self) {
        self.change(|state| state.threads += 1);
    }

    /// The limit stays as it is for now, as the thread's stack is still there.
    pub fn remove_thread(&self) {
        self.state.lock().threads -= 1;
    }

    /// Runs `work` without the cap.
    pub fn lifted<T>(&self, work: impl FnOnce() -> T) -> T {
        self.change(|state| state.is_lifted = true);
        let result = work();
        self.change(|state| state.is_lifted = false);
        result
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let Some(bytes) = self.bytes else { return };
        let stacks = state.threads * (STACK + SIGNAL_STACK) as u64;
        let mut limit = self.inherited;
        if !state.is_lifted {
            limit.current = Some(
                bytes
                    .saturating_add(stacks)
                    .min(limit.maximum.unwrap_or(u64::MAX)),
            );
        }
        // Any value up to the hard limit is allowed.
        let _ = setrlimit(Resource::Data, limit);
    }
}
