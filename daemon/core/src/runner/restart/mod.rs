//! Keeps an instance answering when the process that runs it dies or hangs.
//!
//! A runner with a long-lived process only has to describe that as a [`Process`]. When that counts
//! as lost (`verdict`), when to start another (`policy`), and what callers are told meanwhile is
//! decided here, the same for all of them.

mod policy;
pub(crate) mod process;
#[cfg(test)]
mod tests;
mod verdict;

use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::limits::Bounds;
use crate::runner::interface::{Condition, Ending, Host, Instance, Link, Loss, Queued, Sink};
use crate::runner::tasks::Channel;
use parking_lot::{Condvar, Mutex};
use policy::{RestartPolicy, Run};
use process::{Life, NoAnswer, Payload, Process};
use replug_sdk::abi::{self, Op, Request, Status};
use std::fs::File;
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use verdict::Verdict;

/// A call waits for a replacement that is due this soon, and is refused otherwise. An instance
/// that is without a process for longer is reported as down.
const MAX_WAIT_FOR_RESTART: Duration = Duration::from_secs(1);

type Spawn<P> = Box<dyn Fn() -> io::Result<P> + Send + Sync>;

/// An instance whose process is replaced when it is lost.
pub(crate) struct WorkerSupervisor<P: Process> {
    spawn: Spawn<P>,
    host: Arc<dyn Host>,
    hook_bounds: Bounds,
    runtime: Handle,
    state: Mutex<State<P>>,
    /// Wakes the calls that wait for a replacement.
    changed: Condvar,
}

struct State<P: Process> {
    current: Current<P>,
    policy: RestartPolicy,
    /// True between `#[init]` and `#[shutdown]`. Outside that, a lost process is not replaced.
    is_initialised: bool,
    /// Counts the stops. A restart that was begun before the last one is abandoned.
    stops: u64,
    /// A replacement that is running its `#[init]`.
    starting: Weak<P>,
}

enum Current<P: Process> {
    Running {
        process: Arc<P>,
        needed: Arc<Needed<P>>,
        since: Instant,
        was_called: bool,
        /// Since when it has closed every connection, although it lives.
        refusing_since: Option<Instant>,
    },
    Lost {
        reason: String,
        since: Instant,
        restart_at: Option<Instant>,
        has_failed_to_start: bool,
    },
    Stopped,
}

/// Held for as long as a process is current, and by each of its calls. Dropping it kills the process.
/// Hooks do not hold it: one that waits for the lock of a hung call would keep that alive for ever.
struct Needed<P: Process>(Arc<P>);

impl<P: Process> Drop for Needed<P> {
    fn drop(&mut self) {
        self.0.kill();
    }
}

/// A process, as one request holds it.
struct InUse<P: Process> {
    process: Arc<P>,
    needed: Option<Arc<Needed<P>>>,
}

impl<P: Process> Current<P> {
    /// The process for one request, if one is running.
    fn in_use(&mut self, is_call: bool) -> Option<InUse<P>> {
        let Self::Running {
            process,
            needed,
            was_called,
            ..
        } = self
        else {
            return None;
        };
        *was_called |= is_call;
        Some(InUse {
            process: process.clone(),
            needed: is_call.then(|| needed.clone()),
        })
    }
}

impl<P: Process> State<P> {
    /// The process for one request. `None` if one is due soon, and the request `can_wait` for that.
    fn in_use(&mut self, is_call: bool, can_wait: bool) -> Result<Option<InUse<P>>, CallError> {
        let (reason, restart_at) = match &mut self.current {
            running @ Current::Running { .. } => return Ok(running.in_use(is_call)),
            Current::Lost {
                reason, restart_at, ..
            } => (reason, restart_at),
            Current::Stopped => {
                return Err(CallError::new(
                    ErrorCode::Unavailable,
                    "it has been stopped",
                ));
            }
        };
        let Some(restart_at) = restart_at.filter(|_| self.is_initialised) else {
            return Err(CallError::new(ErrorCode::Crash, &*reason));
        };
        let wait = restart_at.saturating_duration_since(Instant::now());
        if wait > MAX_WAIT_FOR_RESTART || !can_wait {
            let message = format!("{reason}; it restarts in {wait:.0?}");
            return Err(CallError::new(ErrorCode::Unavailable, message));
        }
        Ok(None)
    }
}

impl<P: Process> WorkerSupervisor<P> {
    /// Starts the first process. This must be called within the runtime.
    pub fn start(
        spawn: Spawn<P>,
        host: Arc<dyn Host>,
        hook_bounds: Bounds,
    ) -> Result<Arc<Self>, LoadError> {
        let supervisor = Arc::new(Self {
            spawn,
            host,
            hook_bounds,
            runtime: Handle::current(),
            state: Mutex::new(State {
                current: Current::Stopped,
                policy: RestartPolicy::default(),
                is_initialised: false,
                stops: 0,
                starting: Weak::new(),
            }),
            changed: Condvar::new(),
        });
        supervisor.load_again()?;
        Ok(supervisor)
    }

    /// Makes a request, of a successor too if the process ends before it has taken it.
    fn ask(
        self: &Arc<Self>,
        request: &Request<'_>,
        payload_file: Option<&File>,
        mut queued: Option<(InUse<P>, P::Queued)>,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, CallError> {
        let began = Instant::now();
        let mut has_waited = false;
        loop {
            let (in_use, payload) = match queued.take() {
                Some((in_use, queued)) => (in_use, Payload::Queued(queued)),
                None => (
                    self.process(request, began + bounds.timeout, &mut has_waited)?,
                    payload_file.map_or(Payload::InRequest, Payload::File),
                ),
            };
            let process = &in_use.process;
            let (sent, mut timeout) = (Instant::now(), bounds.timeout);
            if has_waited {
                // A socket takes no timeout of zero.
                timeout = timeout
                    .saturating_sub(sent - began)
                    .max(Duration::from_millis(1));
            }
            let outcome = process.request(request, payload, Bounds { timeout, ..bounds }, answer);
            match outcome {
                Ok(status) => {
                    if let Current::Running { refusing_since, .. } = &mut self.state.lock().current
                    {
                        *refusing_since = None;
                    }
                    return Ok(status);
                }
                // It has not had its full time, so this says nothing against it.
                Err(NoAnswer::NotRead) if has_waited => {
                    return Err(CallError::timeout(bounds.timeout).unseen());
                }
                Err(no_answer) => match self.judge(process, no_answer, request.op, sent, bounds) {
                    Verdict::AskAgain => has_waited = true,
                    Verdict::Fail(error) => return Err(error),
                },
            }
        }
    }

    /// The running process. If one is due soon, a call waits for it. A hook does not, as the lost
    /// process has no state left to save and no health to check.
    fn process(
        &self,
        request: &Request<'_>,
        mut deadline: Instant,
        has_waited: &mut bool,
    ) -> Result<InUse<P>, CallError> {
        let is_call = crate::runner::interface::is_call(request.op);
        let mut state = self.state.lock();
        loop {
            // A call whose caller has given up must not run after all.
            if *has_waited && let Some(sooner) = Context::from_number(request.context).deadline() {
                deadline = deadline.min(sooner);
            }
            let is_late = Instant::now() >= deadline;
            if *has_waited && is_late && matches!(state.current, Current::Running { .. }) {
                let message = format!("its {} was restarting", P::KIND);
                return Err(CallError::new(ErrorCode::Unavailable, message));
            }
            if let Some(in_use) = state.in_use(is_call, is_call && !is_late)? {
                return Ok(in_use);
            }
            if std::mem::replace(has_waited, true) {
                self.changed.wait_until(&mut state, deadline);
            }
        }
    }

    fn install(self: &Arc<Self>, state: &mut State<P>, process: Arc<P>) {
        let (mut life, supervisor) = (process.life(), Arc::downgrade(self));
        let watched = Arc::downgrade(&process);
        // A process may die between calls too.
        self.runtime.spawn(async move {
            let ended = life
                .wait_for(|life| matches!(life, Life::Explained(_)))
                .await
                .map(|life| life.clone());
            if let (Ok(Life::Explained(reason)), Some(supervisor)) = (ended, supervisor.upgrade()) {
                supervisor.replace(&watched, reason);
            }
        });
        state.current = Current::Running {
            needed: Arc::new(Needed(process.clone())),
            process,
            since: Instant::now(),
            was_called: false,
            refusing_since: None,
        };
        self.changed.notify_all();
    }

    /// Takes `lost` out of service, unless that has been done. Its other calls go on, and it is
    /// killed when the last of them lets go of it.
    fn replace(self: &Arc<Self>, lost: &Weak<P>, reason: String) {
        let mut state = self.state.lock();
        if let Current::Running {
            process,
            since,
            was_called,
            ..
        } = &state.current
            && Arc::as_ptr(process) == lost.as_ptr()
        {
            let run = Run::Started {
                lifetime: since.elapsed(),
                was_called: *was_called,
            };
            // Its successor cannot start beside it, and all callers wait for that.
            let ending = if self.host.is_exclusive() {
                end(&**process)
            } else {
                Box::pin(async {})
            };
            self.schedule_restart(&mut state, reason, run, ending);
        }
    }

    fn schedule_restart(
        self: &Arc<Self>,
        state: &mut State<P>,
        reason: String,
        run: Run,
        ending: Ending,
    ) {
        let delay = state.policy.delay_after(run);
        let has_failed_to_start = matches!(run, Run::FailedToStart);
        let mut restart_at = None;
        if state.is_initialised {
            let loss = if has_failed_to_start {
                Loss::FailedStart
            } else {
                Loss::Crash
            };
            self.host.lost_process(loss, &reason);
            let (supervisor, stops) = (Arc::downgrade(self), state.stops);
            self.runtime.spawn(async move {
                tokio::join!(tokio::time::sleep(delay), ending);
                if let Some(supervisor) = supervisor.upgrade() {
                    tokio::task::spawn_blocking(move || supervisor.restart(stops));
                }
            });
            restart_at = Some(Instant::now() + delay);
        }
        state.current = Current::Lost {
            reason,
            since: Instant::now(),
            restart_at,
            has_failed_to_start,
        };
        self.changed.notify_all();
    }

    fn restart(self: &Arc<Self>, stops: u64) {
        let is_wanted = |state: &State<P>| state.is_initialised && state.stops == stops;
        if !is_wanted(&self.state.lock()) {
            return;
        }
        let started = self.start_and_initialise(is_wanted);
        let mut state = self.state.lock();
        match started {
            _ if !is_wanted(&state) => {}
            Ok(process) => self.install(&mut state, process),
            Err(error) => self.schedule_restart(
                &mut state,
                error.message,
                Run::FailedToStart,
                Box::pin(async {}),
            ),
        }
    }

    fn start_and_initialise(
        &self,
        is_wanted: impl Fn(&State<P>) -> bool,
    ) -> Result<Arc<P>, LoadError> {
        let process = Arc::new((self.spawn)().map_err(cannot_start::<P>)?);
        // A stop either comes before this and is seen here, or finds the process and ends it.
        let mut state = self.state.lock();
        if !is_wanted(&state) {
            return Err(LoadError::transient("it has been stopped"));
        }
        state.starting = Arc::downgrade(&process);
        drop(state);
        let ask = |what: &str, request: Request<'_>, payload: Payload<'_, P::Queued>| {
            let mut answer = Vec::new();
            let cause = match process.request(&request, payload, self.hook_bounds, &mut answer) {
                Ok(Status::OK) => return Ok(()),
                Ok(_) => String::from_utf8_lossy(&answer).into_owned(),
                Err(no_answer) => self.explain(&process, no_answer, self.hook_bounds).message,
            };
            Err(LoadError::transient(format!(
                "{what} failed in the new {}: {cause}",
                P::KIND
            )))
        };
        for (name, checkpoint) in self.host.checkpoints().map_err(cannot_start::<P>)? {
            let request = Request::new(Op::RESTORE_ONE, &name, b"");
            ask(
                "restoring a durable state",
                request,
                Payload::File(&checkpoint),
            )?;
        }
        let context = Context::starting()
            .limited_to(self.hook_bounds.timeout)
            .number();
        let init = Request::new(Op::INIT, abi::STATE_IN_PLACE, b"");
        ask(P::INIT, Request { context, ..init }, Payload::InRequest)?;
        Ok(process)
    }
}

impl<P: Process> Instance for Arc<WorkerSupervisor<P>> {
    fn request(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, CallError> {
        if request.op == Op::SHUTDOWN {
            self.state.lock().is_initialised = false;
        }
        let status = self.ask(request, None, None, bounds, answer)?;
        if (request.op, status) == (Op::INIT, Status::OK) {
            let mut state = self.state.lock();
            if let Current::Lost { reason, .. } = &state.current {
                return Err(CallError::new(ErrorCode::Crash, reason));
            }
            state.is_initialised = true;
        }
        Ok(status)
    }

    fn request_with_file(
        &self,
        request: &Request<'_>,
        payload: &File,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, CallError> {
        self.ask(request, Some(payload), None, bounds, answer)
    }

    fn queue(&self, request: &Request<'_>) -> Option<Queued> {
        let in_use = self.state.lock().current.in_use(true)?;
        let (supervisor, queued) = (self.clone(), in_use.process.queue(request)?);
        Some(Box::new(move |request, bounds, answer| {
            supervisor.ask(request, None, Some((in_use, queued)), bounds, answer)
        }))
    }

    fn link(&self) -> Result<Option<Link>, CallError> {
        let Some(InUse { process, needed }) = self.state.lock().in_use(true, true)? else {
            return Ok(None);
        };
        match process.channel() {
            Ok(channel) => Ok(Some(Link {
                channel,
                in_use: needed.map(|needed| needed as _),
            })),
            // It has ended, and is replaced as soon as the reason is known.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
                ) =>
            {
                Ok(None)
            }
            Err(error) => {
                let message = format!("cannot reach the {}: {error}", P::KIND);
                Err(CallError::new(ErrorCode::Overloaded, message))
            }
        }
    }

    fn report_hang(&self, channel: &Arc<Channel>, reason: String) {
        let current = self.state.lock().current.in_use(false);
        if let Some(InUse { process, .. }) = current
            && process
                .channel()
                .is_ok_and(|own| Arc::ptr_eq(&own, channel))
        {
            self.replace(&Arc::downgrade(&process), reason);
        }
    }

    fn retire(&self) {
        self.state.lock().is_initialised = false;
    }

    fn condition(&self) -> Condition {
        match &self.state.lock().current {
            Current::Lost {
                reason,
                since,
                has_failed_to_start,
                ..
            } => {
                if *has_failed_to_start {
                    Condition::CannotStart(reason.clone())
                } else if since.elapsed() > MAX_WAIT_FOR_RESTART {
                    Condition::Absent(reason.clone())
                } else {
                    Condition::Restarting
                }
            }
            // Whoever has stopped it keeps calls away from it.
            Current::Running { .. } | Current::Stopped => Condition::Up,
        }
    }

    fn stop(&self) -> Ending {
        let mut state = self.state.lock();
        (state.is_initialised, state.stops) = (false, state.stops + 1);
        self.changed.notify_all();
        let process = match std::mem::replace(&mut state.current, Current::Stopped) {
            Current::Running { process, .. } => Some(process),
            _ => state.starting.upgrade(),
        };
        match process {
            Some(process) => end(&*process),
            None => Box::pin(async {}),
        }
    }

    fn load_again(&self) -> Result<(), LoadError> {
        let process = Arc::new((self.spawn)().map_err(cannot_start::<P>)?);
        self.install(&mut self.state.lock(), process);
        Ok(())
    }
}

/// Kills a process.
fn end(process: &impl Process) -> Ending {
    process.kill();
    let mut life = process.life();
    Box::pin(async move { drop(life.wait_for(|life| *life != Life::Running).await) })
}

fn cannot_start<P: Process>(error: io::Error) -> LoadError {
    LoadError::transient(format!("cannot start a {}: {error}", P::KIND))
}
