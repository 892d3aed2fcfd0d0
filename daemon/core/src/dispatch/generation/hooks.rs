//! The requests to a generation that are not calls. Each runs on a thread of its own.
//!
//! Their timeouts are kept on the waiting side. A worker is not replaced for a slow hook, and
//! in-process code that overruns is left to run.

use super::Generation;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::limits::Bounds;
use crate::model::time::FOREVER;
use replug_sdk::abi::{Op, Request};
use replug_watcher::text::one_line;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinError;

/// How long a shutdown waits for a `#[health]` that is running.
const MAX_WAIT_FOR_CHECK: Duration = Duration::from_secs(1);

pub(crate) fn timeout(generation: &Generation) -> Duration {
    generation.resources().environment.limits.hook_timeout
}

/// Makes a request on this thread, for as long as that takes.
pub(super) fn ask(
    generation: &Generation,
    op: Op,
    name: &str,
    context: Context,
) -> Result<Vec<u8>, CallError> {
    let limits = &generation.resources().environment.limits;
    let request = Request {
        context: context.limited_to(limits.hook_timeout).number(),
        ..Request::new(op, name, b"")
    };
    let (bounds, mut answer) = (
        Bounds {
            timeout: FOREVER,
            ..limits.hook_bounds()
        },
        Vec::new(),
    );
    let status = generation.instance.request(&request, bounds, &mut answer)?;
    CallError::unless_ok(status, &answer).map(|()| answer)
}

/// Runs `work` on another thread. It begins at once, and has no timeout.
pub(crate) fn spawn<
    T: Send + 'static,
    F: FnOnce(&Generation) -> Result<T, CallError> + Send + 'static,
>(
    generation: &Arc<Generation>,
    work: F,
) -> impl Future<Output = Result<T, CallError>> + use<T, F> {
    let generation = generation.clone();
    let thread = tokio::task::spawn_blocking(move || work(&generation));
    async { thread.await.map_err(panicked)? }
}

/// As [`spawn`], and waits no longer than the hook timeout.
pub(crate) async fn run<T: Send + 'static>(
    generation: &Arc<Generation>,
    work: impl FnOnce(&Generation) -> Result<T, CallError> + Send + 'static,
) -> Result<T, CallError> {
    let limit = timeout(generation);
    let outcome = tokio::time::timeout(limit, spawn(generation, work)).await;
    outcome.unwrap_or_else(|_| Err(CallError::timeout(limit)))
}

pub(super) fn panicked(panic: JoinError) -> CallError {
    CallError::new(ErrorCode::Panic, panic.to_string())
}

/// Runs `#[health]` on this thread.
pub(crate) fn check_health(generation: &Generation, context: Context) -> Result<(), CallError> {
    if ask(generation, Op::HEALTH, "", context)? == b"false" {
        return Err(CallError::new(ErrorCode::PluginError, "it returned false"));
    }
    Ok(())
}

/// Runs `#[health]` while it serves, and records the outcome.
pub(crate) async fn check_while_serving(generation: &Arc<Generation>) {
    // While one check hangs, its failure stands and no other is begun.
    let Ok(checking) = generation.checking.clone().try_lock_owned() else {
        return;
    };
    let check = move |generation: &Generation| {
        let _checking = checking;
        check_health(generation, Context::root())
    };
    let failure = match run(generation, check).await {
        Ok(()) => None,
        // Its worker is down, which is reported as such.
        Err(error) if error.code == ErrorCode::Unavailable => return,
        Err(error) => Some(explain(generation, "#[health]", error).message),
    };
    generation.host.health().record_check(failure);
}

/// No `#[health]` begins while the result lives. `None` if one hangs, which has that effect too.
pub(super) async fn suspend_checks(generation: &Generation) -> Option<OwnedMutexGuard<()>> {
    tokio::time::timeout(MAX_WAIT_FOR_CHECK, generation.checking.clone().lock_owned())
        .await
        .ok()
}

/// Says that `what` has failed. A shortage of descriptors or threads is not the version's fault.
pub(crate) fn explain(generation: &Generation, what: &str, error: CallError) -> LoadError {
    let is_server = generation.description.is_server;
    let what = match what {
        "#[health]" if is_server => "its ping",
        "#[init]" if is_server => "starting",
        "#[shutdown]" if is_server => "stopping",
        _ => what,
    };
    match error.code {
        ErrorCode::Timeout => LoadError::permanent(overdue(what, timeout(generation))),
        ErrorCode::Overloaded => LoadError::transient(format!("{what} failed: {error}")),
        _ => LoadError::permanent(format!("{what} failed: {error}")),
    }
}

pub(crate) fn warn(generation: &Generation, error: &LoadError) {
    tracing::warn!(
        "{}: {}",
        generation.resources().name,
        one_line(&error.message)
    );
}

pub(crate) fn overdue(what: &str, timeout: Duration) -> String {
    format!("{what} took longer than {timeout:?}: make it return sooner, or raise hook-timeout")
}
