//! Exponential back-off with jitter, for retrying requests to Consul.

use std::time::Duration;

/// Delays that double after each failure. Each is random within its upper half, so that a fleet
/// does not come back all at once.
pub(super) struct Backoff(Duration);

impl Backoff {
    const FIRST_DELAY: Duration = Duration::from_millis(250);
    const MAX_DELAY: Duration = Duration::from_secs(15);

    pub fn new() -> Self {
        Self(Self::FIRST_DELAY)
    }

    pub async fn wait(&mut self) {
        let delay = self.0.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.0 = (self.0 * 2).min(Self::MAX_DELAY);
        tokio::time::sleep(delay).await;
    }
}
