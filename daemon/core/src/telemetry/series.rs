//! How long each command's calls take and how they fail, over all of a plugin's generations.

use super::builds::Histogram;
use crate::model::error::ErrorCode;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The upper ends of the buckets, in microseconds.
const BUCKETS: [u64; 12] = [
    100,
    500,
    1000,
    5000,
    10_000,
    50_000,
    100_000,
    500_000,
    1_000_000,
    5_000_000,
    30_000_000,
    u64::MAX,
];
/// A plugin that is edited for long may have had any number of commands. Later ones share one name.
const MAX_NAMES: usize = 256;
const OVERFLOW: &str = "(other)";

/// The calls of one command, route or schedule since the start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CommandMetrics {
    /// From a call's arrival to its answer. A blocking in-process call with no deadline is not timed,
    /// as that would take nearly as long as a quick call does.
    pub durations: Histogram,
    /// How many have failed in each way.
    pub errors: BTreeMap<ErrorCode, u64>,
}

#[derive(Default)]
pub(crate) struct Series {
    buckets: [AtomicU64; BUCKETS.len()],
    total_micros: AtomicU64,
    errors: Mutex<BTreeMap<ErrorCode, u64>>,
}

impl Series {
    pub fn add_duration(&self, duration: Duration) {
        let micros = duration.as_micros() as u64;
        self.buckets[BUCKETS.partition_point(|upper| *upper < micros)].fetch_add(1, Relaxed);
        self.total_micros.fetch_add(micros, Relaxed);
    }

    #[cold]
    pub fn add_error(&self, code: ErrorCode) {
        *self.errors.lock().entry(code).or_default() += 1;
    }

    /// `None` if nothing has been counted.
    fn read(&self) -> Option<CommandMetrics> {
        let (mut count, mut buckets) = (0, Vec::new());
        for (upper, own) in BUCKETS.into_iter().zip(&self.buckets) {
            count += own.load(Relaxed);
            let seconds = if upper == u64::MAX {
                f64::INFINITY
            } else {
                upper as f64 / 1e6
            };
            buckets.push((seconds, count));
        }
        let total = Duration::from_micros(self.total_micros.load(Relaxed));
        let errors = self.errors.lock().clone();
        (count > 0 || !errors.is_empty()).then_some(CommandMetrics {
            durations: Histogram { buckets, total },
            errors,
        })
    }
}

/// One plugin's series. Their names come from its code, and never from a caller.
#[derive(Default)]
pub(crate) struct AllSeries(Mutex<BTreeMap<String, Arc<Series>>>);

impl AllSeries {
    pub fn named(&self, name: &str) -> Arc<Series> {
        let mut all = self.0.lock();
        let has_room = all.len() < MAX_NAMES || all.contains_key(name);
        let name = if has_room { name } else { OVERFLOW };
        all.entry(name.to_owned()).or_default().clone()
    }

    pub fn read(&self) -> BTreeMap<String, CommandMetrics> {
        let all = self.0.lock();
        all.iter()
            .filter_map(|(name, series)| Some((name.clone(), series.read()?)))
            .collect()
    }
}
