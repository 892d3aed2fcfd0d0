//! Reads request bodies, within a time limit for each and one memory budget for them all.

use super::error::ApiError;
use axum::http::StatusCode;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use replug_core::{CallError, ErrorCode, Limits};
use std::pin::pin;
use std::time::Duration;
use tokio::sync::{Semaphore, SemaphorePermit};

/// For the whole of a request's body.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// The budget is counted in whole blocks of this size, so a smaller body is never refused.
const BLOCK: usize = 64 << 10;
/// How many bodies of the largest size may be in memory at once.
const LARGE_BODIES: usize = 32;

/// A body's part of the budget. Dropping it gives that back.
pub(super) type Reservation<'a> = Vec<SemaphorePermit<'a>>;

pub(super) struct BodyReader {
    limits: Limits,
    budget: Semaphore,
}

impl BodyReader {
    pub fn new(limits: Limits) -> Self {
        let blocks = limits
            .max_payload_size
            .div_ceil(BLOCK)
            .saturating_mul(LARGE_BODIES);
        Self {
            limits,
            budget: Semaphore::new(blocks.min(u32::MAX as usize)),
        }
    }

    pub async fn read(&self, body: Incoming) -> Result<(Vec<u8>, Reservation<'_>), ApiError> {
        let mut read = pin!(self.read_within_budget(body));
        // Most bodies have arrived with their head, and need no timer.
        if let Some(outcome) = read.as_mut().now_or_never() {
            return outcome;
        }
        tokio::time::timeout(BODY_TIMEOUT, read)
            .await
            .unwrap_or_else(|_| {
                let message = format!("the body did not arrive within {BODY_TIMEOUT:?}");
                Err(ApiError::new(
                    StatusCode::REQUEST_TIMEOUT,
                    "slow_request",
                    message,
                ))
            })
    }

    async fn read_within_budget(
        &self,
        mut body: Incoming,
    ) -> Result<(Vec<u8>, Reservation<'_>), ApiError> {
        let mut bytes = Vec::new();
        let mut reservation = Reservation::new();
        loop {
            // A body that announces too much is refused unread.
            self.limits.check_request_size(
                (bytes.len() as u64).saturating_add(body.size_hint().lower()),
            )?;
            let Some(frame) = body.frame().await else {
                return Ok((bytes, reservation));
            };
            let frame = frame.map_err(|error| {
                ApiError::bad_request(format!("the body is cut short: {error}"))
            })?;
            if let Some(data) = frame.data_ref() {
                bytes.extend_from_slice(data);
            }
            while reservation.len() < bytes.len() / BLOCK {
                let Ok(block) = self.budget.try_acquire() else {
                    let message = "too many large requests at once: try later";
                    return Err(CallError::new(ErrorCode::Overloaded, message).into());
                };
                reservation.push(block);
            }
        }
    }
}
