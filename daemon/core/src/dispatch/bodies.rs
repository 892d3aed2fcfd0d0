//! Reads request bodies whole, within a time limit for each and one memory budget for them all.

use crate::model::error::{CallError, ErrorCode};
use crate::model::limits::{self, Limits};
use crate::model::time::timeout_on;
use bytes::Bytes;
use http::StatusCode;
use http_body::Body;
use std::fmt::Display;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, SemaphorePermit};

/// For the whole of a request's body.
pub(super) const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// The budget is counted in whole blocks of this size, so a smaller body is never refused.
pub(super) const BLOCK: usize = 64 << 10;
/// How many bodies of the largest size may be in memory at once.
const LARGE_BODIES: usize = 32;

/// Why a request's body was not read.
#[derive(Clone, Debug)]
pub enum BodyError {
    /// It is too large, or too many large ones are in memory.
    Refused(CallError),
    /// It did not arrive within this time.
    Slow(Duration),
    /// It broke off, for this reason.
    Cut(String),
}

impl BodyError {
    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::Refused(error) if error.code == ErrorCode::TooLarge => {
                StatusCode::PAYLOAD_TOO_LARGE
            }
            Self::Refused(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Slow(_) => StatusCode::REQUEST_TIMEOUT,
            Self::Cut(_) => StatusCode::BAD_REQUEST,
        }
    }
}

/// One memory budget for bodies.
pub struct BodyReader {
    budget: Semaphore,
    runtime: Handle,
}

/// A body's part of the budget. Dropping it gives that back.
type Reservation<'a> = Vec<SemaphorePermit<'a>>;

impl BodyReader {
    /// Its timers run on `runtime`.
    pub fn new(limits: &Limits, runtime: Handle) -> Self {
        let blocks = limits
            .max_payload_size
            .div_ceil(BLOCK)
            .saturating_mul(LARGE_BODIES);
        Self {
            budget: Semaphore::new(blocks.min(u32::MAX as usize)),
            runtime,
        }
    }

    /// Reads a body of at most `max_size` bytes. It counts until the second result is dropped.
    pub async fn read(
        &self,
        body: impl Body<Data = Bytes, Error: Display> + Unpin,
        max_size: usize,
    ) -> Result<(Vec<u8>, Reservation<'_>), BodyError> {
        let mut read = pin!(self.read_within_budget(body, max_size));
        // Most bodies have arrived with their head, and need no timer.
        if let Poll::Ready(outcome) = read.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return outcome;
        }
        let outcome = timeout_on(&self.runtime, BODY_TIMEOUT, read).await;
        outcome.unwrap_or(Err(BodyError::Slow(BODY_TIMEOUT)))
    }

    async fn read_within_budget(
        &self,
        mut body: impl Body<Data = Bytes, Error: Display> + Unpin,
        max_size: usize,
    ) -> Result<(Vec<u8>, Reservation<'_>), BodyError> {
        let mut bytes = Vec::new();
        let mut reservation = Reservation::new();
        loop {
            // A body that announces too much is refused unread.
            let size = (bytes.len() as u64).saturating_add(body.size_hint().lower());
            limits::check_size(size, max_size).map_err(BodyError::Refused)?;
            let Some(data) = next_data(&mut body).await? else {
                return Ok((bytes, reservation));
            };
            bytes.extend_from_slice(&data);
            while reservation.len() < bytes.len() / BLOCK {
                let Ok(block) = self.budget.try_acquire() else {
                    let message = "too many large requests at once: try later";
                    return Err(BodyError::Refused(CallError::new(
                        ErrorCode::Overloaded,
                        message,
                    )));
                };
                reservation.push(block);
            }
        }
    }
}

/// `None` at the body's end. Trailers count as no bytes.
pub(super) async fn next_data(
    body: &mut (impl Body<Data = Bytes, Error: Display> + Unpin),
) -> Result<Option<Bytes>, BodyError> {
    match poll_fn(|context| Pin::new(&mut *body).poll_frame(context)).await {
        Some(Ok(frame)) => Ok(Some(frame.into_data().unwrap_or_default())),
        Some(Err(error)) => Err(BodyError::Cut(error.to_string())),
        None => Ok(None),
    }
}
