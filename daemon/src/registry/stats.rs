//! Counts what happens to a plugin, cheaply enough to count every call.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

const SHARDS: usize = 8;

#[derive(Default)]
pub(crate) struct Stats {
    pub calls: Counter,
    pub errors: AtomicU64,
    pub missed_events: AtomicU64,
    pub crashes: AtomicU64,
}

/// A counter that threads add to without sharing a cache line.
#[derive(Default)]
pub(crate) struct Counter([Shard; SHARDS]);

#[derive(Default)]
#[repr(align(128))]
struct Shard(AtomicU64);

impl Counter {
    #[inline]
    pub fn add_one(&self) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static SHARD: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARDS;
        }
        self.0[SHARD.with(|shard| *shard)].0.fetch_add(1, Ordering::Relaxed);
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|shard| shard.0.load(Ordering::Relaxed)).sum()
    }
}
