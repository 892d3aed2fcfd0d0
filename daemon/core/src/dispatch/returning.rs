//! The plugins that served in the last run and are not back yet. Calls wait for those.

use replug_watcher::Name;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::sync::watch;

#[derive(Default)]
pub(super) struct Returning {
    /// Spares calls the lock for the rest of the run.
    has_any: AtomicBool,
    names: watch::Sender<BTreeSet<Name>>,
}

impl Returning {
    pub fn set(&self, names: BTreeSet<Name>) {
        self.has_any.store(!names.is_empty(), Ordering::SeqCst);
        self.names.send_replace(names);
    }

    #[inline]
    pub fn has_any(&self) -> bool {
        self.has_any.load(Ordering::SeqCst)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.has_any() && self.names.borrow().contains(name)
    }

    /// Stops waiting for the names that `keep` rejects.
    pub fn retain(&self, keep: impl Fn(&Name) -> bool) {
        let mut names = self.names.borrow().clone();
        names.retain(keep);
        self.set(names);
    }

    /// Waits until `is_over`, which is asked at each change, or until none is left.
    pub async fn wait(&self, is_over: impl Fn() -> bool) {
        let mut changes = self.names.subscribe();
        while self.has_any() && !is_over() && changes.changed().await.is_ok() {}
    }
}
