//! The one moment at which a call's caller stops waiting, whatever the call is waiting for.

use super::context::Context;
use super::error::{CallError, ErrorCode};
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    at: Instant,
    /// The plugin's own timeout, unless a caller further out gives up sooner.
    own_timeout: Option<Duration>,
}

impl Deadline {
    /// For a call that `began` then, to a plugin with this `timeout`.
    pub fn new(context: Context, began: Instant, timeout: Duration) -> Self {
        let own = began + timeout;
        match context.deadline() {
            Some(at) if at < own => Self {
                at,
                own_timeout: None,
            },
            _ => Self {
                at: own,
                own_timeout: Some(timeout),
            },
        }
    }

    pub fn time_left(self) -> Duration {
        self.time_left_at(Instant::now())
    }

    pub fn time_left_at(self, now: Instant) -> Duration {
        self.at.saturating_duration_since(now)
    }

    /// What the caller is told when it has passed.
    #[cold]
    pub fn error(self) -> CallError {
        match self.own_timeout {
            Some(timeout) => CallError::timeout(timeout),
            None => CallError::new(
                ErrorCode::Timeout,
                "no answer in the time that its caller had left: if it needs longer, raise the \
                 caller's call-timeout",
            ),
        }
    }
}
