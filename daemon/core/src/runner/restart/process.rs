//! What a runner with a long-lived process has to say about it.

use crate::model::error::CallError;
use crate::model::limits::Bounds;
use crate::runner::interface::{Ending, Sink};
use crate::runner::tasks::Channel;
use replug_sdk::abi::{Request, Status};
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;

/// How long a process that has closed a connection is given to end.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long it then takes at most to find out why it has.
const EXPLANATION_TIMEOUT: Duration = Duration::from_secs(10);

/// A process that runs a plugin. Dropping it kills it.
pub(crate) trait Process: Send + Sync + 'static {
    /// What messages call it, and its start.
    const KIND: &str;
    const INIT: &str;
    /// Why it may refuse a request although it runs.
    const REFUSAL: &str;

    type Queued: Send;

    /// As `Instance::queue`.
    fn queue(&self, _: &Request<'_>) -> Option<Self::Queued> {
        None
    }

    /// As `Instance::request`.
    fn request(
        &self,
        request: &Request<'_>,
        payload: Payload<'_, Self::Queued>,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, NoAnswer>;
    /// The way to its tasks. This does not wait for the process.
    fn channel(&self) -> io::Result<Arc<Channel>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn life(&self) -> watch::Receiver<Life>;
    fn kill(&self);
}

/// Where a process is to take a request's payload from.
pub(crate) enum Payload<'a, Q> {
    InRequest,
    File(&'a File),
    /// The whole request was given to [`Process::queue`], which returned this.
    Queued(Q),
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Life {
    Running,
    /// Finding out why may take a moment, as a backtrace has to be resolved.
    Exited,
    Explained(String),
}

/// Why a [`Process`] did not answer.
pub(crate) enum NoAnswer {
    /// The process itself is as good as before.
    Failed(CallError),
    /// It is still at work on the request. The future ends when it no longer is.
    TimedOut(Ending),
    /// It has not even read the request in that time.
    NotRead,
    /// The connection closed before the request was read, so the request may be made again.
    NotTaken,
    /// The connection closed with the request in hand.
    Dropped,
}

/// For a process of this `kind` that has closed a connection. `None` if it has not ended.
pub(crate) async fn reason_for_end(mut life: watch::Receiver<Life>, kind: &str) -> Option<String> {
    let exited = life.wait_for(|life| *life != Life::Running);
    drop(tokio::time::timeout(EXIT_TIMEOUT, exited).await.ok()?);
    let explained = life.wait_for(|life| matches!(life, Life::Explained(_)));
    drop(tokio::time::timeout(EXPLANATION_TIMEOUT, explained).await);
    Some(match &*life.borrow() {
        Life::Explained(reason) => reason.clone(),
        _ => format!("the {kind} has ended"),
    })
}
