//! Schedules another reading of what could not be read. The cause, such as a lack of descriptors,
//! may end without a file event or a new stamp.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

pub(super) struct Retries<K> {
    all: BTreeMap<K, Retry>,
}

struct Retry {
    /// Absent once it has been handed out.
    at: Option<Instant>,
    backoff: Duration,
}

impl<K: Clone + Ord> Retries<K> {
    pub fn new() -> Self {
        Self {
            all: BTreeMap::new(),
        }
    }

    /// Notes a failed reading that began at `started`.
    pub fn failed(&mut self, target: K, started: Instant) {
        let backoff = match self.all.get(&target) {
            Some(last) => (last.backoff * 2).min(MAX_BACKOFF),
            None => FIRST_BACKOFF,
        };
        // A large plugin is read less often, to keep that a small share of the time.
        let at = Some(Instant::now() + backoff.max(started.elapsed() * 10));
        self.all.insert(target, Retry { at, backoff });
    }

    pub fn forget(&mut self, target: &K) {
        self.all.remove(target);
    }

    /// When the next one is due.
    pub fn next(&self) -> Option<Instant> {
        self.all.values().filter_map(|retry| retry.at).min()
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<K> {
        let mut due = Vec::new();
        for (target, retry) in &mut self.all {
            if retry.at.take_if(|at| *at <= now).is_some() {
                due.push(target.clone());
            }
        }
        due
    }
}
