//! A version that has been shut down to make way for an `#[init(exclusive)]`, and may be needed again.

use super::handover::HandOver;
use crate::dispatch::generation::hooks;
use crate::dispatch::generation::phases::{Running, Stopped};
use crate::dispatch::generation::saved_state::SavedState;
use crate::dispatch::slot::Slot;
use crate::model::context::Context;
use crate::model::error::LoadError;
use crate::model::state::StateTransfer;
use std::sync::Arc;

/// It is still the generation in the gate. Its calls wait until this is dropped.
pub(super) struct Displaced {
    old: Stopped,
    /// Its state from just before its `#[shutdown]`.
    earlier_state: SavedState,
    _hand_over: Arc<HandOver>,
}

impl Displaced {
    pub async fn shut_down(
        old: Running,
        saved: SavedState,
        hand_over: Arc<HandOver>,
        context: Context,
    ) -> Self {
        let states = if saved.is_empty() {
            Vec::new()
        } else {
            old.generation().description().states.clone()
        };
        Self {
            old: old.shut_down_saving(states, context).await,
            earlier_state: saved,
            _hand_over: hand_over,
        }
    }

    /// Its state as its `#[shutdown]` left it, if that could be had.
    pub fn last_state(&self) -> Option<&SavedState> {
        self.old.last_state.as_ref()
    }

    /// Starts it again, with the state that it had. If that fails too, it is lost, and the machine
    /// treats it as any last good version that does not start.
    pub async fn start_again(mut self, slot: &Slot, context: Context) {
        let old = self.old.generation().clone();
        if !slot.is_serving(&old) {
            return;
        }
        match self.initialise(context).await {
            Ok(running) => {
                // The plugin may have been removed meanwhile.
                if let Err(running) = slot.reinstate(running) {
                    drop(self);
                    running.shut_down(context).await;
                }
            }
            Err(error) => {
                let error = error
                    .reworded(|cause| format!("the previous version cannot start again: {cause}"));
                hooks::warn(&old, &error);
                old.host().health().record_loss(error.message);
            }
        }
    }

    async fn initialise(&mut self, context: Context) -> Result<Running, LoadError> {
        let loaded = self.old.load_again().await?;
        let state = self.last_state().unwrap_or(&self.earlier_state);
        if let Err(error) = state
            .restore(loaded.generation(), StateTransfer::Carry)
            .await
        {
            loaded.discard(context).await;
            return Err(error);
        }
        loaded.init(context).await
    }
}
