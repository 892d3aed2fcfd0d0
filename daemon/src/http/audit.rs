//! The lines that say who did what: refused tokens, changes through the API, and the access log.
//!
//! None has a request's query, headers or body, as those may hold secrets.

use axum::http::{Method, StatusCode, Uri};
use replug_core::RequestId;
use replug_watcher::text::one_line;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// So many refusals are logged in each window. The next line says how many were not.
const MAX_REFUSALS: u64 = 10;
const WINDOW: Duration = Duration::from_secs(10);
const MAX_PATH_LENGTH: usize = 500;

/// One request, as the log tells of it.
pub(super) struct Visit {
    pub id: RequestId,
    pub peer: Option<IpAddr>,
    pub method: Method,
    pub uri: Uri,
    /// The name of its token, once that is known.
    pub token: Option<String>,
    pub listener: &'static str,
    /// `None` without an access log. With one, dropping this writes the line.
    pub began: Option<Instant>,
    /// Once it has been answered.
    pub status: Option<StatusCode>,
}

pub(super) fn is_access_logged() -> bool {
    tracing::enabled!(target: "replug::access", tracing::Level::INFO)
}

impl Visit {
    fn path(&self) -> String {
        let path = self.uri.path();
        one_line(&path[..path.floor_char_boundary(MAX_PATH_LENGTH)]).into_owned()
    }

    /// Lets go of the path unless the access log needs it. It shares the connection's buffer, which
    /// hyper would otherwise replace for each request that has to wait.
    pub fn release_path(&mut self) {
        if self.began.is_none() {
            self.uri = Uri::default();
        }
    }

    /// Before it is made, so that the line is there even if the client hangs up.
    pub fn log_change(&self) {
        tracing::info!(
            target: "replug::audit",
            peer = self.peer.map(display),
            token = self.token,
            request_id = %self.id,
            "change: {} {}", self.method, self.path(),
        );
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        /// nginx's status for a client that has hung up.
        const HUNG_UP: u16 = 499;
        let Some(began) = self.began else { return };
        tracing::info!(
            target: "replug::access",
            listener = self.listener,
            status = self.status.map_or(HUNG_UP, |status| status.as_u16()),
            ms = began.elapsed().as_micros() as f64 / 1e3,
            peer = self.peer.map(display),
            token = self.token,
            request_id = %self.id,
            "{} {}", self.method, self.path(),
        );
    }
}

#[derive(Default)]
pub(super) struct Refusals(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    total: u64,
    window_began: Option<Instant>,
    in_window: u64,
    unlogged: u64,
}

impl Refusals {
    pub fn total(&self) -> u64 {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).total
    }

    pub fn add(&self, visit: &Visit, status: StatusCode) {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if counts
            .window_began
            .is_none_or(|began| began.elapsed() > WINDOW)
        {
            (counts.window_began, counts.in_window) = (Some(Instant::now()), 0);
        }
        counts.total += 1;
        counts.in_window += 1;
        if counts.in_window > MAX_REFUSALS {
            counts.unlogged += 1;
            return;
        }
        let unlogged = std::mem::take(&mut counts.unlogged);
        tracing::warn!(
            target: "replug::audit",
            status = status.as_u16(),
            peer = visit.peer.map(display),
            token = visit.token,
            request_id = %visit.id,
            not_logged_before = (unlogged > 0).then_some(unlogged),
            "refused: {} {}", visit.method, visit.path(),
        );
    }
}
