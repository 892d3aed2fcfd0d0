//! The pause in which calls wait while state moves to a new version, or while several plugins switch
//! at once.

use super::fence::{self, HeldRouter, MOMENT};
use crate::dispatch::gate::{Draining, Paused};
use crate::dispatch::generation::Generation;
use crate::dispatch::slot::Slot;
use crate::model::context::Context;
use crate::model::error::LoadError;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::OwnedMutexGuard;

/// So many pauses are brief. Between them, the slow calls are waited for while the others go on.
const BRIEF_PAUSES: u32 = 2;
const BRIEF_TIMEOUT: Duration = Duration::from_millis(100);
/// How long the next pause waits for the running calls. Each later one waits twice as long.
const FIRST_LONG_TIMEOUT: Duration = Duration::from_secs(1);
/// How often a pause looks for waiting calls.
const POLL: Duration = Duration::from_millis(10);

/// The right to take the state of some plugins. Dropping it gives any waiting calls back to the
/// versions that serve.
pub(super) struct HandOver {
    held: HeldCalls,
    /// These keep another hand-over from starting meanwhile.
    _turns: Vec<OwnedMutexGuard<()>>,
}

struct HeldCalls {
    /// The versions whose calls are held. There may be none.
    paused: Vec<(Arc<Slot>, Arc<Generation>)>,
    routers: Vec<HeldRouter>,
    start: Context,
    /// Since when calls have been waiting.
    holding_since: Mutex<Option<Instant>>,
}

impl Drop for HeldCalls {
    fn drop(&mut self) {
        for (slot, _) in &self.paused {
            slot.gate().resume(self.start);
        }
    }
}

impl HandOver {
    /// Returns once those of the serving versions that `must_pause` have their calls held and none
    /// running. `slots` are in the order of their names, so that two hand-overs cannot wait for each
    /// other. `start` is the context of the new versions' hooks.
    pub async fn begin(
        slots: &[Arc<Slot>],
        start: Context,
        must_pause: impl Fn(&Generation) -> bool,
    ) -> Result<Self, LoadError> {
        let mut turns = Vec::new();
        for slot in slots {
            turns.push(slot.gate().reserve().await);
        }
        let to_pause = slots
            .iter()
            .filter(|slot| slot.gate().serving().is_some_and(|old| must_pause(&old)));
        Ok(Self {
            held: drain(&Vec::from_iter(to_pause), start).await?,
            _turns: turns,
        })
    }

    /// The version in `slot` whose calls are held.
    pub fn paused(&self, slot: &Arc<Slot>) -> Option<&Arc<Generation>> {
        self.held
            .paused
            .iter()
            .find_map(|(own, old)| Arc::ptr_eq(own, slot).then_some(old))
    }

    /// Returns when calls have waited for as long as they can afford. The hand-over must then end.
    pub async fn overdue(&self) -> LoadError {
        let limit = self.held.overdue().await;
        LoadError::permanent(format!(
            "calls waited {limit:?} for it to take over the state, which is half of their timeout: \
             raise call-timeout, or if the state is small, have #[init] do slow work before locking it"
        ))
    }
}

impl HeldCalls {
    fn begin(slots: &[&Arc<Slot>], start: Context) -> (Self, Vec<Paused>) {
        let (mut gates, mut paused) = (Vec::new(), Vec::new());
        Context::begin_epoch(|epoch| {
            for slot in slots {
                if let Some(gate) = slot.gate().pause(epoch, start) {
                    paused.push((Arc::clone(slot), gate.all.generation.clone()));
                    gates.push(gate);
                }
            }
        });
        let held = Self {
            paused,
            routers: Vec::new(),
            start,
            holding_since: Mutex::default(),
        };
        (held, gates)
    }

    /// Waits until nothing can change the states. In a pause that is not brief, a router's requests
    /// go on until the calls have drained.
    async fn drain(&self, gates: Vec<Paused>, is_brief: bool) -> Drain {
        let hold_routers = || fence::hold(self.paused.iter().map(|(_, old)| old));
        let mut routers = Vec::new();
        if is_brief {
            routers = hold_routers().await;
        }
        // A call that is running in one of them may yet call another, so none closes before then.
        for gate in &gates {
            gate.earlier.drained().await;
        }
        all_drained(&Vec::from_iter(gates.into_iter().map(|gate| gate.all))).await;
        if !is_brief {
            routers = hold_routers().await;
        }
        for router in &mut routers {
            if !router.close_fence().await {
                return Drain::StateLocked;
            }
        }
        Drain::Done(routers)
    }

    /// A call that has waited for half of its time still has the other half to run in.
    async fn overdue(&self) -> Duration {
        loop {
            tokio::time::sleep(POLL).await;
            let waited_for = self
                .paused
                .iter()
                .filter(|(slot, _)| slot.has_waiting_calls());
            let limit = waited_for.map(|(_, old)| old.bounds().timeout / 2).min();
            let mut since = self.holding_since.lock();
            *since = limit.map(|_| since.unwrap_or_else(Instant::now));
            if let (Some(limit), Some(since)) = (limit, *since)
                && since.elapsed() >= limit
            {
                return limit;
            }
        }
    }
}

/// How one pause has ended.
enum Drain {
    Done(Vec<HeldRouter>),
    CallsRunning,
    /// By something that a router's request has begun. Holding the others would not hasten that.
    StateLocked,
}

/// A pause that does not drain is given up, which lets the waiting calls through and breaks any circle
/// of calls that wait for each other. Only if slow calls keep overlapping are the others held for long.
async fn drain(slots: &[&Arc<Slot>], start: Context) -> Result<HeldCalls, LoadError> {
    let (began, mut pauses, mut long_timeout) = (Instant::now(), 0, FIRST_LONG_TIMEOUT);
    loop {
        let (mut pause, gates) = HeldCalls::begin(slots, start);
        let timeouts = pause.paused.iter().map(|(_, old)| old.bounds().timeout);
        let call_timeout = timeouts.max().unwrap_or_default();
        pauses += 1;
        let is_brief = pauses <= BRIEF_PAUSES;
        let earlier = Vec::from_iter(gates.iter().map(|gate| gate.earlier.clone()));
        let timeout = if is_brief {
            BRIEF_TIMEOUT
        } else {
            long_timeout
        };
        let outcome = tokio::select! {
            outcome = pause.drain(gates, is_brief) => outcome,
            () = tokio::time::sleep(timeout + MOMENT) => Drain::CallsRunning,
            _ = pause.overdue() => Drain::CallsRunning,
        };
        let rest = match outcome {
            Drain::StateLocked => FIRST_LONG_TIMEOUT,
            _ => timeout.min(call_timeout) / 10,
        };
        if let Drain::Done(routers) = outcome {
            pause.routers = routers;
            return Ok(pause);
        }
        if began.elapsed() > call_timeout * 2 {
            return Err(LoadError::permanent(format!(
                "its state cannot be handed over, as calls were running all the time for {:?}",
                call_timeout * 2
            )));
        }
        drop(pause);
        if pauses < BRIEF_PAUSES {
            let _ = tokio::time::timeout(call_timeout, all_drained(&earlier)).await;
        }
        tokio::time::sleep(rest).await;
        if !is_brief {
            long_timeout = (long_timeout * 2).min(call_timeout);
        }
    }
}

async fn all_drained(all: &[Draining]) {
    for calls in all {
        calls.drained().await;
    }
}
