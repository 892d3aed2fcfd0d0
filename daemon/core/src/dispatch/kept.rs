//! The replaced versions of one plugin that are kept for their open streams and sockets.

use super::generation::Generation;
use crate::telemetry::log::LogLevel;
use parking_lot::Mutex;
use std::sync::Arc;
use tokio_util::task::task_tracker::TaskTrackerToken;

/// Each may be a process. In-process each counts towards `max-lingering`, so half of that is the
/// bound if it is less.
const MAX_KEPT: usize = 32;

/// The oldest first.
#[derive(Default)]
pub(super) struct Kept(Mutex<Vec<Arc<Generation>>>);

impl Kept {
    /// For one that is about to be replaced. If that makes too many, the oldest lose their streams.
    pub fn add(&self, generation: &Arc<Generation>) {
        if !generation.description().has_router_tasks {
            return;
        }
        self.0.lock().push(generation.clone());
        let max = MAX_KEPT.min(
            generation
                .resources()
                .environment
                .limits
                .max_lingering
                .div_ceil(2),
        );
        for (oldest, _) in self.in_grace().iter().rev().skip(max) {
            let message = format!(
                "its streams are ended before their grace, as {max} later versions have open streams too"
            );
            oldest.host().log(LogLevel::Warn, None, &message);
            oldest.requests().end_streams();
        }
    }

    pub fn remove(&self, generation: &Arc<Generation>) {
        self.0.lock().retain(|kept| !Arc::ptr_eq(kept, generation));
    }

    pub fn count(&self) -> usize {
        self.0
            .lock()
            .iter()
            .filter(|kept| kept.requests().has_any())
            .count()
    }

    /// Those whose streams are open and not being ended. None is shut down while its token lives.
    pub fn in_grace(&self) -> Vec<(Arc<Generation>, TaskTrackerToken)> {
        let all = self.0.lock();
        let in_grace = all
            .iter()
            .filter(|kept| kept.requests().has_any() && !kept.requests().ending().is_cancelled());
        in_grace
            .map(|kept| (kept.clone(), kept.requests().keep_open()))
            .collect()
    }

    /// Ends the streams of those that are `chosen`.
    pub fn end_streams(&self, mut chosen: impl FnMut(&Generation) -> bool) {
        let all = self.0.lock().clone();
        for kept in all.iter().filter(|kept| chosen(kept)) {
            kept.requests().end_streams();
        }
    }
}
