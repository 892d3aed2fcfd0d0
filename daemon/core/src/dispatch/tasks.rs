//! Begins a task in a generation, and sees it to its end: an `async` command, or a router's request.
//!
//! A task that is no longer wanted is cancelled. The plugin drops it as soon as its code yields, so one
//! that does not end then is stuck in blocking code. That is how a hang is found.

use super::generation::Generation;
use super::results::ResultBytes;
use crate::model::context::{Context, Ticket, Tickets};
use crate::model::deadline::Deadline;
use crate::model::error::{CallError, ErrorCode};
use crate::model::time::timeout_on;
use crate::runner::interface::{Host, Link};
use crate::runner::tasks::{Answer, Task};
use replug_sdk::abi::{Op, Request, web};
use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often a task that cannot begin looks whether its worker is back.
const POLL: Duration = Duration::from_millis(5);

/// Dropping it cancels the task.
pub(super) struct Work {
    task: Task,
    generation: Arc<Generation>,
    /// `None` only while it is dropped.
    held: Option<Held>,
}

/// What lasts for as long as the plugin runs the task.
struct Held {
    ticket: Ticket<Arc<Tickets>>,
    in_use: Option<Arc<dyn Any + Send + Sync>>,
    /// Its lease or the like, which keeps the generation from being shut down.
    _claim: Box<dyn Send + Sync>,
}

/// The way to a generation's tasks, once any lost worker has been replaced.
pub(super) async fn link(generation: &Generation, deadline: Deadline) -> Result<Link, CallError> {
    loop {
        if let Some(link) = generation.instance().link()? {
            return Ok(link);
        }
        if deadline.time_left() <= POLL {
            return Err(CallError::new(
                ErrorCode::Unavailable,
                "its worker was restarting",
            ));
        }
        let runtime = &generation.resources().environment.runtime;
        timeout_on(runtime, POLL, std::future::pending::<()>()).await;
    }
}

impl Work {
    /// `message` is the task's first, but for its context.
    pub fn begin(
        generation: Arc<Generation>,
        Link { channel, in_use }: Link,
        context: Context,
        message: Request<'_>,
        claim: impl Send + Sync + 'static,
    ) -> Result<Self, CallError> {
        let ticket = Ticket::unique(generation.host().tickets().clone(), context);
        let task = channel.begin(&Request {
            context: ticket.number,
            ..message
        })?;
        let held = Held {
            ticket,
            in_use,
            _claim: Box::new(claim),
        };
        Ok(Self {
            task,
            generation,
            held: Some(held),
        })
    }

    pub fn task(&self) -> &Task {
        &self.task
    }

    pub fn generation(&self) -> &Arc<Generation> {
        &self.generation
    }

    /// It may go on without end. So the calls that it makes have no part in its deadline, and it does
    /// not keep alive a worker that has been replaced.
    pub fn turn_into_stream(&mut self) {
        if let Some(held) = &mut self.held {
            held.ticket
                .turn_into_stream(self.generation.bounds().timeout);
            held.in_use = None;
        }
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        let Some(held) = self.held.take().filter(|_| !self.task.has_ended()) else {
            return;
        };
        self.task.cancel(CallError::new(
            ErrorCode::Unavailable,
            "nobody waits for it",
        ));
        let follow = follow_cancelled(self.task.clone(), self.generation.clone(), held);
        self.generation
            .resources()
            .environment
            .runtime
            .spawn(follow);
    }
}

/// As with a call, time that it may have spent waiting for another plugin is not its own fault.
async fn follow_cancelled(task: Task, generation: Arc<Generation>, mut held: Held) {
    let (began, timeout) = (Instant::now(), generation.bounds().timeout);
    let ends_in_time = async || tokio::time::timeout(timeout, task.ended()).await.is_ok();
    if ends_in_time().await
        || (generation.host().has_waited_for_others(began) && ends_in_time().await)
    {
        return;
    }
    let reason = format!(
        "a task could not be dropped for {timeout:?}: async code blocks its thread, or the process is frozen"
    );
    if generation.can_interrupt() {
        generation.instance().report_hang(task.channel(), reason);
        held.in_use = None;
        task.ended().await;
    } else {
        Generation::count_as_hung(generation.host(), &reason, task.ended()).await;
    }
}

/// Runs an `async` command, and waits for it until the deadline.
pub(super) async fn call(
    generation: &Arc<Generation>,
    context: Context,
    deadline: Deadline,
    command: &str,
    json: impl AsRef<[u8]>,
    claim: impl Send + Sync + 'static,
) -> Result<ResultBytes, CallError> {
    // It runs on if its caller leaves, so the bounds on connections and their bodies do not cover it.
    let Some(arguments) = generation
        .resources()
        .environment
        .task_arguments
        .try_take(json.as_ref().len())
    else {
        return Err(CallError::new(
            ErrorCode::Overloaded,
            "too many large calls at once: try later",
        ));
    };
    let link = link(generation, deadline).await?;
    let work = Work::begin(
        generation.clone(),
        link,
        context,
        Request::new(Op::BEGIN_CALL, command, json.as_ref()),
        (claim, arguments),
    )?;
    drop(json);
    let (runtime, began) = (&generation.resources().environment.runtime, Instant::now());
    let Some(answer) = timeout_on(runtime, deadline.time_left(), work.task().answer()).await else {
        runtime.spawn(run_on(work, began));
        return Err(deadline.error());
    };
    let result = timeout_on(runtime, deadline.time_left(), read_result(&work, answer?)).await;
    result.unwrap_or_else(|| {
        let message = "the call ran, but too many large results are waiting to be read: try later";
        Err(CallError::new(ErrorCode::Overloaded, message))
    })
}

/// For a command that `began` then, and whose caller has been told of a timeout. That may have had less
/// time, so the command is dropped only when it has had a whole `call-timeout`.
async fn run_on(work: Work, began: Instant) {
    let (generation, host) = (work.generation(), work.generation().host());
    let timeout = generation.bounds().timeout;
    let answer = tokio::time::timeout_at((began + timeout).into(), work.task().answer());
    // A version whose commands never return must not pass its probation.
    if answer.await.is_err() && !host.has_waited_for_others(began) {
        let reason = format!("a call ran for more than {timeout:?}");
        host.health()
            .record_fault(&reason, generation.recorder().successes());
    }
}

async fn read_result(work: &Work, answer: Answer) -> Result<ResultBytes, CallError> {
    let results = work.generation().results();
    let size = match answer {
        Answer::Whole(result) => {
            let reservation = results.reserve(result.len()).await?;
            return Ok(ResultBytes::new(result, reservation));
        }
        Answer::Head(head) => web::take_number(&mut &head[..]).unwrap_or(usize::MAX),
    };
    let reservation = results.reserve(size).await?;
    let mut result = Vec::with_capacity(size);
    loop {
        let part = work.task().read().await?;
        if part.is_empty() {
            return Ok(ResultBytes::new(result, reservation));
        }
        if result.len() + part.len() > size {
            return Err(CallError::new(
                ErrorCode::BadResult,
                "its result is longer than it said",
            ));
        }
        result.extend_from_slice(&part);
    }
}
