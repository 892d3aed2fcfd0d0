//! Whether a generation can answer, from what has lately happened to it.

use crate::model::health::{PluginHealth, Trouble, Vitals};
use crate::runner::interface::Condition;
use parking_lot::Mutex;
use std::fs::File;
use std::time::{Duration, Instant};
use tokio::sync::Notify;

/// So many crashes or hangs, with no successful call between them, make a generation `failing`.
const FAULTS_IN_A_ROW: u32 = 3;
/// They stop counting after this long. A node that is not ready gets no call that could succeed.
const FAULTS_EXPIRE: Duration = Duration::from_secs(60);

/// With fewer descriptors left than this, the host may have kept a check or a start from working.
const SPARE_DESCRIPTORS: usize = 16;

#[derive(Default)]
pub(crate) struct HealthRecord {
    facts: Mutex<Facts>,
    /// Wakes the generation's monitor.
    changed: Notify,
}

#[derive(Default)]
struct Facts {
    faults: Option<Faults>,
    /// Why its `#[health]` failed, the last time that it ran.
    failed_check: Option<String>,
    /// The host was short of descriptors when a check or a restart last failed.
    was_host_short: bool,
    /// Why its durable state could not be saved, the last time that this was tried.
    failed_checkpoint: Option<String>,
    /// Why it is stopped for good.
    lost: Option<String>,
    /// Calls that still run although their callers have gone.
    abandoned: usize,
    /// Those of them that are past the timeout.
    hung: usize,
}

/// Crashes and hangs in a row.
struct Faults {
    count: u32,
    last: (Instant, String),
    /// How many calls had succeeded by then.
    successes: u64,
}

impl HealthRecord {
    pub fn record_fault(&self, reason: &str, successes: u64) {
        self.change(|facts| {
            let earlier = facts
                .faults
                .take()
                .filter(|faults| faults.successes == successes);
            facts.faults = Some(Faults {
                count: earlier.map_or(1, |faults| faults.count.saturating_add(1)),
                last: (Instant::now(), reason.to_owned()),
                successes,
            });
        });
    }

    pub fn record_check(&self, failure: Option<String>) {
        let was_host_short = failure.is_some() && is_host_short();
        self.change(|facts| (facts.failed_check, facts.was_host_short) = (failure, was_host_short));
    }

    pub fn record_failed_restart(&self) {
        let was_host_short = is_host_short();
        // What a check has said of the process before is out of date.
        self.change(|facts| (facts.failed_check, facts.was_host_short) = (None, was_host_short));
    }

    pub fn record_checkpoint(&self, failure: Option<String>) {
        self.change(|facts| facts.failed_checkpoint = failure);
    }

    pub fn record_loss(&self, reason: String) {
        self.change(|facts| facts.lost = Some(reason));
    }

    pub fn abandoned_calls(&self) -> usize {
        self.facts.lock().abandoned
    }

    pub fn count_abandoned(&self, more: isize) {
        let mut facts = self.facts.lock();
        facts.abandoned = facts.abandoned.saturating_add_signed(more);
    }

    pub fn count_hung(&self, more: isize) {
        self.change(|facts| facts.hung = facts.hung.saturating_add_signed(more));
    }

    pub fn has_failed_check(&self) -> bool {
        self.facts.lock().failed_check.is_some()
    }

    /// `successes` counts the generation's calls that have succeeded.
    pub fn vitals(&self, condition: Condition, successes: u64, max_hung: usize) -> Vitals {
        let facts = self.facts.lock();
        Vitals {
            trouble: facts.trouble(condition, successes, max_hung),
            has_only_failed: facts.faults.is_some() && successes == 0,
            is_lost: facts.lost.is_some(),
            evidence: None,
            checkpoint_failure: facts.failed_checkpoint.clone(),
        }
    }

    /// Returns at the next change, or at once if there has been one since it last did.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    pub fn wake(&self) {
        self.changed.notify_one();
    }

    fn change(&self, change: impl FnOnce(&mut Facts)) {
        change(&mut self.facts.lock());
        self.wake();
    }
}

impl Facts {
    fn trouble(&self, condition: Condition, successes: u64, max_hung: usize) -> Option<Trouble> {
        let keeps_failing = self.faults.as_ref().filter(|faults| {
            faults.count >= FAULTS_IN_A_ROW
                && faults.last.0.elapsed() < FAULTS_EXPIRE
                && faults.successes == successes
        });
        let (health, reason, is_own_fault) = if let Condition::CannotStart(reason) = condition {
            let own_fault = (!self.was_host_short).then(|| format!("it cannot restart: {reason}"));
            return Some(Trouble {
                health: PluginHealth::Down,
                reason,
                own_fault,
            });
        } else if let Condition::Absent(reason) = condition {
            // A worker that is only slow to come back may be as good as any.
            (PluginHealth::Down, reason, false)
        } else if let Some(reason) = &self.lost {
            (PluginHealth::Down, reason.clone(), true)
        } else if self.hung >= max_hung {
            (
                PluginHealth::Down,
                format!("{max_hung} calls hang, which is all that may run: reload it"),
                true,
            )
        } else if let Some(reason) = &self.failed_check {
            (PluginHealth::Failing, reason.clone(), !self.was_host_short)
        } else {
            let (_, reason) = &keeps_failing?.last;
            (
                PluginHealth::Failing,
                format!("it keeps crashing or hanging: {reason}"),
                true,
            )
        };
        Some(Trouble {
            health,
            own_fault: is_own_fault.then(|| reason.clone()),
            reason,
        })
    }
}

/// A plugin's own error seldom says what it lacked, so this looks.
fn is_host_short() -> bool {
    let opened: std::io::Result<Vec<File>> = (0..SPARE_DESCRIPTORS)
        .map(|_| File::open("/dev/null"))
        .collect();
    opened.is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)))
}
