//! Starts a generation with the state of the one that it is to replace.

use super::generation::Generation;
use super::slot::Slot;
use crate::model::context::Context;
use crate::model::error::LoadError;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OwnedMutexGuard;

/// How long the first pause waits for the running calls. Each later one waits twice as long.
const FIRST_DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

/// What becomes of a plugin's `#[state]` in a reload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StateTransfer {
    Carry,
    Reset,
}

/// A generation that has run its `#[init]`. If it took over state, calls are waiting: for it to be
/// swapped in, or for this to be dropped, which gives them back to the old one.
pub(crate) struct Started {
    pub generation: Arc<Generation>,
    _pause: Option<Pause>,
    /// Keeps another hand-over from starting meanwhile.
    _exclusive: Option<OwnedMutexGuard<()>>,
}

/// Calls to the slot wait until this is dropped.
struct Pause {
    slot: Arc<Slot>,
    context: Context,
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.slot.gate.resume(self.context);
    }
}

pub(crate) async fn start(
    slot: &Arc<Slot>,
    generation: Arc<Generation>,
    transfer: StateTransfer,
) -> Result<Started, LoadError> {
    let states = &generation.description.states;
    let mut exclusive = None;
    if !states.is_empty() {
        exclusive = Some(slot.handing_over.clone().lock_owned().await);
    }
    let shares_state = |old: Arc<Generation>| {
        old.description
            .states
            .iter()
            .any(|name| states.contains(name))
    };
    let mut pause = None;
    if transfer == StateTransfer::Carry && slot.gate.serving().is_some_and(shares_state) {
        pause = carry(slot, &generation).await.map_err(|cause| {
            let name = &slot.name;
            LoadError::permanent(format!(
                "{cause}; to start it afresh, run `replug reload {name} --reset-state`"
            ))
        })?;
    }
    generation
        .init(
            pause
                .as_ref()
                .map_or(Context::root(), |pause| pause.context),
        )
        .await?;
    Ok(Started {
        generation,
        _pause: pause,
        _exclusive: exclusive,
    })
}

/// A pause that does not drain is given up for a moment, which lets the waiting calls through and
/// breaks any circle of calls that wait for each other.
async fn carry(slot: &Arc<Slot>, new: &Arc<Generation>) -> Result<Option<Pause>, LoadError> {
    let mut timeout = FIRST_DRAIN_TIMEOUT;
    loop {
        let Some((mut old, context)) = slot.gate.pause() else {
            return Ok(None);
        };
        let pause = Pause {
            slot: slot.clone(),
            context,
        };
        if tokio::time::timeout(timeout, old.drained()).await.is_ok() {
            new.restore_state(old.generation.save_state().await?)
                .await?;
            return Ok(Some(pause));
        }
        if timeout > old.generation.bounds.timeout {
            return Err(LoadError::permanent(format!(
                "its state cannot be handed over, as a call has run for over {timeout:?}"
            )));
        }
        drop(pause);
        tokio::time::sleep(timeout / 10).await;
        timeout *= 2;
    }
}
