//! Bounds the number of connections, so that idle or flooding clients cannot lock the others out.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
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

/// A [`ConnectionState`] that the connection's task sets and the limiter reads.
#[derive(Clone)]
pub(super) struct SharedState(Arc<AtomicU8>);

impl SharedState {
    pub fn new() -> Self {
        Self(Arc::new(AtomicU8::new(ConnectionState::New as u8)))
    }

    pub fn set(&self, state: ConnectionState) {
        self.0.store(state as u8, Ordering::Relaxed);
    }

    fn rank(&self) -> u8 {
        self.0.load(Ordering::Relaxed)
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
