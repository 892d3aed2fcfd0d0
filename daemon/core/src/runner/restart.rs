//! Keeps an instance answering when the process that runs it dies or hangs.
//!
//! A runner with a long-lived process only has to describe that as a [`Process`]. When to start
//! another, and what callers are told meanwhile, is decided here, the same for all of them.

use super::interface::{Host, Instance};
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::health::PluginHealth;
use crate::model::limits::Bounds;
use parking_lot::{Condvar, Mutex};
use replug_sdk::abi::{Op, Request, Status};
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use tokio::sync::watch;

/// A call waits for a replacement that is due this soon, and is refused otherwise.
const MAX_WAIT_FOR_RESTART: Duration = Duration::from_secs(1);
/// How long a process that has closed its connection is given to end, so that the reason is known.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// A process that runs a plugin. Dropping it kills it.
pub(crate) trait Process: Send + Sync + 'static {
    /// As [`Instance::request`].
    fn request(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut Vec<u8>,
    ) -> Result<Status, NoAnswer>;
    /// Gets the reason when the process has ended.
    fn end(&self) -> watch::Receiver<Option<String>>;
    fn kill(&self);
}

/// Why a [`Process`] did not answer.
pub(crate) enum NoAnswer {
    /// The process itself is as good as before.
    Failed(CallError),
    TimedOut,
    /// It had ended before the request could reach it, so its successor may be asked.
    AlreadyGone,
    /// It ended with the request in hand.
    Gone,
}

/// The back-off between restarts.
#[derive(Default)]
struct RestartPolicy {
    next_delay: Duration,
}

impl RestartPolicy {
    const FIRST_DELAY: Duration = Duration::from_millis(50);
    const MAX_DELAY: Duration = Duration::from_secs(10);
    /// A process that lasted this long is replaced at once, as the very first one is.
    const STABLE: Duration = Duration::from_secs(10);

    /// How long to wait before replacing a process that served for `lifetime`.
    fn delay_after(&mut self, lifetime: Duration) -> Duration {
        let delay = if lifetime > Self::STABLE {
            Duration::ZERO
        } else {
            self.next_delay
        };
        self.next_delay = (delay * 2).clamp(Self::FIRST_DELAY, Self::MAX_DELAY);
        delay
    }
}

type Spawn<P> = Box<dyn Fn() -> io::Result<P> + Send + Sync>;

/// An instance whose process is replaced when it is lost.
pub(crate) struct WorkerSupervisor<P> {
    spawn: Spawn<P>,
    host: Arc<dyn Host>,
    hook_bounds: Bounds,
    runtime: Handle,
    state: Mutex<State<P>>,
    /// Wakes the calls that wait for a replacement.
    changed: Condvar,
}

struct State<P> {
    current: Current<P>,
    policy: RestartPolicy,
    /// True between `#[init]` and `#[shutdown]`. Outside that, a lost process is not replaced.
    is_initialised: bool,
}

enum Current<P> {
    Running {
        process: Arc<P>,
        since: Instant,
    },
    Lost {
        reason: String,
        restart_at: Option<Instant>,
    },
}

impl<P: Process> WorkerSupervisor<P> {
    /// Starts the first process. This must be called within the runtime.
    pub fn start(
        spawn: Spawn<P>,
        host: Arc<dyn Host>,
        hook_bounds: Bounds,
    ) -> Result<Arc<Self>, LoadError> {
        let process = Arc::new(spawn().map_err(cannot_start)?);
        let current = Current::Running {
            process: process.clone(),
            since: Instant::now(),
        };
        let supervisor = Arc::new(Self {
            spawn,
            host,
            hook_bounds,
            runtime: Handle::current(),
            state: Mutex::new(State {
                current,
                policy: RestartPolicy::default(),
                is_initialised: false,
            }),
            changed: Condvar::new(),
        });
        supervisor.replace_when_it_ends(&process);
        Ok(supervisor)
    }

    /// The running process. If one is due soon, this waits for it, for up to `timeout`.
    fn process(&self, timeout: Duration) -> Result<Arc<P>, CallError> {
        let mut state = self.state.lock();
        let mut deadline = None;
        loop {
            let (reason, restart_at) = match &state.current {
                Current::Running { process, .. } => return Ok(process.clone()),
                Current::Lost { reason, restart_at } => (reason, restart_at),
            };
            let now = Instant::now();
            let deadline = *deadline.get_or_insert(now + timeout);
            let Some(restart_at) = restart_at.filter(|_| state.is_initialised) else {
                return Err(CallError::new(ErrorCode::Crash, reason));
            };
            if restart_at > now + MAX_WAIT_FOR_RESTART || now >= deadline {
                let wait = restart_at.saturating_duration_since(now);
                let message = format!("{reason}; it restarts in {wait:.0?}");
                return Err(CallError::new(ErrorCode::Unavailable, message));
            }
            self.changed.wait_until(&mut state, deadline);
        }
    }

    /// Replaces `process` if it is lost, and gives the error for the request that it did not answer.
    fn handle(
        self: &Arc<Self>,
        process: &Arc<P>,
        no_answer: NoAnswer,
        op: Op,
        bounds: Bounds,
    ) -> CallError {
        match no_answer {
            NoAnswer::Failed(error) => error,
            // The update fails, and must leave the old version's state as it is.
            NoAnswer::TimedOut if op == Op::SAVE => CallError::timeout(bounds.timeout),
            NoAnswer::TimedOut => {
                // Its other calls go on. It is killed when the last of them lets go of it.
                self.replace(
                    process,
                    format!("a call ran for more than {:?}", bounds.timeout),
                );
                CallError::timeout(bounds.timeout)
            }
            NoAnswer::AlreadyGone | NoAnswer::Gone => {
                let reason = self.reason_for_end(process);
                self.replace(process, reason.clone());
                CallError::new(ErrorCode::Crash, reason)
            }
        }
    }

    fn reason_for_end(&self, process: &P) -> String {
        let _runtime = self.runtime.enter();
        let mut end = process.end();
        let ended = tokio::time::timeout(EXIT_TIMEOUT, end.wait_for(Option::is_some));
        let reason = pollster::block_on(ended)
            .ok()
            .and_then(|end| end.ok()?.clone());
        reason.unwrap_or_else(|| "the worker closed its connection".into())
    }

    /// A process may die between calls too.
    fn replace_when_it_ends(self: &Arc<Self>, process: &Arc<P>) {
        let mut end = process.end();
        let (supervisor, process) = (Arc::downgrade(self), Arc::downgrade(process));
        self.runtime.spawn(async move {
            let reason = end
                .wait_for(Option::is_some)
                .await
                .ok()
                .and_then(|end| end.clone());
            if let (Some(reason), Some(supervisor), Some(process)) =
                (reason, supervisor.upgrade(), process.upgrade())
            {
                supervisor.replace(&process, reason);
            }
        });
    }

    /// Takes `lost` out of service, unless that has been done.
    fn replace(self: &Arc<Self>, lost: &Arc<P>, reason: String) {
        let mut state = self.state.lock();
        if let Current::Running { process, since } = &state.current
            && Arc::ptr_eq(process, lost)
        {
            let lifetime = since.elapsed();
            self.schedule_restart(&mut state, reason, lifetime);
        }
    }

    fn schedule_restart(
        self: &Arc<Self>,
        state: &mut State<P>,
        reason: String,
        lifetime: Duration,
    ) {
        let delay = state.policy.delay_after(lifetime);
        let mut restart_at = None;
        if state.is_initialised {
            self.host.crashed(&reason);
            self.runtime
                .spawn(Self::restart_after(Arc::downgrade(self), delay));
            restart_at = Some(Instant::now() + delay);
        }
        state.current = Current::Lost { reason, restart_at };
        self.changed.notify_all();
    }

    async fn restart_after(supervisor: Weak<Self>, delay: Duration) {
        tokio::time::sleep(delay).await;
        let Some(this) = supervisor
            .upgrade()
            .filter(|this| this.state.lock().is_initialised)
        else {
            return;
        };
        tokio::task::spawn_blocking(move || match this.start_and_initialise() {
            Ok(process) => {
                let since = Instant::now();
                this.state.lock().current = Current::Running {
                    process: process.clone(),
                    since,
                };
                this.changed.notify_all();
                this.replace_when_it_ends(&process);
            }
            Err(error) => {
                this.schedule_restart(&mut this.state.lock(), error.message, Duration::ZERO)
            }
        });
    }

    fn start_and_initialise(self: &Arc<Self>) -> Result<Arc<P>, LoadError> {
        let process = Arc::new((self.spawn)().map_err(cannot_start)?);
        let mut answer = Vec::new();
        let cause = match process.request(
            &Request::new(Op::INIT, "", b""),
            self.hook_bounds,
            &mut answer,
        ) {
            Ok(Status::OK) => return Ok(process),
            Ok(_) => String::from_utf8_lossy(&answer).into_owned(),
            Err(no_answer) => {
                self.handle(&process, no_answer, Op::INIT, self.hook_bounds)
                    .message
            }
        };
        Err(LoadError::transient(format!(
            "#[init] failed in the new worker: {cause}"
        )))
    }
}

impl<P: Process> Instance for Arc<WorkerSupervisor<P>> {
    fn request(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut Vec<u8>,
    ) -> Result<Status, CallError> {
        if request.op == Op::SHUTDOWN {
            self.state.lock().is_initialised = false;
        }
        let mut process = self.process(bounds.timeout)?;
        let mut outcome = process.request(request, bounds, answer);
        if let Err(NoAnswer::AlreadyGone) = outcome {
            self.handle(&process, NoAnswer::AlreadyGone, request.op, bounds);
            process = self.process(bounds.timeout)?;
            outcome = process.request(request, bounds, answer);
        }
        let status =
            outcome.map_err(|no_answer| self.handle(&process, no_answer, request.op, bounds))?;
        if (request.op, status) == (Op::INIT, Status::OK) {
            let mut state = self.state.lock();
            state.is_initialised = true;
            if let Current::Lost { reason, .. } = &state.current {
                return Err(CallError::new(ErrorCode::Crash, reason));
            }
        }
        Ok(status)
    }

    fn health(&self) -> PluginHealth {
        match self.state.lock().current {
            Current::Running { .. } => PluginHealth::Ok,
            Current::Lost { .. } => PluginHealth::Down,
        }
    }

    fn stop(&self) {
        let mut state = self.state.lock();
        if let Current::Running { process, .. } = &state.current {
            process.kill();
        }
        state.is_initialised = false;
        state.current = Current::Lost {
            reason: "the worker has been stopped".into(),
            restart_at: None,
        };
        self.changed.notify_all();
    }
}

fn cannot_start(error: io::Error) -> LoadError {
    LoadError::transient(format!("cannot start a worker: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_a_limit_and_a_stable_process_resets_it() {
        let mut policy = RestartPolicy::default();
        let delays = [(); 11].map(|()| policy.delay_after(Duration::ZERO).as_millis());
        assert_eq!(
            delays,
            [0, 50, 100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000]
        );
        assert_eq!(policy.delay_after(Duration::from_secs(11)), Duration::ZERO);
        assert_eq!(policy.delay_after(Duration::ZERO).as_millis(), 50);
    }
}
