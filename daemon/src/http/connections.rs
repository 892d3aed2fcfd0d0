//! Bounds the number of connections, so that idle or flooding clients cannot lock the others out.

use super::stop::EarlierRequest;
use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use tokio::task::{AbortHandle, Id};

/// So many connections beyond the limit may be open, to be told that there is no room.
const MAX_TURNED_AWAY: usize = 64;
const WARN_EVERY: Duration = Duration::from_secs(60);
/// A peer with more than one of so many shares of the connections may lose a busy one to another peer.
const FAIR_SHARES: usize = 16;
/// A connection that has sent no request for this long is as good as idle.
const TIME_TO_SEND: Duration = Duration::from_secs(1);

/// How far a connection has got. The least advanced is closed first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// It has not yet sent a request that was allowed.
    #[default]
    New,
    /// It is between requests.
    Idle,
    /// It is sending the body of a call to the API. Nothing has been done for that yet.
    Sending,
    /// It follows one of the API's event streams, which can be resumed.
    Following,
    /// It is waiting for a response or reading one, or is sending a body to a plugin.
    Busy,
}

/// What a connection is doing. Its handler, its socket and the limiter each have a clone.
#[derive(Clone, Default)]
pub(super) struct SharedState(Arc<Shared>);

#[derive(Default)]
struct Shared {
    stage: Mutex<Stage>,
    is_write_stalled: AtomicBool,
    is_turned_away: AtomicBool,
    must_reset: AtomicBool,
    has_traffic: AtomicBool,
    /// A request whose response is made, but not yet written.
    unwritten: Mutex<Option<EarlierRequest>>,
}

/// From [`SharedState::enter`]. Dropping it makes the connection idle.
pub(super) struct InStage(SharedState);

impl InStage {
    pub fn move_to(&self, stage: Stage) {
        self.0.set(stage);
    }
}

impl Drop for InStage {
    fn drop(&mut self) {
        self.0.set(Stage::Idle);
    }
}

impl SharedState {
    pub fn set(&self, stage: Stage) {
        *self.0.stage.lock().unwrap_or_else(PoisonError::into_inner) = stage;
    }

    pub fn enter(&self, stage: Stage) -> InStage {
        self.set(stage);
        InStage(self.clone())
    }

    /// Whether a response is waiting for room in the socket.
    pub fn set_write_stalled(&self, is_stalled: bool) {
        self.0.is_write_stalled.store(is_stalled, Ordering::Relaxed);
    }

    /// Whether closing it now would make a part of a response look like the whole.
    pub fn set_must_reset(&self, must_reset: bool) {
        self.0.must_reset.store(must_reset, Ordering::Relaxed);
    }

    pub fn must_reset(&self) -> bool {
        self.0.must_reset.load(Ordering::Relaxed)
    }

    /// Whether it is beyond the limit, and so is to get 503.
    pub fn is_turned_away(&self) -> bool {
        self.0.is_turned_away.load(Ordering::Relaxed)
    }

    fn stage(&self) -> Stage {
        match *self.0.stage.lock().unwrap_or_else(PoisonError::into_inner) {
            Stage::Idle if self.0.is_write_stalled.load(Ordering::Relaxed) => Stage::Busy,
            stage => stage,
        }
    }

    pub fn note_traffic(&self) {
        self.0.has_traffic.store(true, Ordering::Relaxed);
    }

    /// Whether any byte was read or written since this was last asked.
    pub fn take_traffic(&self) -> bool {
        self.0.has_traffic.swap(false, Ordering::Relaxed)
    }

    /// Keeps `request` until its response is written.
    pub fn hold_until_flushed(&self, request: Option<EarlierRequest>) {
        let unwritten = self.0.unwritten.lock();
        *unwritten.unwrap_or_else(PoisonError::into_inner) = request;
    }

    pub fn note_flushed(&self) {
        self.hold_until_flushed(None);
    }
}

struct Connection {
    task: AbortHandle,
    peer: Option<IpAddr>,
    state: SharedState,
    opened: Instant,
}

/// The open connections. At the limit another is closed for a new one, or else that is turned away.
pub(super) struct ConnectionLimiter {
    max: usize,
    connections: HashMap<Id, Connection>,
    /// The oldest first.
    turned_away: VecDeque<AbortHandle>,
    warned_at: Option<Instant>,
}

impl ConnectionLimiter {
    pub fn new(max: usize) -> Self {
        Self {
            max,
            connections: HashMap::new(),
            turned_away: VecDeque::new(),
            warned_at: None,
        }
    }

    /// `spawn` starts the task that serves it.
    pub fn add(&mut self, peer: Option<IpAddr>, spawn: impl FnOnce(SharedState) -> AbortHandle) {
        let state = SharedState::default();
        if self.connections.len() >= self.max && !self.close_one_for(peer) {
            self.warn();
            state.0.is_turned_away.store(true, Ordering::Relaxed);
            self.turned_away.push_back(spawn(state));
            if self.turned_away.len() > MAX_TURNED_AWAY {
                self.turned_away
                    .pop_front()
                    .inspect(|oldest| oldest.abort());
            }
            return;
        }
        let connection = Connection {
            task: spawn(state.clone()),
            peer,
            state,
            opened: Instant::now(),
        };
        self.connections.insert(connection.task.id(), connection);
    }

    pub fn remove(&mut self, task: Id) {
        if self.connections.remove(&task).is_none() {
            self.turned_away.retain(|other| other.id() != task);
        }
    }

    fn warn(&mut self) {
        if self
            .warned_at
            .is_none_or(|then| then.elapsed() > WARN_EVERY)
        {
            self.warned_at = Some(Instant::now());
            tracing::warn!(
                "all {} connections are busy, so new ones get 503: raise max-connections, and the limit on open files",
                self.max
            );
        }
    }

    /// Chooses an idle one if there is any: of the peer with the most connections, then the least advanced,
    /// then the oldest. False if none may be closed for this `newcomer`.
    fn close_one_for(&mut self, newcomer: Option<IpAddr>) -> bool {
        let mut per_peer = HashMap::<_, usize>::new();
        for open in self.connections.values() {
            *per_peer.entry(open.peer).or_default() += 1;
        }
        let own = per_peer.get(&newcomer).copied().unwrap_or_default();
        let candidates = self.connections.values().filter_map(|open| {
            let (stage, count) = (open.state.stage(), per_peer[&open.peer]);
            let may_close = match stage {
                // A flood must not close other peers' connections before they can send anything.
                Stage::New => count >= own || open.opened.elapsed() > TIME_TO_SEND,
                Stage::Idle | Stage::Sending | Stage::Following => true,
                // A few peers must not be able to lock the others out by keeping all of them busy.
                Stage::Busy => count > (self.max / FAIR_SHARES).max(own + 1),
            };
            let order = (stage > Stage::Idle, Reverse(count), stage, open.opened);
            may_close.then_some((order, open))
        });
        let Some((_, chosen)) = candidates.min_by_key(|(order, _)| *order) else {
            return false;
        };
        chosen.task.abort();
        self.remove(chosen.task.id());
        true
    }
}
