//! When a built version may start, and when the first scan is over.

use super::{Effect, FirstScan, Reconciler, Stage};
use crate::Name;
use std::collections::BTreeSet;

impl<V: Clone + PartialEq> Reconciler<V> {
    pub(super) fn start_what_may(&mut self) {
        let in_line = match &self.first_scan {
            FirstScan::UnderWay { untried, is_ordered: true, .. } => untried.clone(),
            _ => Vec::new(),
        };
        let waiting = self.attempts.iter().filter(|(_, attempt)| attempt.stage == Stage::Waiting);
        let place = |name: &Name| in_line.iter().position(|other| other == name).unwrap_or(0);
        let mut waiting =
            Vec::from_iter(waiting.map(|(ticket, attempt)| (place(&attempt.name), *ticket)));
        waiting.sort_unstable();
        for (place, ticket) in waiting {
            let busy = self.busy();
            if !in_line[..place].iter().any(|earlier| busy.contains(earlier)) {
                self.advance(ticket, Stage::Waiting, Stage::Starting);
                self.effects.push(Effect::Start(ticket));
            }
        }
    }

    pub(super) fn settle(&mut self) {
        let FirstScan::UnderWay { untried, total, .. } = &mut self.first_scan else { return };
        let working = self.attempts.values().filter(|attempt| attempt.stage != Stage::Resting);
        let working = BTreeSet::from_iter(working.map(|attempt| &attempt.name));
        let done = *total - untried.len();
        let tried = untried.extract_if(.., |name| !working.contains(name));
        self.effects
            .extend(tried.zip(done + 1..).map(|(name, nth)| Effect::Tried(name, nth, *total)));
        if untried.is_empty() {
            self.first_scan = FirstScan::Settled;
            self.effects.push(Effect::Settled);
        }
    }

    /// The plugins that are being built or started.
    fn busy(&self) -> BTreeSet<&Name> {
        let busy =
            self.attempts.values().filter(|a| matches!(a.stage, Stage::Building | Stage::Starting));
        busy.map(|attempt| &attempt.name).collect()
    }
}
