//! Bounds the number of connections, so that idle or flooding clients cannot lock the others out.

use super::stop::EarlierRequest;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;
use tokio::task::{AbortHandle, Id};

/// How far a connection has got. The least advanced is closed first.
#[derive(Clone, Copy)]
pub(super) enum ConnectionState {
    /// It has not yet sent a whole request that was allowed.
    New,
    /// It is between requests.
    Idle,
    /// It is waiting for a response.
    Busy,
}

/// What a connection is doing. Its handler, its socket and the limiter each have a clone.
#[derive(Clone)]
pub(super) struct SharedState(Arc<Shared>);

struct Shared {
    state: AtomicU8,
    has_traffic: AtomicBool,
    /// A request whose response is made, but not yet written.
    unwritten: Mutex<Option<EarlierRequest>>,
}

impl SharedState {
    pub fn new() -> Self {
        Self(Arc::new(Shared {
            state: AtomicU8::new(ConnectionState::New as u8),
            has_traffic: AtomicBool::new(false),
            unwritten: Mutex::new(None),
        }))
    }

    pub fn set(&self, state: ConnectionState) {
        self.0.state.store(state as u8, Ordering::Relaxed);
    }

    fn rank(&self) -> u8 {
        self.0.state.load(Ordering::Relaxed)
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

/// The open connections. A new one always gets in: at the limit, another is closed for it.
pub(super) struct ConnectionLimiter {
    max: usize,
    connections: HashMap<Id, Connection>,
}

impl ConnectionLimiter {
    pub fn new(max: usize) -> Self {
        Self {
            max,
            connections: HashMap::new(),
        }
    }

    pub fn add(&mut self, task: AbortHandle, peer: Option<IpAddr>, state: SharedState) {
        if self.connections.len() >= self.max {
            self.close_one();
        }
        self.connections.insert(
            task.id(),
            Connection {
                task,
                peer,
                state,
                opened: Instant::now(),
            },
        );
    }

    pub fn remove(&mut self, task: Id) {
        self.connections.remove(&task);
    }

    /// Chooses the peer with the most connections, then its least advanced, then the oldest.
    fn close_one(&mut self) {
        let mut per_peer = HashMap::<_, usize>::new();
        for open in self.connections.values() {
            *per_peer.entry(open.peer).or_default() += 1;
        }
        let order = |open: &&Connection| {
            (
                Reverse(per_peer[&open.peer]),
                open.state.rank(),
                open.opened,
            )
        };
        if let Some(chosen) = self.connections.values().min_by_key(order) {
            chosen.task.abort();
            self.remove(chosen.task.id());
        }
    }
}
