//! One loaded version of a plugin, from its `#[init]` to its `#[shutdown]`.

use super::call_executor::CallExecutor;
use super::host_calls::HostCalls;
use super::results::{Budget, Reservation, ResultBytes, ResultSink};
use super::routes::Routes;
use super::slot::Slot;
use crate::bus::topic::Pattern;
use crate::model::context::{Context, Ticket, Tickets};
use crate::model::error::{CallError, ErrorCode};
use crate::model::info::{Command, Metadata};
use crate::model::limits::Bounds;
use crate::model::schedule::{Declared, Timetable};
use crate::runner::interface::{Instance, Queued};
use crate::telemetry::calls::GenerationRecorder;
use replug_sdk::abi::{Op, Request, Status};
use serde::Deserialize;
use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::sync::{Mutex, Semaphore};

/// The bytes that are allocated for an answer beforehand. Most fit.
const SHORT_ANSWER: usize = 256;

pub(crate) struct Generation {
    pub instance: Box<dyn Instance>,
    pub description: Description,
    pub metadata: Metadata,
    pub(super) routes: Routes,
    pub(super) timetables: Vec<Timetable>,
    /// For calls and events.
    pub bounds: Bounds,
    pub(super) host: Arc<HostCalls>,
    /// False in-process, where a blocking call has the caller's thread and cannot be given up on.
    pub(super) can_interrupt: bool,
    /// It has its own, so that calls which hang in one version leave room in the next.
    pub(super) running_calls: Arc<Semaphore>,
    pub(super) large_results: Arc<Budget>,
    pub(super) executor: Arc<CallExecutor>,
    /// Its `#[init]` has succeeded, and its `#[shutdown]` is still to run.
    pub(super) is_initialised: AtomicBool,
    /// Held while its `#[health]` runs.
    pub(super) checking: Arc<Mutex<()>>,
    /// The durable states that have changed since their checkpoints. Held while those are taken.
    pub(super) unsaved: Arc<Mutex<BTreeSet<String>>>,
    /// Keeps the artifact in the build cache, for the next start of the daemon.
    pub(super) _cache_lock: Option<Arc<File>>,
}

/// From [`Generation::begin`].
pub(super) struct BegunCall<P> {
    op: Op,
    name: Arc<str>,
    payload: P,
    ticket: Ticket<Arc<Tickets>>,
    queued: Option<Queued>,
    /// Allocated by the thread that will free it.
    answer: Vec<u8>,
}

impl<P: AsRef<[u8]>> BegunCall<P> {
    fn request(&self) -> Request<'_> {
        Request {
            context: self.ticket.number,
            ..Request::new(self.op, &self.name, self.payload.as_ref())
        }
    }
}

/// What the code says that it offers.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Description {
    pub commands: Vec<Command>,
    /// From code that has no manifest to declare it in.
    pub(super) metadata: Option<Metadata>,
    pub(super) states: Vec<String>,
    /// Those of `states` that are durable.
    pub durable: Vec<String>,
    /// False for code that the first release built, which saves and restores all its states at once.
    pub(super) streams_state: bool,
    pub(super) is_exclusive: bool,
    pub(super) has_init: bool,
    pub(super) has_health: bool,
    /// Its hooks are not its author's, so messages call them otherwise.
    pub(super) is_server: bool,
    /// The topics of each of its handlers.
    pub subscriptions: Vec<Vec<Pattern>>,
    /// Such as `POST /hooks/{id}`.
    pub routes: Vec<String>,
    pub has_router: bool,
    pub(super) schedules: Vec<Declared>,
    /// For each command, as JSON, those of its arguments and then that of its result.
    schemas: Vec<(String, Vec<Option<String>>)>,
}

impl Description {
    /// Moves the schemas into the commands that they belong to.
    pub(super) fn attach_schemas(&mut self) {
        for (name, schemas) in std::mem::take(&mut self.schemas) {
            let mut schemas = schemas
                .into_iter()
                .map(|json| serde_json::from_str(&json?).ok());
            if let Some(command) = self
                .commands
                .iter_mut()
                .find(|command| command.name == name)
            {
                for argument in &mut command.arguments {
                    argument.schema = schemas.next().flatten();
                }
                command.result_schema = schemas.next().flatten();
            }
        }
    }
}

impl Generation {
    /// Serves a call, an event, a web request or a scheduled run on this thread, into the empty
    /// `answer`. A large result comes with its part of the memory budget.
    #[inline(always)]
    pub(super) fn call(
        &self,
        op: Op,
        context: Context,
        name: &str,
        json: &[u8],
        answer: &mut Vec<u8>,
    ) -> Result<Option<Reservation>, CallError> {
        let ticket = Ticket::new(&*self.host.tickets, context);
        let request = Request {
            context: ticket.number,
            ..Request::new(op, name, json)
        };
        let mut sink = ResultSink::new(answer, self, context.number());
        let status = self.instance.request(&request, self.bounds, &mut sink)?;
        let reservation = sink.finish()?;
        self.conclude(status, name, answer).map(|()| reservation)
    }

    /// Begins a call or a web request that is to be finished on the executor's thread. While calls
    /// are quick, its runner may then send it together with others.
    pub(super) fn begin<P: AsRef<[u8]>>(
        &self,
        op: Op,
        context: Context,
        name: Arc<str>,
        payload: P,
    ) -> BegunCall<P> {
        let mut call = BegunCall {
            op,
            name,
            payload,
            ticket: Ticket::new(self.host.tickets.clone(), context),
            queued: None,
            answer: Vec::with_capacity(SHORT_ANSWER),
        };
        if self.executor.is_batching() && !context.is_nested() {
            call.queued = self.instance.queue(&call.request());
        }
        call
    }

    /// As [`Self::call`], for one that has begun.
    pub(super) fn finish(
        &self,
        call: &mut BegunCall<impl AsRef<[u8]>>,
    ) -> Result<ResultBytes, CallError> {
        let (queued, mut answer) = (call.queued.take(), std::mem::take(&mut call.answer));
        let mut sink = ResultSink::new(&mut answer, self, call.ticket.number);
        let status = match queued {
            Some(queued) => queued(&call.request(), self.bounds, &mut sink)?,
            None => self
                .instance
                .request(&call.request(), self.bounds, &mut sink)?,
        };
        let reservation = sink.finish()?;
        self.conclude(status, &call.name, &answer)?;
        Ok(ResultBytes::new(answer, reservation))
    }

    #[inline(always)]
    fn conclude(&self, status: Status, name: &str, answer: &[u8]) -> Result<(), CallError> {
        match status {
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

    #[inline]
    pub(super) fn slot(&self) -> &Arc<Slot> {
        &self.host.slot
    }

    #[inline]
    pub(super) fn recorder(&self) -> &Arc<GenerationRecorder> {
        &self.host.recorder
    }

    pub(super) fn number(&self) -> u64 {
        self.recorder().number.load(Ordering::Relaxed)
    }

    /// Whether this is its name, or a service that it provides.
    pub(super) fn answers_to(&self, name: &str) -> bool {
        *self.slot().name == *name
            || self
                .metadata
                .provides
                .iter()
                .any(|service| **service == *name)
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

    #[cold]
    fn unknown_command(&self, asked: &str) -> CallError {
        let known = Vec::from_iter(self.description.commands.iter().map(|c| c.name.as_str()));
        let known = if known.is_empty() {
            "none".into()
        } else {
            known.join(", ")
        };
        let message = format!(
            "{} has no command {asked:?}; it has: {known}",
            self.slot().name
        );
        CallError::new(ErrorCode::UnknownCommand, message)
    }
}

/// The error for a status other than [`Status::OK`].
#[cold]
pub(super) fn failure(status: Status, message: &[u8]) -> CallError {
    let code = match status {
        Status::BAD_ARGUMENTS => ErrorCode::BadArguments,
        Status::PANIC => ErrorCode::Panic,
        Status::NOT_FOUND => ErrorCode::NotFound,
        Status::CONFLICT => ErrorCode::Conflict,
        Status::UNPROCESSABLE => ErrorCode::Unprocessable,
        Status::TIMED_OUT => ErrorCode::Timeout,
        _ => ErrorCode::PluginError,
    };
    CallError::new(code, String::from_utf8_lossy(message))
}
