//! Starts one generation, or several so that all of them serve or none does.
//!
//! Each runs its hooks while the old versions serve on. Then the calls of them all are held at once,
//! with those of the plugins that call them, until none is running. So no call sees old and new.

use super::handover::HandOver;
use super::saved_state::StateTransfer;
use super::start::{Start, Superseded, no_longer_wanted};
use crate::dispatch::generation::Generation;
use crate::dispatch::tally::Counted;
use crate::model::context::Context;
use crate::model::error::LoadError;
use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::sync::{Mutex, watch};

/// How long a start waits for an earlier one, so that of many in quick succession only the first
/// and the last run their `#[init]`. One that hangs must not hold up its own fix for long.
const MAX_WAIT_FOR_EARLIER: Duration = Duration::from_secs(1);

pub(crate) struct Member {
    pub generation: Arc<Generation>,
    pub transfer: StateTransfer,
    pub superseded: Superseded,
}

/// Why none of them will serve.
#[derive(Clone)]
pub(crate) struct Failure {
    /// The position of the member that failed first.
    pub member: usize,
    pub error: LoadError,
}

pub(super) struct Team {
    members: Vec<Arc<Generation>>,
    /// For the hooks of them all.
    pub context: Context,
    progress: watch::Sender<Progress>,
    /// Each member holds it, so it ends when the last of them lets go.
    hand_over: Mutex<Weak<HandOver>>,
}

#[derive(Default)]
struct Progress {
    /// The members whose hooks are done.
    ready: BTreeSet<usize>,
    failure: Option<Failure>,
}

/// `members` are in the order of their names. The result is in the same order.
pub(crate) async fn start(mut members: Vec<Member>) -> Result<Vec<Start>, Failure> {
    let mut counted = Vec::new();
    for (
        member,
        Member {
            generation,
            superseded,
            ..
        },
    ) in members.iter_mut().enumerate()
    {
        counted.push(tokio::select! {
            biased;
            _ = superseded.changed() => return Err(Failure { member, error: no_longer_wanted() }),
            counted = wait_for_earlier_starts(generation) => counted,
        });
    }
    let team = Arc::new(Team {
        members: members
            .iter()
            .map(|member| member.generation.clone())
            .collect(),
        context: Context::starting(),
        progress: watch::Sender::default(),
        hand_over: Mutex::default(),
    });
    let mut tasks = Vec::new();
    for (position, (member, counted)) in members.into_iter().zip(counted).enumerate() {
        tasks.push(tokio::spawn(
            Start::new(member, team.clone(), position, counted).run(),
        ));
    }
    let mut starts = Vec::new();
    for (position, task) in tasks.into_iter().enumerate() {
        match task.await {
            Ok(start) => starts.push(start),
            Err(panic) => team.fail(
                position,
                LoadError::transient(format!("starting it failed: {panic}")),
            ),
        }
    }
    let Some(failure) = team.progress.borrow().failure.clone() else {
        return Ok(starts);
    };
    abandon(starts).await;
    Err(failure)
}

/// Ends generations that will not serve, and gives the calls back to the old ones.
pub(crate) async fn abandon(mut starts: Vec<Start>) {
    for start in &mut starts {
        start.reject(no_longer_wanted());
    }
    for start in starts {
        start.abandon().await;
    }
}

async fn wait_for_earlier_starts(generation: &Generation) -> Counted {
    let starting = &generation.slot().starting;
    if generation.description.is_exclusive {
        return starting.add_alone().await;
    }
    let alone = tokio::time::timeout(MAX_WAIT_FOR_EARLIER, starting.add_alone()).await;
    alone.unwrap_or_else(|_| starting.add())
}

impl Team {
    pub fn is_of_one(&self) -> bool {
        self.members.len() == 1
    }

    /// The first failure stands.
    pub fn fail(&self, member: usize, error: LoadError) {
        self.progress.send_modify(|progress| {
            progress.failure.get_or_insert(Failure { member, error });
        });
    }

    pub fn has_failed(&self) -> bool {
        self.progress.borrow().failure.is_some()
    }

    pub async fn failed(&self) {
        self.wait_for(|_| false).await;
    }

    /// From now on the others' hooks reach this member, rather than its old version.
    pub fn set_ready(&self, position: usize) {
        for (_, other) in self
            .members
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != position)
        {
            other
                .host
                .siblings
                .lock()
                .push(self.members[position].clone());
        }
        self.progress
            .send_modify(|progress| progress.ready.extend([position]));
    }

    /// The members hold each other until this is called.
    pub fn disband(&self) {
        for member in &self.members {
            member.host.siblings.lock().clear();
        }
    }

    /// Waits for the hooks of the members that the one at `position` requires, or for a failure.
    pub async fn required_ready(&self, position: usize) {
        let requires = &self.members[position].metadata.requires;
        let is_required = |other: usize| {
            other != position
                && requires
                    .iter()
                    .any(|name| self.members[other].answers_to(name))
        };
        self.wait_for(|ready| {
            (0..self.members.len()).all(|other| ready.contains(&other) || !is_required(other))
        })
        .await;
    }

    /// The same for all members.
    pub async fn all_ready(&self) {
        self.wait_for(|ready| ready.len() == self.members.len())
            .await;
    }

    async fn wait_for(&self, is_enough: impl Fn(&BTreeSet<usize>) -> bool) {
        let is_over =
            |progress: &Progress| progress.failure.is_some() || is_enough(&progress.ready);
        let _ = self.progress.subscribe().wait_for(is_over).await;
    }

    /// Begins the hand-over, unless another member has. A plugin that starts alone is paused only if
    /// its old version `must_pause`.
    pub async fn hand_over(
        &self,
        must_pause: impl Fn(&Generation) -> bool,
    ) -> Result<Arc<HandOver>, LoadError> {
        let mut shared = self.hand_over.lock().await;
        if let Some(begun) = shared.upgrade() {
            return Ok(begun);
        }
        let first = &self.members[0];
        let begun = match first.host.registry.upgrade().filter(|_| !self.is_of_one()) {
            Some(registry) => {
                let names = self.members.iter().map(|member| member.slot().name.clone());
                HandOver::begin(
                    &registry.with_callers(names.collect()),
                    self.context,
                    |_| true,
                )
                .await
            }
            None => HandOver::begin(&[first.slot().clone()], self.context, must_pause).await,
        };
        let begun = Arc::new(begun?);
        *shared = Arc::downgrade(&begun);
        Ok(begun)
    }
}
