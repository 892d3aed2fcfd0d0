//! How a generation that is starting gets the state of the one that serves.

use super::exclusive::Displaced;
use super::saved_state::{SavedState, StateTransfer};
use super::start::{Start, no_longer_wanted, overdue};
use crate::dispatch::generation::Generation;
use crate::model::error::LoadError;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

const MAX_WAIT_FOR_FIRST_COPY: Duration = Duration::from_secs(2);

fn shared_states(old: &Generation, new: &Generation) -> Vec<String> {
    let is_shared = |name: &&String| new.description.states.contains(name);
    old.description
        .states
        .iter()
        .filter(is_shared)
        .cloned()
        .collect()
}

impl Start {
    /// Gives it a first copy of the state, with no pause, so that a version which cannot take the
    /// state over runs no `#[init]`. A state that is too large or too busy for that is not checked.
    pub(super) async fn check_that_state_fits(&self) -> Result<(), LoadError> {
        let new = &self.generation;
        let mut saved = Arc::default();
        if let Some(old) = new.slot().gate.serving() {
            let save = SavedState::save(&old, shared_states(&old, new), new);
            let Ok(Ok(copy)) = timeout(MAX_WAIT_FOR_FIRST_COPY, save).await else {
                return Ok(());
            };
            saved = copy;
        }
        saved
            .restore(new, self.transfer)
            .await
            .map_err(|error| self.with_remedy(error))
    }

    /// Hands over the state, unless that has been done.
    pub(super) async fn take_state(&mut self) -> Result<(), LoadError> {
        if let Some(outcome) = &self.state {
            return outcome.clone();
        }
        let outcome = self
            .copy_state()
            .await
            .map_err(|error| self.with_remedy(error));
        self.finish_state(outcome)
    }

    async fn copy_state(&mut self) -> Result<(), LoadError> {
        let (new, transfer) = (self.generation.clone(), self.transfer);
        if new.description.states.is_empty() {
            return Ok(());
        }
        let shared = |old: &Generation| match transfer {
            StateTransfer::Carry => shared_states(old, &new),
            StateTransfer::FromBeforeUpdate | StateTransfer::Reset => Vec::new(),
        };
        // A version that is rejected gets a copy for its hooks, and nobody waits for that.
        if !self.is_rejected
            && let Err(error) = self.begin_hand_over(|old| !shared(old).is_empty()).await
        {
            self.reject(self.with_remedy(error.clone()));
            if self.init.is_none() {
                return Err(error);
            }
        }
        let copy = async {
            let saved = match new.slot().gate.serving() {
                Some(old) => SavedState::save(&old, shared(&old), &new).await?,
                None => {
                    new.wait_for_last_checkpoints().await;
                    Arc::default()
                }
            };
            saved.restore(&new, transfer).await.map(|()| saved)
        };
        self.handed_over = tokio::select! {
            copied = copy => copied?,
            error = overdue(self.hand_over.as_deref()) => return Err(error),
        };
        Ok(())
    }

    /// For `#[init(exclusive)]`: takes the state, and then shuts the old version down.
    pub(super) async fn displace(&mut self) -> Result<(), LoadError> {
        let (new, transfer) = (self.generation.clone(), self.transfer);
        // Earlier versions may still hold what it needs. If one hangs, `#[init]` will say so.
        let _ = timeout(new.hook_timeout() * 2, new.slot().retiring.none_left()).await;
        self.begin_hand_over(|_| true).await?;
        let Some(hand_over) = self.hand_over.clone() else {
            return Ok(());
        };
        let Some(old) = hand_over.paused(new.slot()).cloned() else {
            return Ok(());
        };
        let copy = async {
            // All of it, as the old version needs it back if the new one fails.
            let saved = match SavedState::save(&old, old.description.states.clone(), &new).await {
                Err(_) if transfer != StateTransfer::Carry => Arc::default(),
                saved => saved?,
            };
            saved.restore(&new, transfer).await?;
            Ok(saved)
        };
        let saved = tokio::select! {
            saved = copy => saved,
            error = hand_over.overdue() => Err(error),
        };
        let saved = saved.map_err(|error| self.with_remedy(error))?;
        // From here on the calls cannot be given back before the old version has started again.
        self.hand_over = None;
        let displaced =
            Displaced::shut_down(old, saved.clone(), hand_over, self.team.context).await;
        let last = self.displaced.insert(displaced).saved.clone();
        let mut outcome = Ok(());
        if !Arc::ptr_eq(&last, &saved) {
            outcome = last
                .restore(&new, transfer)
                .await
                .map_err(|error| self.with_remedy(error));
        }
        self.handed_over = last;
        self.finish_state(outcome)
    }

    pub(super) async fn begin_hand_over(
        &mut self,
        must_pause: impl Fn(&Generation) -> bool,
    ) -> Result<(), LoadError> {
        let team = self.team.clone();
        tokio::select! {
            biased;
            _ = self.superseded.changed() => self.reject(no_longer_wanted()),
            () = team.failed() => self.reject(no_longer_wanted()),
            begun = team.hand_over(must_pause) => self.hand_over = Some(begun?),
        }
        Ok(())
    }

    /// Records how the copying of the state has ended, and tells any hook that waits for it.
    pub(super) fn finish_state(&mut self, outcome: Result<(), LoadError>) -> Result<(), LoadError> {
        if let Err(error) = &outcome {
            self.reject(error.clone());
        }
        let told = outcome.clone().map_err(|error| error.message);
        self.generation.host.state.outcome.send_replace(Some(told));
        self.state.insert(outcome).clone()
    }

    fn with_remedy(&self, error: LoadError) -> LoadError {
        if error.is_transient {
            return error;
        }
        let name = &self.generation.slot().name;
        LoadError {
            is_about_state: true,
            ..error
        }
        .reworded(|cause| {
            format!("{cause}; to start it afresh, without that state, run `replug reload {name} --reset-state`")
        })
    }
}
