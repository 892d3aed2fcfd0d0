//! One loaded version of a plugin, from its `#[init]` to its `#[shutdown]`.

use super::call_executor::CallExecutor;
use crate::bus::topic::Pattern;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::info::{Command, Metadata};
use crate::model::limits::Bounds;
use crate::runner::interface::Instance;
use crate::telemetry::calls::GenerationRecorder;
use replug_sdk::abi::{Op, Request, Status};
use replug_watcher::Name;
use replug_watcher::text::one_line;
use serde::Deserialize;
use std::fs::File;
use std::sync::Arc;
use tokio::sync::Semaphore;

pub(crate) struct Generation {
    pub instance: Box<dyn Instance>,
    pub description: Description,
    pub metadata: Metadata,
    /// For calls and events.
    pub bounds: Bounds,
    pub(super) name: Name,
    pub(super) hook_bounds: Bounds,
    /// False in-process, where a blocking call has the caller's thread and cannot be given up on.
    pub(super) can_interrupt: bool,
    /// It has its own, so that calls which hang in one version leave room in the next.
    pub(super) running_calls: Arc<Semaphore>,
    pub(super) executor: Arc<CallExecutor>,
    pub(super) recorder: Arc<GenerationRecorder>,
    /// Keeps the artifact in the build cache, for the next start of the daemon.
    pub(super) _cache_lock: Option<File>,
}

/// What the code says that it offers.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Description {
    pub commands: Vec<Command>,
    /// From code that has no manifest to declare it in.
    pub(super) metadata: Option<Metadata>,
    pub states: Vec<String>,
    /// The topics of each of its handlers.
    pub subscriptions: Vec<Vec<Pattern>>,
}

impl Generation {
    /// Serves a call or an event on this thread, and appends the result to `answer`.
    #[inline]
    pub(super) fn call(
        &self,
        op: Op,
        context: Context,
        name: &str,
        json: &[u8],
        answer: &mut Vec<u8>,
    ) -> Result<(), CallError> {
        let request = Request {
            context: context.number(),
            ..Request::new(op, name, json)
        };
        match self.instance.request(&request, self.bounds, answer)? {
            _ if answer.len() > self.bounds.max_size => {
                Err(CallError::too_large("result", self.bounds.max_size))
            }
            Status::OK => Ok(()),
            Status::UNKNOWN => Err(self.unknown_command(name)),
            status => Err(failure(status, answer)),
        }
    }

    /// The context for a blocking call, with a deadline if such a call has one here.
    #[inline]
    pub(super) fn limit_blocking(&self, context: Context) -> Context {
        if self.can_interrupt {
            context.limited_to(self.bounds.timeout)
        } else {
            context
        }
    }

    pub(super) fn has_subscriptions(&self) -> bool {
        !self.description.subscriptions.is_empty()
    }

    /// The numbers of its handlers that subscribe to `topic`.
    pub(super) fn handlers(&self, topic: &str) -> impl Iterator<Item = usize> {
        let all = self.description.subscriptions.iter().enumerate();
        all.filter(|(_, patterns)| patterns.iter().any(|pattern| pattern.matches(topic)))
            .map(|(number, _)| number)
    }

    pub(super) async fn init(self: &Arc<Self>, context: Context) -> Result<(), LoadError> {
        match self.hook(Op::INIT, context, Vec::new()).await {
            Ok(_) => Ok(()),
            Err(error) => Err(self.explain("#[init]", error)),
        }
    }

    /// Runs `#[shutdown]`, and ends whatever runs the code.
    pub async fn shut_down(self: Arc<Self>) {
        if let Err(error) = self.hook(Op::SHUTDOWN, Context::root(), Vec::new()).await {
            let error = self.explain("#[shutdown]", error);
            tracing::warn!("{}: {}", self.name, one_line(&error.message));
        }
        self.instance.stop();
    }

    pub(super) async fn save_state(self: &Arc<Self>) -> Result<Vec<u8>, LoadError> {
        match self.hook(Op::SAVE, Context::root(), Vec::new()).await {
            // Its worker has crashed and is not back yet, so there is no state left to save.
            Err(error) if error.code == ErrorCode::Unavailable => Ok(Vec::new()),
            saved => saved.map_err(|error| self.explain("saving the old version's state", error)),
        }
    }

    pub(super) async fn restore_state(self: &Arc<Self>, state: Vec<u8>) -> Result<(), LoadError> {
        match self.hook(Op::RESTORE, Context::root(), state).await {
            Ok(_) => Ok(()),
            Err(error) => Err(self.explain("taking over the state", error)),
        }
    }

    /// Makes a request that is no call. In-process code that overruns is left to run.
    async fn hook(
        self: &Arc<Self>,
        op: Op,
        context: Context,
        payload: Vec<u8>,
    ) -> Result<Vec<u8>, CallError> {
        let (this, bounds) = (self.clone(), self.hook_bounds);
        let context = context.limited_to(bounds.timeout).number();
        let asked = tokio::task::spawn_blocking(move || {
            ask(
                &*this.instance,
                &Request {
                    context,
                    ..Request::new(op, "", &payload)
                },
                bounds,
            )
        });
        match tokio::time::timeout(bounds.timeout, asked).await {
            Ok(Ok(answer)) => answer,
            Ok(Err(panic)) => Err(CallError::new(ErrorCode::Panic, panic.to_string())),
            Err(_) => Err(CallError::timeout(bounds.timeout)),
        }
    }

    fn explain(&self, what: &str, error: CallError) -> LoadError {
        match error.code {
            ErrorCode::Timeout => LoadError::permanent(overdue(what, self.hook_bounds)),
            _ => LoadError::permanent(format!("{what} failed: {error}")),
        }
    }

    #[cold]
    fn unknown_command(&self, asked: &str) -> CallError {
        let known = Vec::from_iter(self.description.commands.iter().map(|c| c.name.as_str()));
        let known = if known.is_empty() {
            "none".into()
        } else {
            known.join(", ")
        };
        let message = format!("{} has no command {asked:?}; it has: {known}", self.name);
        CallError::new(ErrorCode::UnknownCommand, message)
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
        status => Err(failure(status, &answer)),
    }
}

#[cold]
fn failure(status: Status, message: &[u8]) -> CallError {
    let code = match status {
        Status::BAD_ARGUMENTS => ErrorCode::BadArguments,
        Status::PANIC => ErrorCode::Panic,
        _ => ErrorCode::PluginError,
    };
    CallError::new(code, String::from_utf8_lossy(message))
}

pub(super) fn overdue(what: &str, bounds: Bounds) -> String {
    format!(
        "{what} took longer than {:?}: make it return sooner, or raise hook-timeout",
        bounds.timeout
    )
}
