//! Counts builds and reloads.

use parking_lot::Mutex;
use std::time::Duration;

/// The upper ends of the buckets for reload times, in seconds.
const RELOAD_BUCKETS: [f64; 10] = [
    0.01,
    0.05,
    0.1,
    0.2,
    0.5,
    1.0,
    5.0,
    30.0,
    300.0,
    f64::INFINITY,
];

/// What has happened since the start, in all plugins together.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Counters {
    /// Builds that ran the compiler, and succeeded.
    pub builds_compiled: u64,
    /// Builds that needed no compiler.
    pub builds_cached: u64,
    /// Builds that failed.
    pub builds_failed: u64,
    /// How long cargo and rustc ran in builds that succeeded.
    pub compile_time: Duration,
    /// The times from noticing a source to serving it.
    pub reloads: Histogram,
    /// Old in-process versions that are still in memory.
    pub lingering_libraries: usize,
}

/// How some times were distributed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Histogram {
    /// Each bucket's upper end in seconds, and how many times were at most that. The last has all.
    pub buckets: Vec<(f64, u64)>,
    /// Their sum.
    pub total: Duration,
}

pub(crate) enum BuildOutcome {
    Compiled(Duration),
    Cached,
    Failed,
}

pub(crate) struct BuildRecorder(Mutex<Counters>);

impl Default for BuildRecorder {
    fn default() -> Self {
        let buckets = RELOAD_BUCKETS.map(|upper| (upper, 0)).into();
        Self(Mutex::new(Counters {
            builds_compiled: 0,
            builds_cached: 0,
            builds_failed: 0,
            compile_time: Duration::ZERO,
            reloads: Histogram {
                buckets,
                total: Duration::ZERO,
            },
            lingering_libraries: 0,
        }))
    }
}

impl BuildRecorder {
    pub fn record_build(&self, outcome: BuildOutcome) {
        let mut counters = self.0.lock();
        match outcome {
            BuildOutcome::Compiled(time) => {
                counters.builds_compiled += 1;
                counters.compile_time += time;
            }
            BuildOutcome::Cached => counters.builds_cached += 1,
            BuildOutcome::Failed => counters.builds_failed += 1,
        }
    }

    pub fn record_reload(&self, time: Duration) {
        let reloads = &mut self.0.lock().reloads;
        reloads.total += time;
        for (upper, count) in &mut reloads.buckets {
            *count += u64::from(time.as_secs_f64() <= *upper);
        }
    }

    pub fn read(&self, lingering_libraries: usize) -> Counters {
        Counters {
            lingering_libraries,
            ..self.0.lock().clone()
        }
    }
}
