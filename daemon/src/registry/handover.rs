//! Starts a generation with the state of the one that it is to replace.

use super::{Context, Generation, Slot};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OwnedMutexGuard;

/// How long the first pause waits for the running calls. Each later one waits twice as long.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);

/// A generation that has run its `#[init]`. If it took over state, calls are waiting: for it to be
/// swapped in, or for this to be dropped, which gives them back to the old one.
pub(crate) struct Started {
    pub generation: Arc<Generation>,
    _pause: Option<Pause>,
    _turn: Option<OwnedMutexGuard<()>>,
}

struct Pause(Arc<Slot>, Context);

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.gate.resume(self.1);
    }
}

pub(crate) async fn start(
    slot: &Arc<Slot>,
    generation: Arc<Generation>,
    reset_state: bool,
) -> Result<Started, String> {
    let states = &generation.description.states;
    let turn = match states.is_empty() {
        true => None,
        false => Some(slot.handing_over.clone().lock_owned().await),
    };
    let shares_state =
        |old: Arc<Generation>| old.description.states.iter().any(|name| states.contains(name));
    let mut pause = None;
    if !reset_state && slot.gate.serving().is_some_and(shares_state) {
        let remedy = |cause| {
            format!("{cause}; to start it afresh, run `replug reload {} --reset-state`", slot.name)
        };
        pause = carry(slot, &generation).await.map_err(remedy)?;
    }
    generation.init(pause.as_ref().map_or(Context::root(), |pause| pause.1)).await?;
    Ok(Started { generation, _pause: pause, _turn: turn })
}

/// A pause that does not drain is given up for a moment, which lets the waiting calls through and
/// breaks any circle of calls that wait for each other.
async fn carry(slot: &Arc<Slot>, new: &Arc<Generation>) -> Result<Option<Pause>, String> {
    let mut patience = FIRST_PATIENCE;
    loop {
        let Some((mut old, context)) = slot.gate.pause() else { return Ok(None) };
        let pause = Pause(slot.clone(), context);
        if tokio::time::timeout(patience, old.drained()).await.is_ok() {
            new.restore_state(old.generation.save_state().await?).await?;
            return Ok(Some(pause));
        }
        if patience > old.generation.bounds.time {
            return Err(format!(
                "its state cannot be handed over, as a call has run for over {patience:?}"
            ));
        }
        drop(pause);
        tokio::time::sleep(patience / 10).await;
        patience *= 2;
    }
}
