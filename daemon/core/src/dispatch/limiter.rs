//! Bounds how many plugins are loaded, started, checked or stopped at once. Each takes a thread and
//! perhaps a copy of a library, and all plugins tend to come at the same moment.

use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Semaphore, oneshot};

const AT_ONCE: usize = 8;
/// Work that takes longer stops counting, so that slow plugins do not hold up the rest.
const MAX_COUNTED: Duration = Duration::from_millis(250);

pub(crate) struct Limiter(Arc<Semaphore>);

/// Dropping it lets the next one in.
pub(crate) struct Permit {
    _held: oneshot::Sender<()>,
}

impl Default for Limiter {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(AT_ONCE)))
    }
}

impl Limiter {
    pub async fn acquire(&self) -> Permit {
        let permit = self.0.clone().acquire_owned().await;
        let (held, dropped) = oneshot::channel();
        tokio::spawn(async move {
            let _ = tokio::time::timeout(MAX_COUNTED, dropped).await;
            drop(permit);
        });
        Permit { _held: held }
    }
}
