//! Keeps slow or flooding clients from starving the others: of connections, and of memory.

use super::error::ApiError;
use crate::{CallError, ErrorCode};
use axum::http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::{AbortHandle, Id};

/// For the whole of a request's body.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// Bodies are counted in these, and the first one of each is free.
const BLOCK: usize = 64 << 10;
/// How many bodies of the largest size may be in memory at once.
const LARGE_BODIES: usize = 32;

/// How much a connection has shown that it is in earnest.
#[derive(Default)]
pub(super) struct Merit(AtomicU8);

impl Merit {
    pub fn is_being_answered(&self) {
        self.0.store(2, Ordering::Relaxed);
    }

    pub fn has_been_answered(&self) {
        self.0.store(1, Ordering::Relaxed);
    }
}

struct Connection {
    task: AbortHandle,
    peer: Option<IpAddr>,
    merit: Arc<Merit>,
    opened: Instant,
}

/// The open connections. A newcomer always gets in; if need be, another is closed for it.
pub(super) struct Crowd {
    most: usize,
    connections: HashMap<Id, Connection>,
}

impl Crowd {
    pub fn new(most: usize) -> Self {
        Self { most, connections: HashMap::new() }
    }

    pub fn join(&mut self, task: AbortHandle, peer: Option<IpAddr>, merit: Arc<Merit>) {
        if self.connections.len() >= self.most {
            self.close_one();
        }
        self.connections
            .insert(task.id(), Connection { task, peer, merit, opened: Instant::now() });
    }

    pub fn leave(&mut self, task: Id) {
        self.connections.remove(&task);
    }

    /// Of the peer that has the most connections, the oldest with the least merit.
    fn close_one(&mut self) {
        let mut counts = HashMap::<_, isize>::new();
        self.connections.values().for_each(|open| *counts.entry(open.peer).or_default() += 1);
        let worth = |open: &&Connection| {
            (-counts[&open.peer], open.merit.0.load(Ordering::Relaxed), open.opened)
        };
        let least = self.connections.values().min_by_key(worth).map(|open| open.task.id());
        least.and_then(|id| self.connections.remove(&id)).iter().for_each(|open| open.task.abort());
    }
}

/// Reads request bodies within one budget of memory.
pub(super) struct Bodies {
    most: usize,
    blocks: Semaphore,
}

impl Bodies {
    pub fn new(most: usize) -> Self {
        let blocks = most.div_ceil(BLOCK).saturating_mul(LARGE_BODIES).min(u32::MAX as usize);
        Self { most, blocks: Semaphore::new(blocks) }
    }

    /// The body, and its share of the budget. One that announces too much is refused unread.
    pub async fn read(
        &self,
        mut body: Incoming,
    ) -> Result<(Vec<u8>, Vec<SemaphorePermit<'_>>), ApiError> {
        let read = async {
            let (mut bytes, mut share) = (Vec::new(), Vec::new());
            while (bytes.len() as u64).saturating_add(body.size_hint().lower()) <= self.most as u64
            {
                let Some(frame) = body.frame().await else { return Ok((bytes, share)) };
                let frame = frame.map_err(|error| {
                    ApiError::bad_request(format!("the body is cut short: {error}"))
                })?;
                bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
                while share.len() < bytes.len() / BLOCK {
                    let busy = |_| {
                        CallError::new(
                            ErrorCode::Overloaded,
                            "too many large requests at once: try later",
                        )
                    };
                    share.push(self.blocks.try_acquire().map_err(busy)?);
                }
            }
            Err(CallError::too_large("request", self.most).into())
        };
        tokio::time::timeout(BODY_TIMEOUT, read).await.unwrap_or_else(|_| {
            let message = format!("the body did not arrive within {BODY_TIMEOUT:?}");
            Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "slow_request", message))
        })
    }
}
