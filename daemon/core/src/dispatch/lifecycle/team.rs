//! What the generations that start together know of each other. One that starts alone is a team of one.
//!
//! Each runs its hooks while the old versions serve on. Then the calls of them all are held at once,
//! with those of the plugins that call them, until none is running. So no call sees old and new.

use super::handover::HandOver;
use crate::dispatch::generation::Generation;
use crate::dispatch::registry::Registry;
use crate::dispatch::slot::Slot;
use crate::model::context::Context;
use crate::model::error::LoadError;
use replug_sdk::abi::Op;
use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

/// Why none of them will serve.
#[derive(Clone)]
pub(crate) struct Failure {
    /// The position of the member that failed first.
    pub member: usize,
    pub error: LoadError,
}

pub(super) struct Team {
    generations: Vec<Arc<Generation>>,
    registry: Arc<Registry>,
    /// For the hooks of them all.
    context: Context,
    progress: watch::Sender<Progress>,
    /// Each member holds it, so it ends when the last of them lets go.
    hand_over: Mutex<Weak<HandOver>>,
}

#[derive(Default)]
struct Progress {
    /// The members whose hooks are done.
    ready: BTreeSet<usize>,
    is_handing_over: bool,
    failure: Option<Failure>,
}

/// One generation's part in its team.
#[derive(Clone)]
pub(super) struct Member {
    team: Arc<Team>,
    position: usize,
    /// Is cancelled when its start is no longer wanted.
    superseded: CancellationToken,
}

pub(super) fn no_longer_wanted() -> LoadError {
    LoadError::permanent("a newer version has come")
}

impl Team {
    pub fn new(generations: Vec<Arc<Generation>>, registry: Arc<Registry>) -> Arc<Self> {
        Arc::new(Self {
            generations,
            registry,
            context: Context::starting(),
            progress: watch::Sender::default(),
            hand_over: Mutex::default(),
        })
    }

    pub fn member(self: &Arc<Self>, position: usize, superseded: CancellationToken) -> Member {
        Member {
            team: self.clone(),
            position,
            superseded,
        }
    }

    /// The first failure stands.
    pub fn fail(&self, member: usize, error: LoadError) {
        self.progress.send_modify(|progress| {
            progress.failure.get_or_insert(Failure { member, error });
        });
    }

    pub fn failure(&self) -> Option<Failure> {
        self.progress.borrow().failure.clone()
    }

    /// The generations hold each other as siblings until this is called.
    fn disband(&self) {
        for generation in &self.generations {
            generation.host().clear_siblings();
        }
    }

    /// A failure ends every wait.
    async fn wait_for(&self, is_enough: impl Fn(&Progress) -> bool) {
        let is_over = |progress: &Progress| progress.failure.is_some() || is_enough(progress);
        let _ = self.progress.subscribe().wait_for(is_over).await;
    }
}

impl Drop for Team {
    fn drop(&mut self) {
        self.disband();
    }
}

impl Member {
    pub fn context(&self) -> Context {
        self.team.context
    }

    pub fn is_alone(&self) -> bool {
        self.team.generations.len() == 1
    }

    pub fn fail(&self, error: LoadError) {
        self.team.fail(self.position, error);
    }

    /// The error does not matter, as the team already has the reason.
    pub fn check_wanted(&self) -> Result<(), LoadError> {
        if self.superseded.is_cancelled() {
            self.fail(no_longer_wanted());
        }
        self.team
            .failure()
            .map_or(Ok(()), |_| Err(no_longer_wanted()))
    }

    /// Returns once it is certain that the team will not serve.
    pub async fn rejected(&self) {
        tokio::select! {
            () = self.superseded.cancelled() => self.fail(no_longer_wanted()),
            () = self.team.wait_for(|_| false) => {}
        }
    }

    /// From now on the others' hooks reach this member, rather than its old version.
    pub fn set_ready(&self) {
        let own = &self.team.generations[self.position];
        for other in self
            .team
            .generations
            .iter()
            .filter(|other| !Arc::ptr_eq(other, own))
        {
            let own = own.clone();
            other
                .host()
                .add_sibling(Arc::new(move |context, target, command, json| {
                    let mut answer = Vec::new();
                    let called = own
                        .answers_to(target)
                        .then(|| own.call(Op::CALL, context, command, json, &mut answer));
                    Some(called?.map(|_| answer))
                }));
        }
        self.team
            .progress
            .send_modify(|progress| progress.ready.extend([self.position]));
    }

    /// From now on all members' hooks reach the versions that serve again.
    pub fn disband(&self) {
        self.team.disband();
    }

    /// Waits for the hooks of the members that this one requires.
    pub async fn required_ready(&self) {
        let all = &self.team.generations;
        let requires = &all[self.position].metadata().requires;
        let is_required = |other: &usize| {
            *other != self.position && requires.iter().any(|name| all[*other].answers_to(name))
        };
        let required = BTreeSet::from_iter((0..all.len()).filter(is_required));
        self.team
            .wait_for(|progress| progress.ready.is_superset(&required))
            .await;
    }

    /// The same for all members.
    pub async fn all_ready(&self) {
        self.team
            .wait_for(|progress| progress.ready.len() == self.team.generations.len())
            .await;
    }

    /// Waits until any member has asked for the hand-over, and so calls may be held.
    pub async fn handing_over(&self) {
        self.team
            .wait_for(|progress| progress.is_handing_over)
            .await;
    }

    /// Begins the hand-over, unless another member has. A plugin that starts alone, in `slot`, is
    /// paused only if its old version `must_pause`.
    pub async fn hand_over(
        &self,
        slot: &Arc<Slot>,
        must_pause: impl Fn(&Generation) -> bool,
    ) -> Result<Arc<HandOver>, LoadError> {
        let team = &self.team;
        team.progress
            .send_modify(|progress| progress.is_handing_over = true);
        let mut shared = team.hand_over.lock().await;
        if let Some(begun) = shared.upgrade() {
            return Ok(begun);
        }
        let begun = if self.is_alone() {
            HandOver::begin(std::slice::from_ref(slot), team.context, must_pause).await
        } else {
            let names = team
                .generations
                .iter()
                .map(|member| member.resources().name.clone());
            HandOver::begin(
                &team.registry.with_callers(names.collect()),
                team.context,
                |_| true,
            )
            .await
        };
        let begun = Arc::new(begun?);
        *shared = Arc::downgrade(&begun);
        Ok(begun)
    }
}
