//! The events that are published while plugins are coming back after a restart.

use super::subscriber::Envelope;
use crate::model::limits::Limits;
use parking_lot::{Mutex, MutexGuard};
use serde_json::value::RawValue;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Default)]
pub(super) struct Backlog {
    /// Spares publishers the lock for the rest of the run.
    is_kept: AtomicBool,
    kept: Mutex<Kept>,
}

#[derive(Default)]
pub(super) struct Kept {
    events: Vec<Arc<Envelope>>,
    bytes: usize,
    has_overflowed: bool,
}

impl Backlog {
    pub fn begin(&self) {
        self.is_kept.store(true, Ordering::SeqCst);
    }

    pub fn end(&self) {
        self.is_kept.store(false, Ordering::SeqCst);
        *self.kept.lock() = Kept::default();
    }

    /// `None` while no events are kept.
    pub fn lock(&self) -> Option<MutexGuard<'_, Kept>> {
        self.is_kept
            .load(Ordering::SeqCst)
            .then(|| self.kept.lock())
    }
}

impl Kept {
    pub fn events(&self) -> &[Arc<Envelope>] {
        &self.events
    }

    /// It holds no more than one subscriber's queue can take.
    pub fn push(&mut self, topic: &str, data: &RawValue, limits: &Limits) {
        let bytes = self.bytes + data.get().len();
        if self.events.len() < limits.max_waiting_events && bytes <= limits.max_payload_size {
            self.bytes = bytes;
            self.events.push(Arc::new(Envelope {
                topic: topic.into(),
                data: data.to_owned(),
            }));
        } else if !std::mem::replace(&mut self.has_overflowed, true) {
            tracing::warn!(
                "too many events have come during the start: plugins that are not back yet miss the rest"
            );
        }
    }
}
