//! Runs a plugin in a worker process, and replaces the worker when it dies or hangs.

use super::wire::Failure::{Unanswered, Unsent};
use super::worker::IS_AVAILABLE;
use super::worker_handle::Worker;
use super::{Bounds, Image, Instance, Launch, Runner};
use crate::reconciler::Failure;
use crate::{CallError, ErrorCode};
use parking_lot::{Condvar, Mutex};
use replug_sdk::abi::{Op, Request, Status};
use std::io::ErrorKind;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

const FIRST_DELAY: Duration = Duration::from_millis(50);
const LONGEST_DELAY: Duration = Duration::from_secs(10);
/// A worker that lasted this long is replaced without delay.
const STABLE: Duration = Duration::from_secs(10);
/// A call waits for a replacement that is due this soon, and is refused otherwise.
const WORTH_WAITING: Duration = Duration::from_secs(1);

pub(super) struct Process;

impl Runner for Process {
    fn load(&self, mut launch: Launch) -> Result<Box<dyn Instance>, Failure> {
        if !IS_AVAILABLE.load(Ordering::Relaxed) {
            return Err("process isolation starts this program again as a worker: call \
                        replug::run_worker_if_asked() first in main"
                .into());
        }
        let image = Arc::new(launch.take_image()?);
        let worker = Worker::spawn(&launch, &image).map_err(unstarted).map_err(Failure::passing)?;
        let keeper = Arc::new(Keeper {
            launch,
            image,
            runtime: Handle::current(),
            changed: Condvar::new(),
            state: Mutex::new(State {
                worker: Err(Outage::new(String::new(), None)),
                since: Instant::now(),
                delay: Duration::ZERO,
                is_wanted: false,
            }),
        });
        keeper.install(worker);
        Ok(Box::new(keeper))
    }
}

struct Keeper {
    launch: Launch,
    image: Arc<Image>,
    runtime: Handle,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    worker: Result<Arc<Worker>, Outage>,
    since: Instant,
    /// What the next replacement waits.
    delay: Duration,
    /// Between `#[init]` and `#[shutdown]`. Outside that, a dead worker is not replaced.
    is_wanted: bool,
}

struct Outage {
    reason: String,
    restart: Option<Instant>,
}

impl Outage {
    fn new(reason: String, restart: Option<Instant>) -> Self {
        Self { reason, restart }
    }
}

impl Instance for Arc<Keeper> {
    fn request(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut Vec<u8>,
    ) -> Result<Status, CallError> {
        if request.op == Op::SHUTDOWN {
            self.state.lock().is_wanted = false;
        }
        let mut outcome = self.ask(&self.worker(bounds.time)?, request, bounds, answer);
        if matches!(outcome, Err(Lost { is_unsent: true, .. })) {
            outcome = self.ask(&self.worker(bounds.time)?, request, bounds, answer);
        }
        let status = outcome.map_err(|lost| lost.error)?;
        if (request.op, status) == (Op::INIT, Status::OK) {
            let mut state = self.state.lock();
            state.is_wanted = true;
            if let Err(outage) = &state.worker {
                return Err(CallError::new(ErrorCode::Crash, &outage.reason));
            }
        }
        Ok(status)
    }
}

/// A request that got no answer.
struct Lost {
    error: CallError,
    /// The worker was already dead, so its successor may be asked.
    is_unsent: bool,
}

impl Keeper {
    fn worker(&self, patience: Duration) -> Result<Arc<Worker>, CallError> {
        let mut state = self.state.lock();
        let mut deadline = None;
        loop {
            let outage = match &state.worker {
                Ok(worker) => return Ok(worker.clone()),
                Err(outage) => outage,
            };
            let now = Instant::now();
            let deadline = *deadline.get_or_insert(now + patience);
            let Some(restart) = outage.restart.filter(|_| state.is_wanted) else {
                return Err(CallError::new(ErrorCode::Crash, &outage.reason));
            };
            if restart > now + WORTH_WAITING || now >= deadline {
                let (reason, wait) = (&outage.reason, restart.saturating_duration_since(now));
                let message = format!("{reason}; it restarts in {wait:.0?}");
                return Err(CallError::new(ErrorCode::Unavailable, message));
            }
            self.changed.wait_until(&mut state, deadline);
        }
    }

    fn ask(
        self: &Arc<Self>,
        worker: &Arc<Worker>,
        request: &Request<'_>,
        bounds: Bounds,
        answer: &mut Vec<u8>,
    ) -> Result<Status, Lost> {
        let (cause, is_unsent) = match worker.connections.ask(request, Some(bounds), answer) {
            Ok(status) => return Ok(status),
            Err(Unsent(cause)) => (cause, true),
            Err(Unanswered(cause)) => (cause, false),
        };
        answer.clear();
        let (error, is_unsent) = match cause.kind() {
            ErrorKind::FileTooLarge => (CallError::too_large("result", bounds.size), false),
            // The update fails, and must leave the old version's state as it is.
            ErrorKind::WouldBlock if request.op == Op::SAVE => {
                (CallError::timeout(bounds.time), false)
            }
            ErrorKind::WouldBlock | ErrorKind::TimedOut => {
                // Its other calls go on. It is killed when the last of them lets go of it.
                self.replace(worker, format!("a call ran for more than {:?}", bounds.time));
                (CallError::timeout(bounds.time), false)
            }
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
                let reason = self.await_end(worker);
                self.replace(worker, reason.clone());
                (CallError::new(ErrorCode::Crash, reason), is_unsent)
            }
            _ => {
                let message = format!("cannot reach the worker: {cause}");
                (CallError::new(ErrorCode::Overloaded, message), false)
            }
        };
        Err(Lost { error, is_unsent })
    }

    fn await_end(&self, worker: &Worker) -> String {
        let _runtime = self.runtime.enter();
        let mut end = worker.end.clone();
        let ended = tokio::time::timeout(Duration::from_secs(2), end.wait_for(Option::is_some));
        let reason = pollster::block_on(ended).ok().and_then(|end| end.ok()?.clone());
        reason.unwrap_or_else(|| "the worker closed its connection".into())
    }

    fn install(self: &Arc<Self>, worker: impl Into<Arc<Worker>>) {
        let worker = worker.into();
        let (keeper, watched) = (Arc::downgrade(self), Arc::downgrade(&worker));
        let mut end = worker.end.clone();
        let mut state = self.state.lock();
        (state.worker, state.since) = (Ok(worker), Instant::now());
        self.changed.notify_all();
        self.runtime.spawn(async move {
            let reason = end.wait_for(Option::is_some).await.ok()?.clone()?;
            keeper.upgrade()?.replace(&watched.upgrade()?, reason);
            Some(())
        });
    }

    /// Takes `worker` out of service, unless that has been done.
    fn replace(self: &Arc<Self>, worker: &Arc<Worker>, reason: String) {
        let mut state = self.state.lock();
        if state.worker.as_ref().is_ok_and(|current| Arc::ptr_eq(current, worker)) {
            if state.since.elapsed() > STABLE {
                state.delay = Duration::ZERO;
            }
            self.schedule_restart(&mut state, reason);
        }
    }

    fn schedule_restart(self: &Arc<Self>, state: &mut State, reason: String) {
        let delay = state.delay;
        state.delay = (delay * 2).clamp(FIRST_DELAY, LONGEST_DELAY);
        if state.is_wanted {
            self.launch.host.crashed(&reason);
            self.runtime.spawn(restart_after(Arc::downgrade(self), delay));
        }
        state.worker = Err(Outage::new(reason, state.is_wanted.then(|| Instant::now() + delay)));
        self.changed.notify_all();
    }

    fn restart(self: &Arc<Self>) -> Result<(), String> {
        let worker = Arc::new(Worker::spawn(&self.launch, &self.image).map_err(unstarted)?);
        let bounds = self.launch.limits.hook_bounds();
        let mut answer = Vec::new();
        let cause = match self.ask(&worker, &Request::new(Op::INIT, "", b""), bounds, &mut answer) {
            Ok(Status::OK) => {
                self.install(worker);
                return Ok(());
            }
            Ok(_) => String::from_utf8_lossy(&answer).into_owned(),
            Err(lost) => lost.error.to_string(),
        };
        Err(format!("#[init] failed in the new worker: {cause}"))
    }
}

async fn restart_after(keeper: Weak<Keeper>, delay: Duration) {
    tokio::time::sleep(delay).await;
    if let Some(keeper) = keeper.upgrade().filter(|keeper| keeper.state.lock().is_wanted) {
        tokio::task::spawn_blocking(move || {
            if let Err(reason) = keeper.restart() {
                keeper.schedule_restart(&mut keeper.state.lock(), reason);
            }
        });
    }
}

fn unstarted(error: std::io::Error) -> String {
    format!("cannot start a worker: {error}")
}
