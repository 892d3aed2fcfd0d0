//! What a node's reporter knows that its watch cannot see: whether Consul still has the data that
//! the watch last read.
//!
//! A blocking query wakes only for a higher index. A restored snapshot or a recursive delete above
//! the prefix need not raise it, but either also takes away the node's report or its session.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use tokio::sync::Notify;
use tokio::time::Instant;

#[derive(Default)]
pub(super) struct Continuity {
    relist: Notify,
    losses: AtomicU64,
    /// The node's session, and the time before which it cannot expire.
    session: Mutex<Option<(String, Instant)>>,
}

impl Continuity {
    /// Has the watch read the prefix again, without blocking.
    pub fn request_listing(&self) {
        self.relist.notify_one();
    }

    pub async fn listing_requested(&self) {
        self.relist.notified().await;
    }

    /// Records that Consul has lost something that nobody deleted.
    pub fn note_loss(&self) {
        self.losses.fetch_add(1, Ordering::SeqCst);
        self.request_listing();
    }

    pub fn losses(&self) -> u64 {
        self.losses.load(Ordering::SeqCst)
    }

    pub fn set_session(&self, session: Option<(String, Instant)>) {
        *self.session.lock().unwrap_or_else(PoisonError::into_inner) = session;
    }

    /// A session that Consul must still know, unless it has lost data.
    pub fn unexpired_session(&self) -> Option<String> {
        let session = self.session.lock().unwrap_or_else(PoisonError::into_inner);
        let (id, expiry) = session.as_ref()?;
        (Instant::now() < *expiry).then(|| id.clone())
    }
}
