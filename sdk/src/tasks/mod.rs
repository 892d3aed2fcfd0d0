//! Runs a router's requests and `async` commands as tasks. [`abi::tasks`](crate::abi::tasks) has the protocol.
//!
//! The host's messages arrive on its own threads, which must not block or run the author's code. So
//! all that happens here is to start a task, or to leave something in its [`Task`] and wake it.

pub(crate) mod command;
pub(crate) mod task;

use crate::abi::{Op, Request};
use crate::outcome::Failure;
use crate::panics::catch_panic;
use crate::state::fence;
use crate::web::router;
use crate::{connection, logger, runtime};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use task::Task;

/// What a task does. It gives the whole answer, or nothing if it has sent that in parts.
pub type Work = Pin<Box<dyn Future<Output = Result<Vec<u8>, Failure>> + Send>>;

/// Those that have not ended, by their contexts.
static RUNNING: Mutex<BTreeMap<u64, Task>> = Mutex::new(BTreeMap::new());

/// Those of them that wait for `Op::START`.
static UNSTARTED: Mutex<Vec<Unstarted>> = Mutex::new(Vec::new());

struct Unstarted {
    task: Task,
    work: Work,
    spawn: runtime::Spawn,
}

fn unstarted() -> MutexGuard<'static, Vec<Unstarted>> {
    UNSTARTED.lock().unwrap_or_else(PoisonError::into_inner)
}

fn running() -> MutexGuard<'static, BTreeMap<u64, Task>> {
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes one of the host's messages.
pub(crate) fn receive(message: &Request<'_>) {
    let (name, payload) = (message.name.get(), message.payload.get());
    match message.op {
        Op::BEGIN_CALL => begin(message.context, |task| command::begin(task, name, payload)),
        Op::BEGIN_WEB => begin(message.context, |task| router::begin(task, name, payload)),
        Op::BEGIN_FENCE => Task::new(message.context).end(fence::set(name).map(|()| Vec::new())),
        Op::START => start_all(),
        op => {
            // It may have ended while the message was on its way.
            let task = running().get(&message.context).cloned();
            if let Some(task) = task {
                task.receive(op, payload);
            }
        }
    }
}

/// Forgets the tasks, once their runtime has stopped.
pub(crate) fn clear() {
    (*running(), *unstarted()) = Default::default();
}

fn begin(context: u64, make: impl FnOnce(Task) -> Result<(Work, runtime::Spawn), Failure>) {
    let task = Task::new(context);
    running().insert(context, task.clone());
    match make(task.clone()) {
        Ok((work, spawn)) => unstarted().push(Unstarted { task, work, spawn }),
        Err(failure) => end(&task, Err(failure)),
    }
}

/// One task starts the others, from within the runtime.
fn start_all() {
    let all = std::mem::take(&mut *unstarted());
    let Some(spawn) = all.first().map(|first| first.spawn) else {
        return;
    };
    let tasks = Vec::from_iter(all.iter().map(|one| one.task.clone()));
    // This may have to make the runtime, which fails if there are no threads to be had.
    let started = catch_panic(|| {
        spawn(Box::pin(async { all.into_iter().for_each(start) }));
        Ok(())
    });
    if let Err((status, message)) = started.map_err(Failure::into_parts) {
        for task in tasks {
            end(&task, Err(Failure::new(status, &message)));
        }
    }
}

fn start(Unstarted { task, work, spawn }: Unstarted) {
    let mut work = Some(work);
    spawn(Box::pin(poll_fn(move |waker| {
        runtime::in_task(|| {
            connection::with_context(task.context(), || poll(&task, &mut work, waker))
        })
    })));
}

fn poll(task: &Task, work: &mut Option<Work>, context: &mut Context<'_>) -> Poll<()> {
    let mut polled = Poll::Pending;
    let survived = catch_panic(|| {
        task.check_wanted(context)?;
        if let Some(work) = work {
            polled = work.as_mut().poll(context);
        }
        Ok(())
    });
    let outcome = match (survived, polled) {
        (Err(failure), _) => Err(failure),
        (Ok(()), Poll::Ready(outcome)) => outcome,
        (Ok(()), Poll::Pending) => return Poll::Pending,
    };
    task.close();
    // Its destructors are the author's code too. A panic in one has been logged.
    let _ = catch_panic(|| {
        *work = None;
        Ok(())
    });
    end(task, outcome);
    Poll::Ready(())
}

fn end(task: &Task, outcome: Result<Vec<u8>, Failure>) {
    running().remove(&task.context());
    task.end(outcome.map_err(|failure| {
        let (status, mut message) = failure.into_parts();
        logger::explain_second_logger(&mut message);
        Failure::new(status, message)
    }));
}
