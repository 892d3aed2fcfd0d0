//! The replaced versions of one plugin that are kept for their open streams and sockets.

use super::gate::Draining;
use super::generation::{Generation, checkpoint};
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

    /// Waits until a generation that has been replaced runs nothing, and forgets it.
    pub async fn keep_until_done(&self, old: &Draining) {
        let (generation, requests) = (&old.generation, old.generation.requests());
        let done = async {
            old.drained().await;
            generation.instance().retire();
            requests.all_closed().await;
            self.0.lock().retain(|kept| !Arc::ptr_eq(kept, generation));
            // It may have been given an event just before.
            requests.all_closed().await;
        };
        // It may have a durable state that the next version lacks, and is not shut down for a while.
        let save = async {
            if requests.has_any() {
                checkpoint::keep_taking(generation).await;
            }
        };
        tokio::select! {
            () = done => {}
            _ = async { tokio::join!(end_in_time(old), save, std::future::pending::<()>()) } => {}
        }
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

/// Ends the streams after their grace, and drops whatever request is left a `call-timeout` later.
async fn end_in_time(old: &Draining) {
    let (generation, requests) = (&old.generation, old.generation.requests());
    let grace = generation.resources().environment.limits.stream_grace;
    let _ = tokio::time::timeout(grace, requests.ending().cancelled()).await;
    requests.end_streams();
    tokio::time::sleep(generation.bounds().timeout).await;
    // Its commands are tasks too, and are never ended for a reload.
    old.drained().await;
    generation.cancel_tasks("its version was shut down before it was complete");
}
