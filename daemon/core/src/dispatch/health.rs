//! Whether a generation can answer, from what has lately happened to it.

use super::generation::Generation;
use super::trial::TrialRecord;
use crate::model::health::PluginHealth;
use crate::runner::interface::Condition;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{Notify, oneshot};

/// So many crashes or hangs, with no successful call between them, make a generation `failing`.
const FAULTS_IN_A_ROW: u32 = 3;
/// They stop counting after this long. A node that is not ready gets no call that could succeed.
const FAULTS_EXPIRE: Duration = Duration::from_secs(60);

/// A generation's health, with the reason unless it is ok.
pub(crate) type HealthReport = (PluginHealth, Option<String>);

#[derive(Default)]
pub(super) struct HealthRecord {
    facts: Mutex<Facts>,
    /// While it serves as a canary's candidate.
    pub trial: Mutex<Option<TrialRecord>>,
    /// Wakes the generation's monitor.
    pub changed: Notify,
}

#[derive(Default)]
struct Facts {
    faults: Option<Faults>,
    /// Why its `#[health]` failed, the last time that it ran.
    failed_check: Option<String>,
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
        self.change(|facts| facts.failed_check = failure);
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

    fn change(&self, change: impl FnOnce(&mut Facts)) {
        change(&mut self.facts.lock());
        self.changed.notify_one();
    }
}

impl Generation {
    pub fn health(&self) -> HealthReport {
        if let Condition::Absent(reason) | Condition::CannotStart(reason) =
            self.instance.condition()
        {
            return (PluginHealth::Down, Some(reason));
        }
        let facts = self.host.health.facts.lock();
        let max = self.slot().environment.limits.max_running_calls;
        if let Some(reason) = &facts.lost {
            (PluginHealth::Down, Some(reason.clone()))
        } else if facts.hung >= max {
            let reason = format!("{max} calls hang, which is all that may run: reload it");
            (PluginHealth::Down, Some(reason))
        } else if let Some(reason) = &facts.failed_check {
            (PluginHealth::Failing, Some(reason.clone()))
        } else if let Some(Faults {
            count,
            last: (when, reason),
            successes,
        }) = &facts.faults
            && *count >= FAULTS_IN_A_ROW
            && when.elapsed() < FAULTS_EXPIRE
            && *successes == self.recorder().successes()
        {
            (
                PluginHealth::Failing,
                Some(format!("it keeps crashing or hanging: {reason}")),
            )
        } else {
            (PluginHealth::Ok, None)
        }
    }

    /// Its calls are still answered, so this is no matter of its health.
    pub fn checkpoint_failure(&self) -> Option<String> {
        self.host.health.facts.lock().failed_checkpoint.clone()
    }

    /// Why it fails its probation, if it does. A worker that is only slow to come back does not.
    pub fn unfitness(&self) -> Option<String> {
        match self.instance.condition() {
            Condition::CannotStart(reason) => Some(format!("it cannot restart: {reason}")),
            Condition::Absent(_) => None,
            Condition::Up | Condition::Restarting => self.health().1,
        }
    }

    /// Whether it has crashed or hung, and no call has ever succeeded.
    pub fn has_only_failed(&self) -> bool {
        self.host.health.facts.lock().faults.is_some() && self.recorder().successes() == 0
    }

    /// Whether it has a `#[health]`, and that passes.
    pub(super) fn passes_health_check(&self) -> bool {
        self.description.has_health && self.host.health.facts.lock().failed_check.is_none()
    }

    /// Whether it has been stopped for good while it was meant to serve.
    pub fn is_lost(&self) -> bool {
        self.host.health.facts.lock().lost.is_some()
    }

    /// Follows a call that `began` then and has lost its caller, until it has `ended`. Nothing else
    /// would notice that in-process code hangs. A worker's hangs are its supervisor's concern.
    pub(super) fn follow_abandoned_call(&self, began: Instant, mut ended: oneshot::Receiver<()>) {
        let (host, timeout, is_in_process) = (
            Arc::clone(&self.host),
            self.bounds.timeout,
            !self.can_interrupt,
        );
        host.health.facts.lock().abandoned += 1;
        self.slot().environment.runtime.spawn(async move {
            let overdue = tokio::time::timeout_at((began + timeout).into(), &mut ended);
            if is_in_process && overdue.await.is_err() {
                let reason = format!("a call ran for more than {timeout:?}");
                host.health.record_fault(&reason, host.recorder.successes());
                host.health.change(|facts| facts.hung += 1);
                let _ = ended.await;
                host.health.change(|facts| facts.hung -= 1);
            } else if !is_in_process {
                let _ = ended.await;
            }
            host.health.facts.lock().abandoned -= 1;
        });
    }
}
