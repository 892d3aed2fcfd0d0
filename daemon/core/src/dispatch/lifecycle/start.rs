//! Brings a loaded generation to where it can serve: `#[init]`, `#[health]` and its state.
//!
//! The old version serves on while the new one's hooks run. Its calls are held only from the copying
//! of the state, which is put off until the new version first locks a state or its hooks are done.

use super::exclusive::Displaced;
use super::handover::HandOver;
use super::saved_state::SavedState;
pub(crate) use super::saved_state::StateTransfer;
use crate::dispatch::generation::Generation;
use crate::dispatch::tally::Counted;
use crate::model::context::Context;
use crate::model::error::{CallError, LoadError};
use replug_sdk::abi::{self, Op};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

/// How long a start waits for an earlier one, so that of many in quick succession only the first
/// and the last run their `#[init]`. One that hangs must not hold up its own fix for long.
const MAX_WAIT_FOR_EARLIER: Duration = Duration::from_secs(1);

const MAX_WAIT_FOR_FIRST_COPY: Duration = Duration::from_secs(2);

/// Closes when the start is no longer wanted.
pub(crate) type Superseded = watch::Receiver<()>;

/// A generation on its way to serving. Once it is ready, calls may be waiting: for it to be swapped
/// in and this dropped, or for it to be [abandoned](Self::abandon).
pub(crate) struct Start {
    pub generation: Arc<Generation>,
    transfer: StateTransfer,
    /// For its hooks.
    context: Context,
    superseded: Superseded,
    hand_over: Option<HandOver>,
    /// The old version, where that had to stop first.
    displaced: Option<Displaced>,
    /// Once its state has been copied, or has failed to be.
    state: Option<Result<(), LoadError>>,
    has_begun_init: bool,
    /// Why it will not serve. Its hooks still run to their end.
    rejection: Option<LoadError>,
    _counted: Counted,
}

pub(crate) async fn start(
    generation: Arc<Generation>,
    transfer: StateTransfer,
    mut superseded: Superseded,
) -> Result<Start, LoadError> {
    let counted = tokio::select! {
        biased;
        _ = superseded.changed() => return Err(no_longer_wanted()),
        counted = wait_for_earlier_starts(&generation) => counted,
    };
    let mut start = Start {
        generation,
        transfer,
        context: Context::starting(),
        superseded,
        hand_over: None,
        displaced: None,
        state: None,
        has_begun_init: false,
        rejection: None,
        _counted: counted,
    };
    let outcome = start.run().await;
    match start.rejection.clone().or(outcome.err()) {
        None => Ok(start),
        Some(error) => {
            start.abandon().await;
            Err(error)
        }
    }
}

/// Runs a generation's `#[init]` and `#[shutdown]`, apart from whatever serves, to see if it can.
pub(crate) async fn try_out(generation: Arc<Generation>) -> Result<(), LoadError> {
    // It would fail on what the serving version holds.
    if generation.description.is_exclusive && generation.slot().gate.serving().is_some() {
        return Ok(());
    }
    let outcome = async {
        Arc::<SavedState>::default()
            .restore(&generation, StateTransfer::Carry)
            .await?;
        let init = generation.run(|this| this.init(abi::STATE_IN_PLACE, Context::starting()));
        init.await
            .map_err(|error| generation.explain("#[init]", error))
    };
    let outcome = outcome.await;
    if outcome.is_ok() {
        let _ = generation
            .run(|this| this.ask(Op::SHUTDOWN, "", Context::starting()))
            .await;
    }
    generation.stop().await;
    outcome
}

async fn wait_for_earlier_starts(generation: &Generation) -> Counted {
    let starting = &generation.slot().starting;
    if generation.description.is_exclusive {
        return starting.add_alone().await;
    }
    let alone = timeout(MAX_WAIT_FOR_EARLIER, starting.add_alone()).await;
    alone.unwrap_or_else(|_| starting.add())
}

fn shared_states(old: &Generation, new: &Generation) -> Vec<String> {
    let is_shared = |name: &&String| new.description.states.contains(name);
    old.description
        .states
        .iter()
        .filter(is_shared)
        .cloned()
        .collect()
}

fn no_longer_wanted() -> LoadError {
    LoadError::permanent("a newer version has come")
}

impl Start {
    async fn run(&mut self) -> Result<(), LoadError> {
        let (generation, context) = (self.generation.clone(), self.context);
        let description = &generation.description;
        if description.is_exclusive {
            self.displace().await?;
        }
        let has_hooks = description.has_init || description.has_health;
        if !description.streams_state || description.states.is_empty() || !has_hooks {
            self.take_state().await?;
        } else if self.state.is_none() && self.transfer == StateTransfer::Carry {
            self.check_that_state_fits()
                .await
                .map_err(|error| self.with_remedy(error))?;
        }
        if self.rejection.is_some() {
            return Ok(());
        }
        let state = match self.state {
            Some(_) => abi::STATE_IN_PLACE,
            None => abi::STATE_ON_DEMAND,
        };
        self.has_begun_init = true;
        self.run_hook("#[init]", move |this| this.init(state, context))
            .await?;
        if description.has_health && self.rejection.is_none() {
            self.run_hook("#[health]", move |this| this.check_health(context))
                .await?;
        }
        if self.rejection.is_none() {
            self.take_state().await?;
        }
        if self.rejection.is_none() && self.transfer == StateTransfer::Reset {
            generation.remove_checkpoints().await?;
        }
        Ok(())
    }

    /// Ends a generation that will not serve, and gives the calls back to the old one.
    pub async fn abandon(mut self) {
        self.reject(no_longer_wanted());
        let (generation, context) = (self.generation.clone(), self.context);
        if generation.is_initialised.swap(false, Ordering::SeqCst) {
            let shut_down = move |this: &Generation| this.ask(Op::SHUTDOWN, "", context).map(drop);
            if let Err(error) = self.run_hook("#[shutdown]", shut_down).await {
                generation.warn(&error);
            }
        } else if !self.has_begun_init && generation.description.streams_state {
            // A failed `#[init]` frees the state by itself.
            let _ = generation
                .run(move |this| this.ask(Op::RELEASE, "", context))
                .await;
        }
        generation.stop().await;
        if let Some(displaced) = self.displaced.take() {
            displaced.start_again().await;
        }
    }

    /// Waits for a hook, and meanwhile hands over the state if the hook asks for it.
    async fn run_hook(
        &mut self,
        what: &str,
        hook: impl FnOnce(&Generation) -> Result<(), CallError> + Send + 'static,
    ) -> Result<(), LoadError> {
        let generation = self.generation.clone();
        let mut deadline = Instant::now() + generation.hook_timeout();
        let mut hook = std::pin::pin!(generation.spawn(hook));
        loop {
            tokio::select! {
                biased;
                outcome = &mut hook => return outcome.map_err(|error| generation.explain(what, error)),
                _ = self.superseded.changed(), if self.rejection.is_none() => self.reject(no_longer_wanted()),
                error = overdue(&mut self.hand_over) => self.reject(error),
                () = generation.host.state.wanted.notified() => {
                    let began = Instant::now();
                    // The hook is told of a failure, and `rejection` has it too.
                    let _ = self.take_state().await;
                    deadline += began.elapsed();
                }
                () = tokio::time::sleep_until(deadline) => {
                    return Err(generation.explain(what, CallError::timeout(generation.hook_timeout())));
                }
            }
        }
    }

    /// Gives it a first copy of the state, with no pause, so that a version which cannot take the
    /// state over runs no `#[init]`. A state that is too large or too busy for that is not checked.
    async fn check_that_state_fits(&self) -> Result<(), LoadError> {
        let new = &self.generation;
        let mut saved = Arc::default();
        if let Some(old) = new.slot().gate.serving() {
            let save = SavedState::save(&old, shared_states(&old, new), new);
            let Ok(Ok(copy)) = timeout(MAX_WAIT_FOR_FIRST_COPY, save).await else {
                return Ok(());
            };
            saved = copy;
        }
        saved.restore(new, self.transfer).await
    }

    /// Hands over the state, unless that has been done.
    async fn take_state(&mut self) -> Result<(), LoadError> {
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
            StateTransfer::Reset => Vec::new(),
        };
        // A version that is rejected gets a copy for its hooks, and nobody waits for that.
        if self.rejection.is_none()
            && let Err(error) = self.begin_hand_over(|old| !shared(old).is_empty()).await
        {
            self.reject(self.with_remedy(error.clone()));
            if !self.has_begun_init {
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
            saved.restore(&new, transfer).await
        };
        tokio::select! {
            copied = copy => copied,
            error = overdue(&mut self.hand_over) => Err(error),
        }
    }

    /// For `#[init(exclusive)]`: takes the state, and then shuts the old version down.
    async fn displace(&mut self) -> Result<(), LoadError> {
        let (new, transfer) = (self.generation.clone(), self.transfer);
        // Earlier versions may still hold what it needs. If one hangs, `#[init]` will say so.
        let _ = timeout(new.hook_timeout() * 2, new.slot().retiring.none_left()).await;
        self.begin_hand_over(|_| true).await?;
        let Some(old) = self.hand_over.as_ref().and_then(HandOver::paused).cloned() else {
            self.hand_over = None;
            return Ok(());
        };
        let copy = async {
            // All of it, as the old version needs it back if the new one fails.
            let saved = match SavedState::save(&old, old.description.states.clone(), &new).await {
                Err(_) if transfer == StateTransfer::Reset => Arc::default(),
                saved => saved?,
            };
            saved.restore(&new, transfer).await?;
            Ok(saved)
        };
        let saved = tokio::select! {
            saved = copy => saved,
            error = overdue(&mut self.hand_over) => Err(error),
        };
        let saved = saved.map_err(|error| self.with_remedy(error))?;
        self.finish_state(Ok(()))?;
        let hand_over = self
            .hand_over
            .take()
            .expect("it has paused the old version");
        self.displaced = Some(Displaced::shut_down(old, saved, hand_over, self.context).await);
        Ok(())
    }

    async fn begin_hand_over(
        &mut self,
        must_pause: impl Fn(&Generation) -> bool,
    ) -> Result<(), LoadError> {
        let slot = self.generation.slot().clone();
        tokio::select! {
            biased;
            _ = self.superseded.changed() => self.reject(no_longer_wanted()),
            begun = HandOver::begin(&slot, self.context, must_pause) => self.hand_over = Some(begun?),
        }
        Ok(())
    }

    /// Records how the copying of the state has ended, and tells any hook that waits for it.
    fn finish_state(&mut self, outcome: Result<(), LoadError>) -> Result<(), LoadError> {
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
        error.reworded(|cause| {
            format!("{cause}; to start it afresh, run `replug reload {name} --reset-state`")
        })
    }

    /// The first reason stands.
    fn reject(&mut self, reason: LoadError) {
        self.rejection.get_or_insert(reason);
        self.hand_over = None;
    }
}

impl Drop for Start {
    /// A thread of the plugin's may yet ask for state, and must not wait for ever.
    fn drop(&mut self) {
        if self.state.is_none() {
            let _ = self.finish_state(Err(no_longer_wanted()));
        }
    }
}

async fn overdue(hand_over: &mut Option<HandOver>) -> LoadError {
    match hand_over {
        Some(hand_over) => hand_over.overdue().await,
        None => std::future::pending().await,
    }
}
