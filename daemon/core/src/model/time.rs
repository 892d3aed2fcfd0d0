//! The clock, and timeouts that work under any executor.

use std::time::Duration;
use tokio::runtime::Handle;

/// Any longer timeout is as good as this one, which can be added to and multiplied without overflow.
pub(crate) const FOREVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Milliseconds since 1970.
pub(crate) fn now_ms() -> u64 {
    std::time::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_millis() as u64)
}

/// Times `future` on replug's `runtime`, as the caller's may have no timers, or be no tokio.
pub(crate) async fn timeout_on<F: Future>(
    runtime: &Handle,
    timeout: Duration,
    future: F,
) -> Option<F::Output> {
    let timed = {
        let _runtime = runtime.enter();
        tokio::time::timeout(timeout, future)
    };
    timed.await.ok()
}
