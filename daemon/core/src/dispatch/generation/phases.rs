//! A generation's life, as types: [`Loaded`], then [`Running`], then [`Stopped`].
//!
//! None of them can be cloned, and each step consumes the one before. So `#[shutdown]` follows each
//! `#[init]` that has succeeded once, and nothing but a `Running` can be swapped in.

use super::saved_state::SavedState;
use super::{Generation, checkpoint, hooks};
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, LoadError};
use replug_sdk::abi::{self, Op};
use std::collections::BTreeSet;
use std::sync::Arc;
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinHandle;

/// Its `#[init]` has not run.
pub(crate) struct Loaded(Arc<Generation>);

/// Its `#[init]` has begun.
pub(crate) struct Initialising {
    generation: Arc<Generation>,
    /// `None` once it has returned.
    thread: Option<JoinHandle<Result<Running, CallError>>>,
}

/// Its `#[init]` has succeeded, and its `#[shutdown]` is still to run.
pub(crate) struct Running(Arc<Generation>);

/// Whatever ran its code has ended.
pub(crate) struct Stopped {
    generation: Arc<Generation>,
    /// Its state as its `#[shutdown]` left it, if that was asked for and could be had.
    pub last_state: Option<SavedState>,
    /// These keep a monitor from checking it, and from saving a state that it no longer has.
    _checking: Option<OwnedMutexGuard<()>>,
    unsaved: Option<OwnedMutexGuard<BTreeSet<String>>>,
}

impl Loaded {
    pub(crate) fn new(generation: Generation) -> Self {
        Self(Arc::new(generation))
    }

    pub fn generation(&self) -> &Arc<Generation> {
        &self.0
    }

    /// `state` is the ABI's word for where its state is.
    pub fn begin_init(self, state: &'static str, context: Context) -> Initialising {
        let generation = self.0.clone();
        let init = move || hooks::ask(&self.0, Op::INIT, state, context).map(|_| Running(self.0));
        Initialising {
            generation,
            thread: Some(tokio::task::spawn_blocking(init)),
        }
    }

    /// Runs `#[init]`, once it has its state. If that fails, it is ended.
    pub async fn init(self, context: Context) -> Result<Running, LoadError> {
        let (generation, limit) = (self.0.clone(), hooks::timeout(&self.0));
        let mut initialising = self.begin_init(abi::STATE_IN_PLACE, context);
        let outcome = tokio::time::timeout(limit, initialising.outcome()).await;
        match outcome.unwrap_or_else(|_| Err(CallError::timeout(limit))) {
            Ok(running) => Ok(running),
            Err(error) => {
                initialising.abandon(context).await;
                Err(hooks::explain(&generation, "#[init]", error))
            }
        }
    }

    /// Frees any state that it has been given, and ends it.
    pub async fn discard(self, context: Context) {
        if self.0.description.streams_state {
            release_state(&self.0, context).await;
        }
        stop(&self.0).await;
    }
}

impl Initialising {
    /// It returns only once. If it does not give a `Running`, `self` is to be abandoned.
    pub async fn outcome(&mut self) -> Result<Running, CallError> {
        let thread = self.thread.as_mut().expect("it returns only once");
        let outcome = thread.await.map_err(hooks::panicked).flatten();
        self.thread = None;
        outcome
    }

    /// For an `#[init]` that has failed, which frees the state by itself, or has timed out. In-process
    /// that cannot be stopped. It may yet take a port, which only its `#[shutdown]` gives up.
    pub async fn abandon(mut self, context: Context) {
        let (generation, has_ended) = (
            self.generation.clone(),
            self.thread.as_ref().map(JoinHandle::is_finished),
        );
        let shut_down = async move {
            if let Ok(running) = self.outcome().await {
                running.shut_down(context).await;
            }
        };
        match has_ended {
            Some(true) => shut_down.await,
            Some(false) if !generation.can_interrupt => return drop(tokio::spawn(shut_down)),
            _ => {}
        }
        stop(&generation).await;
    }
}

impl Running {
    pub fn generation(&self) -> &Arc<Generation> {
        &self.0
    }

    pub async fn shut_down(self, context: Context) {
        self.shut_down_saving(Vec::new(), context).await;
    }

    /// The one way to shut down. It saves these `states` afterwards, as its threads, such as a
    /// listener's, write until its `#[shutdown]` has stopped them.
    pub async fn shut_down_saving(self, states: Vec<String>, context: Context) -> Stopped {
        let generation = self.0;
        let checking = hooks::suspend_checks(&generation).await;
        // Before it, in case it crashes or hangs, and after it, for what it writes.
        if let Err(error) = checkpoint::take(&generation).await {
            hooks::warn(&generation, &error);
        }
        let is_saved = generation.description.streams_state && !states.is_empty();
        let keeps_state = is_saved || checkpoint::is_owner(&generation);
        let state = if keeps_state { abi::KEEP_STATE } else { "" };
        let shut_down =
            move |generation: &Generation| hooks::ask(generation, Op::SHUTDOWN, state, context);
        let last_state = async {
            let outcome = hooks::run(&generation, shut_down).await;
            outcome.map_err(|error| hooks::explain(&generation, "#[shutdown]", error))?;
            // What is saved here lives on, in the next version or in this one again.
            if !is_saved {
                checkpoint::take_last(&generation).await;
            } else if let Err(error) = checkpoint::take(&generation).await {
                hooks::warn(&generation, &error);
            }
            SavedState::save(
                &generation,
                if is_saved { states } else { Vec::new() },
                &generation,
            )
            .await
        };
        let last_state = last_state
            .await
            .inspect_err(|error| hooks::warn(&generation, error));
        let last_state = last_state.ok().filter(|saved| !saved.is_empty());
        let mut unsaved = None;
        if keeps_state {
            unsaved = checkpoint::suspend(&generation).await;
            release_state(&generation, context).await;
        }
        stop(&generation).await;
        Stopped {
            generation,
            last_state,
            _checking: checking,
            unsaved,
        }
    }

    /// For one that cannot be shut down, as its calls do not end.
    pub async fn leave(self) {
        checkpoint::take_last(&self.0).await;
    }
}

impl Stopped {
    pub fn generation(&self) -> &Arc<Generation> {
        &self.generation
    }

    /// Loads the same code afresh. Its monitor goes on only once `self` is dropped.
    pub async fn load_again(&mut self) -> Result<Loaded, LoadError> {
        // Its checkpoints may lack what was written last.
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.extend(self.generation.description.durable.iter().cloned());
        }
        let load = |generation: &Generation| {
            let loaded = generation.instance.load_again();
            loaded.map_err(|error| CallError::new(ErrorCode::Unavailable, error.message))
        };
        let loaded = hooks::run(&self.generation, load).await;
        loaded.map_err(|error| hooks::explain(&self.generation, "loading", error))?;
        Ok(Loaded(self.generation.clone()))
    }
}

async fn release_state(generation: &Arc<Generation>, context: Context) {
    let _ = hooks::run(generation, move |generation| {
        hooks::ask(generation, Op::RELEASE, "", context)
    })
    .await;
}

/// Ends whatever runs the code, and waits until that has let go of what it held.
async fn stop(generation: &Generation) {
    // A process can be stuck in the kernel, as on a dead mount.
    let _ = tokio::time::timeout(hooks::timeout(generation), generation.instance.stop()).await;
}
