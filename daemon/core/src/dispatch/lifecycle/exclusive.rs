//! A version that has been shut down to make way for an `#[init(exclusive)]`, and may be needed again.

use super::handover::HandOver;
use super::saved_state::{SavedState, StateTransfer};
use crate::dispatch::generation::Generation;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, LoadError};
use replug_sdk::abi::{self, Op};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use tokio::sync::OwnedMutexGuard;

/// It is still the generation in the gate. Its calls wait until this is dropped.
pub(super) struct Displaced {
    old: Arc<Generation>,
    /// Its state as its `#[shutdown]` left it, or if that cannot be had, from just before.
    pub saved: Arc<SavedState>,
    context: Context,
    _hand_over: Arc<HandOver>,
    /// These keep its monitor from checking it, and from saving a state that it no longer has.
    _checking: Option<OwnedMutexGuard<()>>,
    unsaved: Option<OwnedMutexGuard<BTreeSet<String>>>,
}

impl Displaced {
    pub async fn shut_down(
        old: Arc<Generation>,
        saved: Arc<SavedState>,
        hand_over: Arc<HandOver>,
        context: Context,
    ) -> Self {
        old.checkpoint_or_warn().await;
        let mut displaced = Self {
            _checking: old.suspend_health_checks().await,
            unsaved: old.suspend_checkpoints().await,
            _hand_over: hand_over,
            old: old.clone(),
            saved,
            context,
        };
        if old.is_initialised.swap(false, Ordering::SeqCst) {
            // Its threads, such as a listener's, write until its `#[shutdown]` has stopped them.
            let keeps_state = old.description.streams_state && !displaced.saved.is_empty();
            let state = if keeps_state { abi::KEEP_STATE } else { "" };
            match old
                .run(move |old| old.ask(Op::SHUTDOWN, state, context))
                .await
            {
                Ok(_) if keeps_state => displaced.save_again().await,
                Ok(_) => {}
                Err(error) => old.warn(&old.explain("#[shutdown]", error)),
            }
        }
        old.stop().await;
        displaced
    }

    async fn save_again(&mut self) {
        let (old, context) = (&self.old, self.context);
        match SavedState::save(old, old.description.states.clone(), old).await {
            Ok(last) if !last.is_empty() => self.saved = last,
            Ok(_) => {}
            Err(error) => old.warn(&error),
        }
        // If it starts again, its checkpoints lack what was written last.
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.extend(old.description.durable.iter().cloned());
        }
        let _ = old.run(move |old| old.ask(Op::RELEASE, "", context)).await;
    }

    /// Starts it again, with the state that it had. If that fails too, it is lost, and the
    /// supervisor treats it as any last good version that does not start.
    pub async fn start_again(self) {
        let is_serving = || {
            self.old
                .slot()
                .gate
                .serving()
                .is_some_and(|now| Arc::ptr_eq(&now, &self.old))
        };
        if !is_serving() {
            return;
        }
        let outcome = self.initialise().await;
        if !is_serving() {
            // The plugin has been removed meanwhile.
            let old = self.old.clone();
            drop(self);
            old.shut_down().await;
        } else if let Err(error) = outcome {
            self.old.stop().await;
            let error =
                error.reworded(|cause| format!("the previous version cannot start again: {cause}"));
            self.old.warn(&error);
            self.old.host.health.record_loss(error.message);
        }
    }

    async fn initialise(&self) -> Result<(), LoadError> {
        let (old, context) = (&self.old, self.context);
        let load = |old: &Generation| {
            let loaded = old.instance.load_again();
            loaded.map_err(|error| CallError::new(ErrorCode::Unavailable, error.message))
        };
        old.run(load)
            .await
            .map_err(|error| old.explain("loading", error))?;
        self.saved.restore(old, StateTransfer::Carry).await?;
        let init = old.run(move |old| old.init(abi::STATE_IN_PLACE, context));
        init.await.map_err(|error| old.explain("#[init]", error))
    }
}
