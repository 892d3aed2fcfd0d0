//! The pause in which a plugin's calls wait while its state moves to the next version.

use crate::dispatch::generation::Generation;
use crate::dispatch::slot::Slot;
use crate::model::context::Context;
use crate::model::error::LoadError;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::OwnedMutexGuard;

/// How long the first pause waits for the running calls. Each later one waits twice as long.
const FIRST_DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// How often a pause looks for waiting calls.
const POLL: Duration = Duration::from_millis(10);

/// The right to take a plugin's state. Dropping it gives any waiting calls back to the old version.
pub(super) struct HandOver {
    pause: Option<Pause>,
    /// Keeps another hand-over from starting meanwhile.
    _turn: OwnedMutexGuard<()>,
}

struct Pause {
    old: Arc<Generation>,
    start: Context,
    /// Since when calls have been waiting.
    holding_since: Option<Instant>,
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.old.slot().gate.resume(self.start);
    }
}

impl HandOver {
    /// If what serves `must_pause`, this returns with its calls held and none running. `start` is
    /// the context of the new version's hooks.
    pub async fn begin(
        slot: &Slot,
        start: Context,
        must_pause: impl Fn(&Generation) -> bool,
    ) -> Result<Self, LoadError> {
        let turn = slot.handing_over.clone().lock_owned().await;
        let mut pause = None;
        if slot.gate.serving().is_some_and(|old| must_pause(&old)) {
            pause = drain(slot, start).await?;
        }
        Ok(Self { pause, _turn: turn })
    }

    /// The version whose calls are held.
    pub fn paused(&self) -> Option<&Arc<Generation>> {
        self.pause.as_ref().map(|pause| &pause.old)
    }

    /// Returns when calls have waited for as long as they can afford. The hand-over must then end.
    pub async fn overdue(&mut self) -> LoadError {
        let Some(pause) = &mut self.pause else {
            return std::future::pending().await;
        };
        let limit = pause.overdue().await;
        LoadError::permanent(format!(
            "calls waited {limit:?} for it to take over the state, which is half of their timeout: \
             in #[init], do slow work before locking a state, or raise call-timeout"
        ))
    }
}

impl Pause {
    /// A call that has waited for half of its time still has the other half to run in.
    async fn overdue(&mut self) -> Duration {
        let limit = self.old.bounds.timeout / 2;
        loop {
            tokio::time::sleep(POLL).await;
            if !self.old.slot().has_waiting_calls() {
                self.holding_since = None;
            } else if self
                .holding_since
                .get_or_insert_with(Instant::now)
                .elapsed()
                >= limit
            {
                return limit;
            }
        }
    }
}

/// A pause that does not drain is given up for a moment, which lets the waiting calls through and
/// breaks any circle of calls that wait for each other.
async fn drain(slot: &Slot, start: Context) -> Result<Option<Pause>, LoadError> {
    let (began, mut timeout) = (Instant::now(), FIRST_DRAIN_TIMEOUT);
    loop {
        let Some(mut draining) = slot.gate.pause(start) else {
            return Ok(None);
        };
        let mut pause = Pause {
            old: draining.generation.clone(),
            start,
            holding_since: None,
        };
        let call_timeout = pause.old.bounds.timeout;
        let has_drained = tokio::select! {
            () = draining.drained() => true,
            () = tokio::time::sleep(timeout) => false,
            _ = pause.overdue() => false,
        };
        if has_drained {
            return Ok(Some(pause));
        }
        if began.elapsed() > call_timeout * 2 {
            return Err(LoadError::permanent(format!(
                "its state cannot be handed over, as a call has run for over {call_timeout:?}"
            )));
        }
        drop(pause);
        tokio::time::sleep(timeout.min(call_timeout) / 10).await;
        timeout = (timeout * 2).min(call_timeout);
    }
}
