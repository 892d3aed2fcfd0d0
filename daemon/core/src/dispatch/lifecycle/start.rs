//! Brings loaded generations to where they can serve, so that all of them do or none does.

use super::succession::Succession;
use super::team::{Failure, Member, Team, no_longer_wanted};
use crate::dispatch::generation::phases::{Initialising, Loaded, Running};
use crate::dispatch::generation::saved_state::SavedState;
use crate::dispatch::generation::{Generation, hooks};
use crate::dispatch::registry::Registry;
use crate::dispatch::slot::{Retired, Slot};
use crate::model::context::Context;
use crate::model::error::{CallError, LoadError};
use crate::model::state::StateTransfer;
use replug_sdk::abi;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

/// How long a start waits for an earlier one, so that of many in quick succession only the first
/// and the last run their `#[init]`. One that hangs must not hold up its own fix for long.
const MAX_WAIT_FOR_EARLIER: Duration = Duration::from_secs(1);

/// A generation that is to be started.
pub(crate) struct Newcomer {
    pub slot: Arc<Slot>,
    pub loaded: Loaded,
    pub transfer: StateTransfer,
    /// Is cancelled when the start is no longer wanted.
    pub superseded: CancellationToken,
}

/// A generation that has been started. Calls may be waiting for it to be committed or abandoned.
pub(crate) struct Started {
    generation: Arc<Generation>,
    phase: Phase,
    succession: Succession,
    member: Member,
    /// What the operator is to be told of state that has been set aside.
    set_aside: Option<String>,
    _counted: TaskTrackerToken,
}

/// How far it has come. Unless it is `Running`, its team has failed.
enum Phase {
    Loaded(Loaded),
    Initialising(Initialising),
    Running(Running),
}

/// `newcomers` are in the order of their names, and so is the result. When their hooks are done
/// they `linger`, unless calls are held by then.
pub(crate) async fn start(
    newcomers: Vec<Newcomer>,
    linger: Duration,
    registry: Arc<Registry>,
) -> Result<Vec<Started>, Failure> {
    let mut counted = Vec::new();
    for (member, newcomer) in newcomers.iter().enumerate() {
        counted.push(tokio::select! {
            biased;
            () = newcomer.superseded.cancelled() => return Err(Failure { member, error: no_longer_wanted() }),
            counted = wait_for_earlier_starts(newcomer) => counted,
        });
    }
    let generations = newcomers
        .iter()
        .map(|newcomer| newcomer.loaded.generation().clone());
    let (team, mut tasks) = (Team::new(generations.collect(), registry), Vec::new());
    for (position, (newcomer, counted)) in newcomers.into_iter().zip(counted).enumerate() {
        let member = team.member(position, newcomer.superseded.clone());
        tasks.push(tokio::spawn(start_one(newcomer, member, linger, counted)));
    }
    let mut all = Vec::new();
    for (position, task) in tasks.into_iter().enumerate() {
        match task.await {
            Ok(started) => all.push(started),
            Err(panic) => team.fail(
                position,
                LoadError::transient(format!("starting it failed: {panic}")),
            ),
        }
    }
    let Some(failure) = team.failure() else {
        return Ok(all);
    };
    abandon(all).await;
    Err(failure)
}

/// Ends generations that will not serve, and gives the calls back to the old ones.
pub(crate) async fn abandon(mut all: Vec<Started>) {
    for started in &mut all {
        started.succession.reject(no_longer_wanted());
        started.member.disband();
    }
    for Started {
        phase,
        mut succession,
        member,
        _counted,
        ..
    } in all
    {
        let context = member.context();
        let end = async {
            match phase {
                Phase::Loaded(loaded) => loaded.discard(context).await,
                Phase::Initialising(initialising) => initialising.abandon(context).await,
                Phase::Running(running) => running.shut_down(context).await,
            }
        };
        // Its `#[shutdown]` may be the first to lock a state.
        succession.wait(None, end).await;
        succession.undo().await;
    }
}

/// Runs a generation's `#[init]` and `#[shutdown]`, apart from whatever serves, to see if it can.
pub(crate) async fn try_out(loaded: Loaded, slot: &Slot) -> Result<(), LoadError> {
    // It would fail on what the serving version holds.
    if loaded.generation().description().is_exclusive && slot.serving().is_ok() {
        return Ok(());
    }
    let (context, nothing) = (Context::starting(), SavedState::default());
    nothing
        .restore(loaded.generation(), StateTransfer::Carry)
        .await?;
    loaded.init(context).await?.shut_down(context).await;
    Ok(())
}

impl Started {
    pub fn generation(&self) -> &Arc<Generation> {
        &self.generation
    }

    pub fn set_aside(&self) -> Option<&String> {
        self.set_aside.as_ref()
    }

    /// Swaps it in, and gives what served before. With `keeps_state`, the durable state is kept as it
    /// is now, for going back.
    pub fn commit(self, keeps_state: bool, registry: &Registry) -> Option<Retired> {
        let Phase::Running(running) = self.phase else {
            unreachable!("its team has not failed")
        };
        self.succession.commit(keeps_state);
        registry.swap(&self.generation.resources().name, Some(running))
    }
}

async fn wait_for_earlier_starts(Newcomer { slot, loaded, .. }: &Newcomer) -> TaskTrackerToken {
    if loaded.generation().description().is_exclusive {
        return slot.count_only_start().await;
    }
    let alone = timeout(MAX_WAIT_FOR_EARLIER, slot.count_only_start()).await;
    alone.unwrap_or_else(|_| slot.count_start())
}

/// Its team has the outcome.
async fn start_one(
    newcomer: Newcomer,
    member: Member,
    linger: Duration,
    counted: TaskTrackerToken,
) -> Started {
    let Newcomer {
        slot,
        loaded,
        transfer,
        ..
    } = newcomer;
    let generation = loaded.generation().clone();
    let mut succession = Succession::new(slot, generation.clone(), member.clone(), transfer);
    let (phase, outcome) = match before_init(&generation, &mut succession, &member).await {
        Err(error) => (Phase::Loaded(loaded), Err(error)),
        Ok(()) => {
            let state = if succession.has_state() {
                abi::STATE_IN_PLACE
            } else {
                abi::STATE_ON_DEMAND
            };
            let mut initialising = loaded.begin_init(state, member.context());
            match wait_for_hook(
                "#[init]",
                initialising.outcome(),
                &generation,
                &mut succession,
            )
            .await
            {
                Err(error) => (Phase::Initialising(initialising), Err(error)),
                Ok(running) => (
                    Phase::Running(running),
                    after_init(&generation, &mut succession, &member, linger).await,
                ),
            }
        }
    };
    let set_aside = outcome.unwrap_or_else(|error| {
        succession.reject(error);
        None
    });
    Started {
        generation,
        phase,
        succession,
        member,
        set_aside,
        _counted: counted,
    }
}

async fn before_init(
    generation: &Generation,
    succession: &mut Succession,
    member: &Member,
) -> Result<(), LoadError> {
    if !generation.description().durable.is_empty() && generation.resources().checkpoints.is_none()
    {
        return Err(LoadError::permanent(
            "#[state(durable)] needs a data directory: give the host's builder a data_dir",
        ));
    }
    succession.wait(None, member.required_ready()).await;
    member.check_wanted()?;
    succession.prepare().await?;
    member.check_wanted()
}

async fn after_init(
    generation: &Arc<Generation>,
    succession: &mut Succession,
    member: &Member,
    linger: Duration,
) -> Result<Option<String>, LoadError> {
    member.check_wanted()?;
    if generation.description().has_health {
        let context = member.context();
        let check = hooks::spawn(generation, move |generation| {
            hooks::check_health(generation, context)
        });
        wait_for_hook("#[health]", check, generation, succession).await?;
    }
    member.set_ready();
    succession.wait(None, member.all_ready()).await;
    if !linger.is_zero() {
        succession.wait(Some(linger), member.handing_over()).await;
    }
    member.check_wanted()?;
    succession.complete().await
}

async fn wait_for_hook<T>(
    what: &str,
    hook: impl Future<Output = Result<T, CallError>>,
    generation: &Generation,
    succession: &mut Succession,
) -> Result<T, LoadError> {
    let limit = hooks::timeout(generation);
    let outcome = succession.wait(Some(limit), hook).await;
    let outcome = outcome.unwrap_or_else(|| Err(CallError::timeout(limit)));
    outcome.map_err(|error| hooks::explain(generation, what, error))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::policy::Policy;
    use crate::dispatch::environment::Environment;
    use crate::dispatch::generation::host_calls::HostCalls;
    use crate::model::limits::{Bounds, Limits};
    use crate::runner::interface::{Instance, Sink};
    use replug_sdk::abi::{Op, Request, Status};

    /// It describes itself as this, and does nothing else.
    struct Described(&'static str);

    impl Instance for Described {
        fn request(
            &self,
            request: &Request<'_>,
            _: Bounds,
            answer: &mut dyn Sink,
        ) -> Result<Status, CallError> {
            if request.op == Op::DESCRIBE {
                answer.write(self.0.as_bytes());
            }
            Ok(Status::OK)
        }
    }

    async fn has_started_within(limit: Duration, description: &'static str) -> bool {
        let environment = Environment::new(Limits::default(), tokio::runtime::Handle::current());
        let (registry, name) = (Arc::new(Registry::new(environment)), "p".parse().unwrap());
        let (slot, neighbours) = (registry.slot(&name), Arc::<Registry>::downgrade(&registry));
        let host = HostCalls::new(
            slot.resources().clone(),
            neighbours,
            Vec::new(),
            Box::new(|_| {}),
        );
        let (instance, run_config) = (
            Box::new(Described(description)),
            Policy::default().run_config(&name, ""),
        );
        let generation = Generation::new(
            instance,
            host.into(),
            replug_watcher::Snapshot::prebuilt(&name, b""),
            Default::default(),
            &run_config,
            None,
        );
        let (loaded, superseded) = (Loaded::new(generation.unwrap()), CancellationToken::new());
        let newcomer = Newcomer {
            slot,
            loaded,
            transfer: StateTransfer::Carry,
            superseded,
        };
        let started = timeout(
            limit,
            start(vec![newcomer], Duration::from_secs(3600), registry),
        )
        .await;
        started.is_ok_and(|started| started.is_ok())
    }

    #[tokio::test]
    async fn a_start_lingers_only_while_it_holds_no_calls() {
        assert!(!has_started_within(Duration::from_millis(200), "{}").await);
        assert!(
            has_started_within(
                Duration::from_secs(60),
                r#"{"states":["HITS"],"streams_state":true}"#
            )
            .await
        );
    }
}
