//! The requests to a generation that are not calls. Each runs on a thread of its own.
//!
//! Their timeouts are kept on the waiting side. A worker is not replaced for a slow hook, and
//! in-process code that overruns is left to run.

use crate::dispatch::generation::{self, Generation};
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::limits::Bounds;
use crate::model::time::FOREVER;
use crate::runner::interface::Instance;
use replug_sdk::abi::{Op, Request, Status};
use replug_watcher::text::one_line;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

impl Generation {
    pub(super) fn hook_timeout(&self) -> Duration {
        self.slot().environment.limits.hook_timeout
    }

    /// Makes a request on this thread, for as long as that takes.
    pub(super) fn ask(&self, op: Op, name: &str, context: Context) -> Result<Vec<u8>, CallError> {
        let limits = &self.slot().environment.limits;
        let context = context.limited_to(limits.hook_timeout).number();
        let bounds = Bounds {
            timeout: FOREVER,
            ..limits.hook_bounds()
        };
        ask(
            &*self.instance,
            &Request {
                context,
                ..Request::new(op, name, b"")
            },
            bounds,
        )
    }

    /// Runs `work` on another thread. It begins at once, and has no timeout.
    pub(super) fn spawn<
        T: Send + 'static,
        F: FnOnce(&Self) -> Result<T, CallError> + Send + 'static,
    >(
        self: &Arc<Self>,
        work: F,
    ) -> impl Future<Output = Result<T, CallError>> + use<T, F> {
        let this = self.clone();
        let thread = tokio::task::spawn_blocking(move || work(&this));
        async {
            let panicked =
                |panic: tokio::task::JoinError| CallError::new(ErrorCode::Panic, panic.to_string());
            thread.await.map_err(panicked)?
        }
    }

    /// As [`Self::spawn`], and waits no longer than the hook timeout.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, CallError> + Send + 'static,
    ) -> Result<T, CallError> {
        let timeout = self.hook_timeout();
        let outcome = tokio::time::timeout(timeout, self.spawn(work)).await;
        outcome.unwrap_or_else(|_| Err(CallError::timeout(timeout)))
    }

    /// Runs `#[init]` on this thread. `state` is the ABI's word for where its state is.
    pub(super) fn init(&self, state: &str, context: Context) -> Result<(), CallError> {
        self.ask(Op::INIT, state, context)?;
        self.is_initialised.store(true, Ordering::SeqCst);
        Ok(())
    }

    /// Runs `#[health]` on this thread.
    pub(super) fn check_health(&self, context: Context) -> Result<(), CallError> {
        if self.ask(Op::HEALTH, "", context)? == b"false" {
            return Err(CallError::new(ErrorCode::PluginError, "it returned false"));
        }
        Ok(())
    }

    /// Says that `what` has failed. A shortage of descriptors or threads is not the version's fault.
    pub(super) fn explain(&self, what: &str, error: CallError) -> LoadError {
        let what = match what {
            "#[health]" if self.description.is_server => "its ping",
            "#[init]" if self.description.is_server => "starting",
            "#[shutdown]" if self.description.is_server => "stopping",
            _ => what,
        };
        match error.code {
            ErrorCode::Timeout => LoadError::permanent(overdue(what, self.hook_timeout())),
            ErrorCode::Overloaded => LoadError::transient(format!("{what} failed: {error}")),
            _ => LoadError::permanent(format!("{what} failed: {error}")),
        }
    }

    pub(super) fn warn(&self, error: &LoadError) {
        tracing::warn!("{}: {}", self.slot().name, one_line(&error.message));
    }
}

/// Makes a request on this thread, and gives its answer.
pub(super) fn ask(
    instance: &dyn Instance,
    request: &Request<'_>,
    bounds: Bounds,
) -> Result<Vec<u8>, CallError> {
    let mut answer = Vec::new();
    match instance.request(request, bounds, &mut answer)? {
        Status::OK => Ok(answer),
        status => Err(generation::failure(status, &answer)),
    }
}

pub(super) fn overdue(what: &str, timeout: Duration) -> String {
    format!("{what} took longer than {timeout:?}: make it return sooner, or raise hook-timeout")
}
