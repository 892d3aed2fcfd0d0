//! Counts builds and reloads.

use parking_lot::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

#[derive(Default)]
pub(crate) struct Metrics {
    pub builds_compiled: AtomicU64,
    pub builds_cached: AtomicU64,
    pub builds_failed: AtomicU64,
    pub compile_micros: AtomicU64,
    pub reloads: Mutex<Histogram>,
}

#[derive(Clone, Default)]
pub(crate) struct Histogram {
    /// How many were at or below each of [`Self::BOUNDS`].
    pub counts: [u64; Self::BOUNDS.len()],
    pub seconds: f64,
}

impl Histogram {
    pub const BOUNDS: [f64; 10] = [0.01, 0.05, 0.1, 0.2, 0.5, 1.0, 5.0, 30.0, 300.0, f64::INFINITY];

    pub fn add(&mut self, time: Duration) {
        self.seconds += time.as_secs_f64();
        for (count, bound) in self.counts.iter_mut().zip(Self::BOUNDS) {
            *count += u64::from(time.as_secs_f64() <= bound);
        }
    }
}
