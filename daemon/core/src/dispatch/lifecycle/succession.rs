//! How a generation that is starting gets the state of the one that serves.
//!
//! The old version serves on while the new one's hooks run. Its calls are held only from the copying
//! of the state, which is put off until the new version first locks a state or its hooks are done.

use super::exclusive::Displaced;
use super::fence;
use super::handover::HandOver;
use super::set_aside::{self, Takeover};
use super::team::{Member, no_longer_wanted};
use crate::dispatch::generation::saved_state::{Dropped, SavedState};
use crate::dispatch::generation::{Generation, hooks};
use crate::dispatch::slot::Slot;
use crate::model::error::LoadError;
use crate::model::state::StateTransfer;
use crate::model::time::FOREVER;
use crate::telemetry::log::LogLevel;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// How long a copy of the state is waited for that a start can do without.
const MAX_WAIT_FOR_EXTRA_COPY: Duration = Duration::from_secs(2);
const MAY_LACK_WRITES: &str =
    "It may lack the last writes, as the old version could not be paused and saved in time";

/// Dropping it gives any waiting calls back to the version that serves.
pub(super) struct Succession {
    slot: Arc<Slot>,
    new: Arc<Generation>,
    member: Member,
    transfer: StateTransfer,
    hand_over: Option<Arc<HandOver>>,
    /// The old version, where that had to stop first.
    displaced: Option<Displaced>,
    /// Once the state has been copied, or has failed to be.
    outcome: Option<Result<(), LoadError>>,
    /// The values that the old version or the checkpoints had then.
    present: SavedState,
    /// What the new version has not kept of them.
    dropped: Dropped,
}

impl Succession {
    pub fn new(
        slot: Arc<Slot>,
        new: Arc<Generation>,
        member: Member,
        transfer: StateTransfer,
    ) -> Self {
        Self {
            slot,
            new,
            member,
            transfer,
            hand_over: None,
            displaced: None,
            outcome: None,
            present: SavedState::default(),
            dropped: Dropped::default(),
        }
    }

    pub fn has_state(&self) -> bool {
        self.outcome.is_some()
    }

    /// Does what has to be done before `#[init]`.
    pub async fn prepare(&mut self) -> Result<(), LoadError> {
        let new = self.new.clone();
        let description = new.description();
        if description.is_exclusive {
            self.displace().await?;
        }
        let has_hooks = description.has_init || description.has_health;
        if !description.streams_state
            || description.states.is_empty()
            || (!has_hooks && self.member.is_alone())
        {
            self.take_state().await
        } else if !self.has_state() && self.transfer.carries() {
            self.check_that_state_fits()
                .await
                .map_err(LoadError::about_state)
        } else {
            Ok(())
        }
    }

    /// Does what is left once the hooks are done. Gives what to tell the operator of any state that
    /// has been set aside.
    pub async fn complete(&mut self) -> Result<Option<String>, LoadError> {
        if !self.member.is_alone() && self.hand_over.is_none() && self.displaced.is_none() {
            self.begin_hand_over(|_| true).await?;
        }
        self.take_state().await?;
        let is_given_up = !self.transfer.carries() && !self.new.description().durable.is_empty();
        let mut is_exact =
            !is_given_up || self.displaced.is_some() || self.save_durable_states().await;
        self.member.check_wanted()?;
        let takeover = Takeover {
            old: self.slot.serving().ok(),
            transfer: self.transfer,
            present: self.present.clone(),
            dropped: std::mem::take(&mut self.dropped),
        };
        let mut keep = std::pin::pin!(set_aside::keep_copies(&self.new, takeover));
        let told = tokio::select! {
            told = &mut keep => told,
            error = overdue(self.hand_over.as_deref()) => {
                if !is_given_up || !self.member.is_alone() {
                    return Err(error);
                }
                (self.hand_over, is_exact) = (None, false);
                keep.await
            }
        };
        let told = told?.map(|told| {
            if is_exact {
                told
            } else {
                format!("{told}. {MAY_LACK_WRITES}")
            }
        });
        if let Some(told) = &told {
            self.new.host().log(LogLevel::Warn, None, told);
        }
        Ok(told)
    }

    /// Waits for `work`, and meanwhile hands over the state if the plugin's code asks for it. The time
    /// that this takes does not count towards the `limit`, after which the result is `None`.
    pub async fn wait<T>(
        &mut self,
        limit: Option<Duration>,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let (new, member) = (self.new.clone(), self.member.clone());
        let mut deadline = Instant::now() + limit.unwrap_or_default();
        let (mut work, mut is_rejected) = (std::pin::pin!(work), false);
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return Some(outcome),
                () = member.rejected(), if !is_rejected => (is_rejected, self.hand_over) = (true, None),
                error = overdue(self.hand_over.as_deref()) => self.reject(error),
                () = new.host().state_wanted() => {
                    let began = Instant::now();
                    // The plugin is told of a failure, and the team has it too.
                    let _ = self.take_state_for(Taker::Hook).await;
                    deadline += began.elapsed();
                }
                () = tokio::time::sleep_until(deadline), if limit.is_some() => return None,
            }
        }
    }

    /// It will not serve, so the old version gets its calls back.
    pub fn reject(&mut self, reason: LoadError) {
        self.member.fail(reason);
        self.hand_over = None;
    }

    /// Once the new version has been ended, starts the old one again if that was displaced.
    pub async fn undo(mut self) {
        if let Some(displaced) = self.displaced.take() {
            displaced
                .start_again(&self.slot, self.member.context())
                .await;
        }
    }

    /// Brings the data directory into line, just before the swap. With `keeps_state`, the values
    /// that were handed over are kept for going back.
    pub fn commit(&self, keeps_state: bool) {
        let (new, present) = (self.new.clone(), self.present.clone());
        let durable = &new.description().durable;
        let Some(checkpoints) = new
            .resources()
            .checkpoints
            .as_ref()
            .filter(|_| !durable.is_empty())
        else {
            return;
        };
        let update = keeps_state.then(|| checkpoints.keep_from_before_update(durable));
        checkpoints.replace(durable, self.transfer);
        let Some(update) = update else { return };
        tokio::task::spawn_blocking(move || {
            for name in &new.description().durable {
                if let Some((checkpoints, value)) = new
                    .resources()
                    .checkpoints
                    .as_ref()
                    .zip(present.value(name))
                {
                    // If this fails, the last checkpoint is there, which is a second older at most.
                    let _ = checkpoints.keep_handed_over(name, update, value);
                }
            }
        });
    }

    /// Gives it a first copy of the state, with no pause, so that a version which cannot take the
    /// state over runs no `#[init]`. A state that is too large or too busy for that is not checked.
    async fn check_that_state_fits(&self) -> Result<(), LoadError> {
        let mut saved = SavedState::default();
        if let Ok(old) = self.slot.serving() {
            let save = SavedState::save(&old, self.carried_from(&old), &self.new);
            let Ok(Ok(copy)) = timeout(MAX_WAIT_FOR_EXTRA_COPY, save).await else {
                return Ok(());
            };
            saved = copy;
        }
        saved.restore(&self.new, self.transfer).await.map(drop)
    }

    async fn take_state(&mut self) -> Result<(), LoadError> {
        self.take_state_for(Taker::Start).await
    }

    /// Hands over the state, unless that has been done.
    async fn take_state_for(&mut self, taker: Taker) -> Result<(), LoadError> {
        if let Some(outcome) = &self.outcome {
            return outcome.clone();
        }
        let outcome = self.copy_state(taker).await;
        self.set_outcome(outcome)
    }

    async fn copy_state(&mut self, taker: Taker) -> Result<(), LoadError> {
        let (new, transfer) = (self.new.clone(), self.transfer);
        if new.description().states.is_empty() && transfer.copy().is_none() {
            return Ok(());
        }
        let must_pause = |old: &Generation| !carried(old, &new, transfer).is_empty();
        if let Err(error) = self.begin_hand_over(must_pause).await {
            // A version that is rejected gets a copy for its hooks, and nobody waits for that.
            if taker == Taker::Start {
                return Err(error);
            }
            self.reject(error.about_state());
        }
        let hand_over = self.hand_over.clone();
        let copy = async {
            let saved = match self.slot.serving() {
                Ok(old) => SavedState::save(&old, self.carried_from(&old), &new).await?,
                Err(_) => {
                    self.wait_for_last_checkpoints().await;
                    SavedState::default()
                }
            };
            self.give(saved).await
        };
        tokio::select! {
            copied = copy => copied,
            error = overdue(hand_over.as_deref()) => Err(error),
        }
    }

    /// Gives the new version what the old one has `saved`, and sees what it makes of that.
    async fn give(&mut self, saved: SavedState) -> Result<(), LoadError> {
        let given = saved.restore(&self.new, self.transfer).await?;
        if !matches!(
            self.transfer,
            StateTransfer::Carry | StateTransfer::CarryWhole
        ) {
            self.present = saved;
            return Ok(());
        }
        (self.dropped, self.present) = (given.dropped_by(&self.new).await, given);
        if self.transfer == StateTransfer::CarryWhole && !self.dropped.is_empty() {
            return Err(LoadError::permanent(format!("it {}", self.dropped)));
        }
        Ok(())
    }

    /// For `#[init(exclusive)]`: takes the state, and then shuts the old version down.
    async fn displace(&mut self) -> Result<(), LoadError> {
        // Earlier versions may still hold what it needs. If one hangs, `#[init]` will say so.
        self.slot.end_old_streams(|_| true);
        let _ = timeout(hooks::timeout(&self.new) * 2, self.slot.all_retired()).await;
        self.begin_hand_over(|_| true).await?;
        let Some(hand_over) = self.hand_over.clone() else {
            return Ok(());
        };
        let Some(old) = hand_over.paused(&self.slot).cloned() else {
            return Ok(());
        };
        let copy = async {
            // All of it, as the old version needs it back if the new one fails.
            let saved =
                match SavedState::save(&old, old.description().states.clone(), &self.new).await {
                    Err(_) if !self.transfer.carries() => SavedState::default(),
                    saved => saved?,
                };
            self.give(saved.clone()).await.map(|()| saved)
        };
        let saved = tokio::select! {
            saved = copy => saved,
            error = hand_over.overdue() => Err(error),
        };
        let (saved, mut outcome) = (saved.map_err(LoadError::about_state)?, Ok(()));
        if let Some(old) = self.slot.displace(&old) {
            // From here on the calls cannot be given back before the old version has started again.
            self.hand_over = None;
            fence::end_requests(old.generation()).await;
            let displaced =
                Displaced::shut_down(old, saved, hand_over, self.member.context()).await;
            if let Some(last) = self.displaced.insert(displaced).last_state().cloned() {
                outcome = self.give(last).await;
            }
        }
        self.set_outcome(outcome)
    }

    /// Saves the values that are given up, with the calls held so that none writes any later. Giving
    /// them up is the remedy for a version that hangs, so this may fail. It then returns false, and
    /// the checkpoints have to do.
    async fn save_durable_states(&mut self) -> bool {
        let Ok(old) = self.slot.serving() else {
            return true;
        };
        let is_hanging = old.host().health().abandoned_calls() > 0;
        let limit = if is_hanging {
            MAX_WAIT_FOR_EXTRA_COPY
        } else {
            FOREVER
        };
        if self.member.is_alone() {
            // The hand-over so far holds no calls, as no state is carried.
            self.hand_over = None;
            let _ = timeout(limit, self.begin_hand_over(|_| true)).await;
        }
        let Some(hand_over) = self.hand_over.clone() else {
            return false;
        };
        let mut states = self.new.description().durable.clone();
        states.retain(|name| old.description().states.contains(name));
        let saved = tokio::select! {
            saved = SavedState::save(&old, states, &self.new) => saved,
            error = hand_over.overdue() => Err(error),
        };
        self.hand_over
            .take_if(|_| saved.is_err() && self.member.is_alone());
        saved.map(|saved| self.present = saved).is_ok()
    }

    async fn begin_hand_over(
        &mut self,
        must_pause: impl Fn(&Generation) -> bool,
    ) -> Result<(), LoadError> {
        self.hand_over = Some(tokio::select! {
            biased;
            () = self.member.rejected() => return Err(no_longer_wanted()),
            begun = self.member.hand_over(&self.slot, must_pause) => begun?,
        });
        Ok(())
    }

    /// A plugin that was removed a moment ago may still be writing what this one is to read.
    async fn wait_for_last_checkpoints(&self) {
        if !self.new.description().durable.is_empty() {
            let longest = self.new.bounds().timeout + hooks::timeout(&self.new) * 3;
            let _ = timeout(longest, self.slot.all_retired()).await;
        }
    }

    fn carried_from(&self, old: &Generation) -> Vec<String> {
        carried(old, &self.new, self.transfer)
    }

    /// Records how the copying of the state has ended, and tells any hook that waits for it.
    fn set_outcome(&mut self, outcome: Result<(), LoadError>) -> Result<(), LoadError> {
        let outcome = outcome.map_err(LoadError::about_state);
        if let Err(error) = &outcome {
            self.reject(error.clone());
        }
        self.new
            .host()
            .set_state_outcome(outcome.clone().map_err(|error| error.message));
        self.outcome.insert(outcome).clone()
    }
}

impl Drop for Succession {
    fn drop(&mut self) {
        // A thread of the plugin's may yet ask for state, and must not wait for ever.
        if self.outcome.is_none() {
            let _ = self.set_outcome(Err(no_longer_wanted()));
        }
    }
}

/// Who needs the state.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Taker {
    Start,
    Hook,
}

/// The states whose values go from `old` to `new`.
fn carried(old: &Generation, new: &Generation, transfer: StateTransfer) -> Vec<String> {
    let is_carried = |name: &&String| transfer.carries() && new.description().states.contains(name);
    old.description()
        .states
        .iter()
        .filter(is_carried)
        .cloned()
        .collect()
}

async fn overdue(hand_over: Option<&HandOver>) -> LoadError {
    match hand_over {
        Some(hand_over) => hand_over.overdue().await,
        None => std::future::pending().await,
    }
}
