//! The evidence on a generation that serves as a canary's candidate.

use super::generation::Generation;
use super::slot::Slot;
use crate::telemetry::calls::CallCounters;
use replug_watcher::Name;
use replug_watcher::rollout::{Evidence, excess_errors};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

pub(super) struct TrialRecord {
    since: Instant,
    /// How each plugin's calls had gone until then.
    before: BTreeMap<Name, CallCounters>,
}

impl Generation {
    pub fn set_on_trial(&self, is_on_trial: bool) {
        let begin = || {
            let counted = |slot: Arc<Slot>| (slot.name.clone(), slot.recorder.read(None).total);
            TrialRecord {
                since: Instant::now(),
                before: self.other_slots().into_iter().map(counted).collect(),
            }
        };
        let mut record = self.host.health.trial.lock();
        *record = is_on_trial.then(|| record.take().unwrap_or_else(begin));
    }

    /// How it has fared, while it is on trial.
    pub fn evidence(&self) -> Option<Evidence> {
        let record = self.host.health.trial.lock();
        let record = record.as_ref()?;
        // No publisher hears that its event was not understood, so that counts against the candidate.
        let undecoded = self.recorder().events.read().mistakes;
        let counters = self.recorder().read();
        let mistakes = counters.total.mistakes.saturating_sub(undecoded);
        let own_errors = counters.total.errors - mistakes;
        // Most of the callers' failures are this one's own errors, passed on.
        let errors = own_errors.max(self.errors_in_callers(record));
        Some(Evidence {
            calls: errors.max(counters.total.calls - mistakes),
            errors,
            in_callers: errors - own_errors,
            mistakes,
            crashes: counters.crashes,
            served_secs: record.since.elapsed().as_secs(),
            passes_health_check: self.passes_health_check(),
        })
    }

    /// A candidate that has renamed a command, or changed its result, fails only in the plugins that
    /// call it.
    fn errors_in_callers(&self, record: &TrialRecord) -> u64 {
        let own = &self.slot().name;
        let callers = self
            .other_slots()
            .into_iter()
            .filter(|slot| slot.callees.lock().contains(own));
        let excess = |slot: Arc<Slot>| {
            let before = record.before.get(&slot.name).copied().unwrap_or_default();
            let [before, now] = [before, slot.recorder.read(None).total].map(|counted| {
                (
                    counted.errors - counted.mistakes,
                    counted.calls - counted.mistakes,
                )
            });
            excess_errors(
                before,
                (
                    now.0.saturating_sub(before.0),
                    now.1.saturating_sub(before.1),
                ),
            )
        };
        callers.map(excess).sum()
    }

    fn other_slots(&self) -> Vec<Arc<Slot>> {
        let mut slots = self
            .host
            .registry
            .upgrade()
            .map(|registry| registry.slots())
            .unwrap_or_default();
        slots.retain(|slot| slot.name != self.slot().name);
        slots
    }
}
