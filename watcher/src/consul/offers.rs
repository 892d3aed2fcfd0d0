//! Tells a node what to serve: the stable versions, and on a canary, the candidates in their place.
//!
//! A candidate is withdrawn at its deadline without a word from Consul, so that neither a dead
//! pusher nor an outage leaves it serving.

use super::rollout::Plan;
use crate::name::Name;
use crate::rollout::Terms;
use crate::source::{Feed, Found, Listing};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

/// Anyone may have written the plan, and a much longer time would overflow an `Instant`.
const MAX_TRIAL: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// The candidates of one roll-out that has chosen this node.
pub(super) struct Offer {
    pub plan: Plan,
    pub candidates: Vec<(Name, Found, Terms)>,
}

pub(super) struct Offers {
    feed: Feed,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    stable: Listing,
    /// Each with the time at which it ends.
    offers: Vec<(Offer, Instant)>,
    outage: Option<String>,
}

impl Offers {
    pub fn new(feed: Feed) -> Self {
        Self {
            feed,
            state: Mutex::default(),
            changed: Notify::new(),
        }
    }

    pub fn listing(&self, stable: Listing, offers: Vec<Offer>) {
        let mut state = self.state();
        // The end is fixed when a plan is first seen, so that a slow clock cannot put it off.
        let with_end = |offer: Offer| {
            let known = state.offers.iter().find(|(old, _)| old.plan == offer.plan);
            let left = Duration::from_secs(offer.plan.secs_left()).min(MAX_TRIAL);
            (offer, known.map_or(Instant::now() + left, |(_, end)| *end))
        };
        *state = State {
            stable,
            offers: offers.into_iter().map(with_end).collect(),
            outage: None,
        };
        self.report(&state);
        self.changed.notify_one();
    }

    pub fn unavailable(&self, reason: impl Into<String>) {
        let reason = reason.into();
        self.state().outage = Some(reason.clone());
        self.feed.unavailable(reason);
    }

    /// It never returns.
    pub async fn withdraw_at_deadlines(&self) {
        let mut checked = Instant::now();
        loop {
            let ends = Vec::from_iter(self.state().offers.iter().map(|(_, end)| *end));
            let Some(next) = ends.into_iter().filter(|end| *end > checked).min() else {
                self.changed.notified().await;
                continue;
            };
            tokio::select! {
                () = self.changed.notified() => {}
                () = sleep_until(next) => {
                    checked = next;
                    tracing::warn!("a roll-out is past its deadline, so this node is no longer its canary");
                    self.report(&self.state());
                }
            }
        }
    }

    fn report(&self, state: &State) {
        let mut listing = state.stable.clone();
        let running = state.offers.iter().filter(|(_, end)| *end > Instant::now());
        for (name, found, terms) in running.flat_map(|(offer, _)| &offer.candidates) {
            listing.cores.remove(&**name);
            listing.plugins.insert((**name).into(), found.clone());
            listing.terms.insert((**name).into(), terms.clone());
        }
        self.feed.listing(listing);
        if let Some(reason) = &state.outage {
            self.feed.unavailable(reason.clone());
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
