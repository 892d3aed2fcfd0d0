//! One try at bringing one version to serve, with its retries.

use super::messages::{Step, Ticket};
use super::version::Version;
use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::model::state::StateTransfer;
use replug_watcher::Name;
use std::time::{Duration, Instant};

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It is for the version that the source has now.
    Desired,
    /// It restores the last good version, and matters only while nothing serves that may stay.
    Fallback,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Building,
    /// Built, and waiting for its turn to start.
    Waiting,
    /// Built, and reported as lacking something that it needs.
    Blocked,
    Starting,
    /// Built, but it cannot take over the state, which the desired version is about to.
    Deferred,
    /// It has failed, and is built again at this time.
    BackingOff(Instant),
}

pub(super) struct Attempt {
    pub ticket: Ticket,
    pub version: Version,
    pub purpose: Purpose,
    pub progress: Progress,
    /// From the end of its build until it fails.
    pub built: Option<BuiltPlugin>,
    /// How much of the state it still tries to take over.
    pub transfer: StateTransfer,
    pub began: Instant,
    /// How long to wait after the next failure.
    backoff: Duration,
}

impl Attempt {
    pub fn new(name: &Name, version: Version, purpose: Purpose, step: &mut Step) -> Self {
        Self {
            ticket: step.new_ticket(name),
            version,
            purpose,
            progress: Progress::Building,
            built: None,
            transfer: StateTransfer::Carry,
            began: step.now.instant,
            backoff: FIRST_BACKOFF,
        }
    }

    pub fn name(&self) -> &Name {
        &self.ticket.name
    }

    pub fn requires(&self) -> &[Name] {
        self.built
            .as_ref()
            .map_or(&[], |built| &built.metadata.requires)
    }

    /// Whether this is its name, or a service that it is known to provide.
    pub fn answers_to(&self, service: &Name) -> bool {
        let provides = |built: &BuiltPlugin| built.metadata.provides.contains(service);
        self.name() == service || self.built.as_ref().is_some_and(provides)
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.progress, Progress::Waiting | Progress::Blocked)
    }

    /// Whether it gets further without help, and without a retry.
    pub fn is_under_way(&self) -> bool {
        !matches!(
            self.progress,
            Progress::Blocked | Progress::Deferred | Progress::BackingOff(_)
        )
    }

    pub fn retry_at(&self) -> Option<Instant> {
        match self.progress {
            Progress::BackingOff(until) => Some(until),
            _ => None,
        }
    }

    pub fn back_off(&mut self, now: Instant) {
        self.progress = Progress::BackingOff(now + self.backoff);
        self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
        (self.built, self.transfer) = (None, StateTransfer::Carry);
    }

    /// Starts again with less of the state. False if it has taken none already.
    pub fn give_up_state(&mut self) -> bool {
        self.transfer = match self.transfer {
            StateTransfer::Carry => StateTransfer::FromBeforeUpdate,
            StateTransfer::FromBeforeUpdate => StateTransfer::Reset,
            _ => return false,
        };
        self.progress = Progress::Waiting;
        true
    }
}
