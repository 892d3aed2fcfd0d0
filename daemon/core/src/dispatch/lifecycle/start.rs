//! Brings a loaded generation to where it can serve: `#[init]`, `#[health]` and its state.
//!
//! The old version serves on while the new one's hooks run. Its calls are held only from the copying
//! of the state, which is put off until the new version first locks a state or its hooks are done.

use super::exclusive::Displaced;
use super::handover::HandOver;
use super::saved_state::SavedState;
pub(crate) use super::saved_state::StateTransfer;
use super::team::{Member, Team};
use crate::dispatch::generation::Generation;
use crate::dispatch::tally::Counted;
use crate::model::context::Context;
use crate::model::error::{CallError, LoadError};
use replug_sdk::abi::{self, Op};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

/// Closes when the start is no longer wanted.
pub(crate) type Superseded = watch::Receiver<()>;

/// A generation on its way to serving. Once it is ready, calls may be waiting: for it to be swapped
/// in and this dropped, or for it to be abandoned.
pub(crate) struct Start {
    pub generation: Arc<Generation>,
    pub(super) transfer: StateTransfer,
    pub(super) team: Arc<Team>,
    position: usize,
    pub(super) superseded: Superseded,
    pub(super) hand_over: Option<Arc<HandOver>>,
    /// The old version, where that had to stop first.
    pub(super) displaced: Option<Displaced>,
    /// Once its state has been copied, or has failed to be.
    pub(super) state: Option<Result<(), LoadError>>,
    /// What it has got from the old version.
    pub(super) handed_over: Arc<SavedState>,
    /// Once its `#[init]` has begun. This resolves when that has returned.
    pub(super) init: Option<oneshot::Receiver<()>>,
    /// It will not serve. A hook that has begun still runs to its end.
    pub(super) is_rejected: bool,
    _counted: Counted,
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

pub(super) fn no_longer_wanted() -> LoadError {
    LoadError::permanent("a newer version has come")
}

impl Start {
    pub(super) fn new(member: Member, team: Arc<Team>, position: usize, counted: Counted) -> Self {
        Self {
            generation: member.generation,
            transfer: member.transfer,
            team,
            position,
            superseded: member.superseded,
            hand_over: None,
            displaced: None,
            state: None,
            handed_over: Arc::default(),
            init: None,
            is_rejected: false,
            _counted: counted,
        }
    }

    /// Its team has the outcome.
    pub(super) async fn run(mut self) -> Self {
        if let Err(error) = self.get_ready().await {
            self.reject(error);
        }
        self
    }

    async fn get_ready(&mut self) -> Result<(), LoadError> {
        let (generation, team, position) =
            (self.generation.clone(), self.team.clone(), self.position);
        let (description, context) = (&generation.description, team.context);
        if !description.durable.is_empty() && generation.slot().checkpoints.is_none() {
            return Err(LoadError::permanent(
                "#[state(durable)] needs a data directory: give the host's builder a data_dir",
            ));
        }
        self.wait(None, team.required_ready(position)).await;
        self.check_wanted()?;
        if description.is_exclusive {
            self.displace().await?;
        }
        let has_hooks = description.has_init || description.has_health;
        if !description.streams_state
            || description.states.is_empty()
            || (!has_hooks && team.is_of_one())
        {
            self.take_state().await?;
        } else if self.state.is_none() && self.transfer == StateTransfer::Carry {
            self.check_that_state_fits().await?;
        }
        self.check_wanted()?;
        let state = match self.state {
            Some(_) => abi::STATE_IN_PLACE,
            None => abi::STATE_ON_DEMAND,
        };
        let (running, returned) = oneshot::channel();
        self.init = Some(returned);
        let init = move |this: &Generation| {
            let _running: oneshot::Sender<()> = running;
            this.init(state, context)
        };
        self.run_hook("#[init]", init).await?;
        self.check_wanted()?;
        if description.has_health {
            self.run_hook("#[health]", move |this| this.check_health(context))
                .await?;
        }
        team.set_ready(position);
        self.wait(None, team.all_ready()).await;
        self.check_wanted()?;
        if !team.is_of_one() && self.hand_over.is_none() && self.displaced.is_none() {
            self.begin_hand_over(|_| true).await?;
        }
        self.take_state().await?;
        self.check_wanted()?;
        if self.transfer != StateTransfer::Carry {
            generation.set_checkpoints_aside().await?;
        }
        Ok(())
    }

    /// The error does not matter, as the team already has the reason.
    pub(super) fn check_wanted(&self) -> Result<(), LoadError> {
        if self.is_rejected || self.team.has_failed() {
            return Err(no_longer_wanted());
        }
        Ok(())
    }

    /// Ends a generation that has been rejected, and starts the old one again if it has displaced it.
    pub(super) async fn abandon(mut self) {
        let generation = self.generation.clone();
        let is_running = |init: &mut oneshot::Receiver<()>| {
            init.try_recv() == Err(oneshot::error::TryRecvError::Empty)
        };
        if !generation.can_interrupt
            && let Some(init) = self.init.take_if(is_running)
        {
            tokio::spawn(shut_down_when_started(generation, init));
        } else {
            self.shut_down().await;
        }
        if let Some(displaced) = self.displaced.take() {
            displaced.start_again().await;
        }
    }

    async fn shut_down(&mut self) {
        let (generation, context) = (self.generation.clone(), self.team.context);
        if generation.is_initialised.swap(false, Ordering::SeqCst) {
            let shut_down = move |this: &Generation| this.ask(Op::SHUTDOWN, "", context).map(drop);
            if let Err(error) = self.run_hook("#[shutdown]", shut_down).await {
                generation.warn(&error);
            }
        } else if self.init.is_none() && generation.description.streams_state {
            // A failed `#[init]` frees the state by itself.
            let _ = generation
                .run(move |this| this.ask(Op::RELEASE, "", context))
                .await;
        }
        generation.stop().await;
    }

    async fn run_hook(
        &mut self,
        what: &str,
        hook: impl FnOnce(&Generation) -> Result<(), CallError> + Send + 'static,
    ) -> Result<(), LoadError> {
        let (generation, timeout) = (self.generation.clone(), self.generation.hook_timeout());
        let outcome = self.wait(Some(timeout), generation.spawn(hook)).await;
        let outcome = outcome.unwrap_or_else(|| Err(CallError::timeout(timeout)));
        outcome.map_err(|error| generation.explain(what, error))
    }

    /// Waits for `work`, and meanwhile hands over the state if the plugin's code asks for it. The time
    /// that this takes does not count towards the `timeout`, after which the result is `None`.
    async fn wait<T>(
        &mut self,
        timeout: Option<Duration>,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let (generation, team) = (self.generation.clone(), self.team.clone());
        let mut deadline = Instant::now() + timeout.unwrap_or_default();
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return Some(outcome),
                _ = self.superseded.changed(), if !self.is_rejected => self.reject(no_longer_wanted()),
                () = team.failed(), if !self.is_rejected => self.reject(no_longer_wanted()),
                error = overdue(self.hand_over.as_deref()) => self.reject(error),
                () = generation.host.state.wanted.notified() => {
                    let began = Instant::now();
                    // The plugin is told of a failure, and the team has it too.
                    let _ = self.take_state().await;
                    deadline += began.elapsed();
                }
                () = tokio::time::sleep_until(deadline), if timeout.is_some() => return None,
            }
        }
    }

    pub(super) fn reject(&mut self, reason: LoadError) {
        self.team.fail(self.position, reason);
        (self.is_rejected, self.hand_over) = (true, None);
    }
}

impl Drop for Start {
    fn drop(&mut self) {
        self.team.disband();
        // A thread of the plugin's may yet ask for state, and must not wait for ever.
        if self.state.is_none() {
            let _ = self.finish_state(Err(no_longer_wanted()));
        }
    }
}

/// In-process, an `#[init]` that has timed out cannot be stopped. It may yet take a port or start a
/// thread, which only its `#[shutdown]` gives up.
async fn shut_down_when_started(generation: Arc<Generation>, init: oneshot::Receiver<()>) {
    let _ = init.await;
    if generation.is_initialised.swap(false, Ordering::SeqCst)
        && let Err(error) = generation
            .run(|this| this.ask(Op::SHUTDOWN, "", Context::starting()))
            .await
    {
        generation.warn(&generation.explain("#[shutdown]", error));
    }
    generation.stop().await;
}

pub(super) async fn overdue(hand_over: Option<&HandOver>) -> LoadError {
    match hand_over {
        Some(hand_over) => hand_over.overdue().await,
        None => std::future::pending().await,
    }
}
