//! Limits how many builds run at once, without letting slow ones block the rest.

use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::AbortHandle;

/// A build that takes longer than this goes on, but lets the next one start beside it.
const TURN: Duration = Duration::from_secs(3);

pub(crate) struct Turns {
    fresh: Arc<Semaphore>,
    all: Arc<Semaphore>,
}

pub(crate) struct Turn {
    expiry: AbortHandle,
    _running: OwnedSemaphorePermit,
}

impl Turns {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        Self {
            fresh: Arc::new(Semaphore::new(cores + 1)),
            all: Arc::new(Semaphore::new(32.max(cores * 4))),
        }
    }

    pub async fn take(&self) -> Turn {
        let never_closed = "the semaphore is never closed";
        let running = self.all.clone().acquire_owned().await.expect(never_closed);
        let fresh = self.fresh.clone().acquire_owned().await.expect(never_closed);
        let expiry = tokio::spawn(async move {
            tokio::time::sleep(TURN).await;
            drop(fresh);
        });
        Turn { expiry: expiry.abort_handle(), _running: running }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.expiry.abort();
    }
}
