//! The evidence on a generation that serves as a canary's candidate.

use super::host_calls::HostCalls;
use crate::dispatch::resources::Resources;
use replug_watcher::Name;
use replug_watcher::rollout::{Evidence, excess_errors};
use std::collections::BTreeMap;
use std::time::Instant;

pub(super) struct TrialRecord {
    since: Instant,
    /// Each other plugin's errors and calls until then.
    before: BTreeMap<Name, (u64, u64)>,
}

impl TrialRecord {
    pub fn begin(host: &HostCalls) -> Self {
        let others = host.other_plugins();
        let before = others
            .iter()
            .map(|other| (other.name.clone(), errors_and_calls(other)));
        Self {
            since: Instant::now(),
            before: before.collect(),
        }
    }

    pub fn evidence(&self, host: &HostCalls, passes_health_check: bool) -> Evidence {
        // No publisher hears that its event was not understood, so that counts against the candidate.
        let undecoded = host.recorder().events.read().mistakes;
        let counters = host.recorder().read();
        let mistakes = counters.total.mistakes.saturating_sub(undecoded);
        let own_errors = counters.total.errors - mistakes;
        // Most of the callers' failures are this one's own errors, passed on.
        let errors = own_errors.max(self.errors_in_callers(host));
        Evidence {
            calls: errors.max(counters.total.calls - mistakes),
            errors,
            in_callers: errors - own_errors,
            mistakes,
            crashes: counters.crashes,
            served_secs: self.since.elapsed().as_secs(),
            passes_health_check,
        }
    }

    /// A candidate that has renamed a command, or changed its result, fails only in the plugins that
    /// call it. One whose present version has never done so fails for reasons of its own.
    fn errors_in_callers(&self, host: &HostCalls) -> u64 {
        let mut callers = host.other_plugins();
        callers.retain(|other| {
            other.last_call_to(&host.resources().name) >= Some(other.generations())
        });
        let excess = |caller: &Resources| {
            let before = self.before.get(&caller.name).copied().unwrap_or_default();
            let now = errors_and_calls(caller);
            excess_errors(
                before,
                (
                    now.0.saturating_sub(before.0),
                    now.1.saturating_sub(before.1),
                ),
            )
        };
        callers.iter().map(|caller| excess(caller)).sum()
    }
}

/// Without its callers' mistakes.
fn errors_and_calls(plugin: &Resources) -> (u64, u64) {
    let total = plugin.recorder.read(None).total;
    (total.errors - total.mistakes, total.calls - total.mistakes)
}
