//! One loaded version of a plugin, with its commands, limits and counters.
//!
//! `phases` has the types that take it from its `#[init]` to its `#[shutdown]`. It does not know the
//! slot that it serves in, and reaches other plugins only through its `host_calls`.

pub(super) mod checkpoint;
pub(crate) mod description;
pub(super) mod health;
pub(super) mod hooks;
pub(crate) mod host_calls;
pub(crate) mod phases;
pub(super) mod requests;
pub(super) mod saved_state;
mod trial;

use super::call_executor::CallExecutor;
use super::resources::Resources;
use super::results::{Reservation, ResultBytes, ResultLimits, ResultSink};
use super::routes::Routes;
use crate::model::context::{Context, Ticket, Tickets};
use crate::model::contributions;
use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::health::Vitals;
use crate::model::info::Metadata;
use crate::model::limits::Bounds;
use crate::model::run_config::RunConfig;
use crate::model::schedule::Timetable;
use crate::runner::interface::{Instance, Queued};
use crate::telemetry::calls::GenerationRecorder;
use description::Description;
use host_calls::HostCalls;
use replug_sdk::abi::{Op, Request, Status};
use replug_watcher::Snapshot;
use requests::Requests;
use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;
use tokio::sync::{Mutex, Semaphore, oneshot};
use trial::TrialRecord;

/// The bytes that are allocated for an answer beforehand. Most fit.
const SHORT_ANSWER: usize = 256;

pub(crate) struct Generation {
    instance: Box<dyn Instance>,
    description: Description,
    metadata: Metadata,
    routes: Routes,
    timetables: Vec<Timetable>,
    /// What it was built from.
    source: Snapshot,
    /// For calls and events.
    bounds: Bounds,
    max_request_size: usize,
    requests: Requests,
    host: Arc<HostCalls>,
    /// False in-process, where a blocking call has the caller's thread and cannot be given up on.
    can_interrupt: bool,
    /// It has its own, so that calls which hang in one version leave room in the next.
    permits: Arc<Semaphore>,
    results: ResultLimits,
    executor: Arc<CallExecutor>,
    /// Unlike its number, this also tells it from the generations that never serve.
    id: u64,
    /// Held while its `#[health]` runs.
    checking: Arc<Mutex<()>>,
    /// The durable states that have changed since their checkpoints. Held while those are taken.
    unsaved: Arc<Mutex<BTreeSet<String>>>,
    /// While it serves as a canary's candidate.
    trial: parking_lot::Mutex<Option<TrialRecord>>,
    /// Keeps the artifact in the build cache, for the next start of the daemon.
    _cache_lock: Option<Arc<File>>,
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

/// What it is.
impl Generation {
    /// Asks the `instance` what it offers, and checks that. This may block.
    pub(super) fn new(
        instance: Box<dyn Instance>,
        host: Arc<HostCalls>,
        source: Snapshot,
        metadata: Metadata,
        run_config: &RunConfig,
        cache_lock: Option<Arc<File>>,
    ) -> Result<Self, LoadError> {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let environment = &host.resources().environment;
        let limits = &environment.limits;
        let mut description = Description::of(&*instance, run_config.start_bounds(limits))?;
        let commands = Vec::from_iter(
            description
                .commands
                .iter()
                .map(|command| command.name.as_str()),
        );
        contributions::check(
            &metadata.pages,
            &metadata.menus,
            &metadata.shortcuts,
            &commands,
        )?;
        let routes = Routes::new(&description.routes, description.has_router)?;
        let timetables = Timetable::parse_all(&description.schedules)?;
        let handlers = routes
            .names()
            .chain(timetables.iter().map(|timetable| &*timetable.label));
        host.recorder().set_names(
            &host.resources().recorder,
            &commands,
            &Vec::from_iter(handlers),
        );
        host.set_description(&description);
        let max_request_size = run_config
            .max_payload_size
            .unwrap_or(limits.max_payload_size);
        let bounds = Bounds {
            timeout: run_config.call_timeout,
            max_size: ResultLimits::max_size(max_request_size, limits),
        };
        Ok(Self {
            can_interrupt: instance.library().is_none(),
            instance,
            metadata: description.metadata.take().unwrap_or(metadata),
            unsaved: Arc::new(Mutex::new(description.durable.iter().cloned().collect())),
            description,
            routes,
            timetables,
            source,
            bounds,
            max_request_size,
            requests: Requests::new(environment.stopping.clone()),
            permits: Arc::new(Semaphore::new(run_config.max_running_calls(limits))),
            results: ResultLimits::new(bounds, environment.results.clone()),
            host,
            executor: Arc::default(),
            id: IDS.fetch_add(1, Ordering::Relaxed),
            checking: Arc::default(),
            trial: parking_lot::Mutex::default(),
            _cache_lock: cache_lock,
        })
    }

    pub fn instance(&self) -> &dyn Instance {
        &*self.instance
    }

    pub fn description(&self) -> &Description {
        &self.description
    }

    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    pub fn source(&self) -> &Snapshot {
        &self.source
    }

    pub fn requests(&self) -> &Requests {
        &self.requests
    }

    pub(super) fn results(&self) -> &ResultLimits {
        &self.results
    }

    /// Whether an asynchronous call of this command runs as a task. Interceptors are blocking code
    /// around a call, so with any it keeps a thread.
    pub(super) fn runs_as_task(&self, command: &str) -> bool {
        self.description
            .task_commands
            .iter()
            .any(|own| own == command)
            && self.resources().environment.interceptors.is_empty()
    }

    pub fn route_names(&self) -> impl Iterator<Item = &str> {
        self.routes.names()
    }

    pub(super) fn routes(&self) -> &Routes {
        &self.routes
    }

    pub(super) fn timetables(&self) -> &[Timetable] {
        &self.timetables
    }

    #[inline]
    pub(super) fn bounds(&self) -> Bounds {
        self.bounds
    }

    #[inline]
    pub(super) fn can_interrupt(&self) -> bool {
        self.can_interrupt
    }

    pub(super) fn host(&self) -> &HostCalls {
        &self.host
    }

    #[inline]
    pub(super) fn resources(&self) -> &Resources {
        self.host.resources()
    }

    #[inline]
    pub(super) fn recorder(&self) -> &Arc<GenerationRecorder> {
        self.host.recorder()
    }

    pub(super) fn permits(&self) -> &Arc<Semaphore> {
        &self.permits
    }

    pub(super) fn executor(&self) -> &Arc<CallExecutor> {
        &self.executor
    }

    /// Whether this is its name, or a service that it provides.
    pub(super) fn answers_to(&self, name: &str) -> bool {
        *self.resources().name == *name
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
}

/// Its calls.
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
        let ticket = Ticket::new(&**self.host.tickets(), context);
        let request = Request {
            context: ticket.number,
            ..Request::new(op, name, json)
        };
        let mut sink = ResultSink::new(answer, &self.results, context.number());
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
            ticket: Ticket::new(self.host.tickets().clone(), context),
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
        let mut sink = ResultSink::new(&mut answer, &self.results, call.ticket.number);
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
            status => CallError::unless_ok(status, answer),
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
        let message = format!(
            "{} has no command {asked:?}; it has: {known}",
            self.resources().name
        );
        CallError::new(ErrorCode::UnknownCommand, message)
    }
}

/// How it fares.
impl Generation {
    /// Gives it its number, and the checkpoints of its states.
    pub(super) fn begin_serving(&self) {
        let plugin = self.resources();
        self.recorder()
            .number
            .store(plugin.next_generation(), Ordering::Relaxed);
        plugin.set_max_payload_size(self.max_request_size);
        plugin.recorder.add(self.recorder().clone());
        if let Some(checkpoints) = &plugin.checkpoints {
            checkpoints.take_over(&self.description.states, self.id);
        }
    }

    pub fn vitals(&self) -> Vitals {
        let (health, max_hung) = (
            self.host.health(),
            self.resources().environment.limits.max_running_calls,
        );
        let has_passed_check = self.description.has_health && !health.has_failed_check();
        let evidence = |trial: &TrialRecord| trial.evidence(&self.host, has_passed_check);
        Vitals {
            evidence: self.trial.lock().as_ref().map(evidence),
            ..health.vitals(
                self.instance.condition(),
                self.recorder().successes(),
                max_hung,
            )
        }
    }

    pub fn set_on_trial(&self, is_on_trial: bool) {
        *self.trial.lock() = is_on_trial.then(|| TrialRecord::begin(&self.host));
        self.host.health().wake();
    }

    /// Nested calls take no permit, so this is what keeps a plugin that hangs from taking a thread
    /// for each of them.
    pub(super) fn check_abandoned_calls(&self) -> Result<(), CallError> {
        let (name, max) = (
            &self.resources().name,
            self.resources().environment.limits.max_running_calls,
        );
        if self.host.health().abandoned_calls() < max {
            return Ok(());
        }
        let message = format!("{max} calls to {name} have timed out and still run: try later");
        Err(CallError::new(ErrorCode::Overloaded, message))
    }

    /// Has the plugin drop all its tasks, which fail for this reason.
    pub(super) fn cancel_tasks(&self, reason: &str) {
        if let Ok(Some(link)) = self.instance.link() {
            link.channel
                .cancel_all(&CallError::new(ErrorCode::Unavailable, reason));
        }
    }

    /// Counts in-process code as hanging until it has `ended`.
    pub(super) async fn count_as_hung(host: &HostCalls, reason: &str, ended: impl Future) {
        host.health()
            .record_fault(reason, host.recorder().successes());
        host.health().count_hung(1);
        ended.await;
        host.health().count_hung(-1);
    }

    /// Follows a call that `began` then and has lost its caller, until it has `ended`. Nothing else
    /// would notice that in-process code hangs. A worker's hangs are its supervisor's concern.
    pub(super) fn follow_abandoned_call(&self, began: Instant, mut ended: oneshot::Receiver<()>) {
        let (host, timeout, is_in_process) =
            (self.host.clone(), self.bounds.timeout, !self.can_interrupt);
        host.health().count_abandoned(1);
        self.resources().environment.runtime.spawn(async move {
            let overdue = tokio::time::timeout_at((began + timeout).into(), &mut ended);
            if !is_in_process {
                let _ = ended.await;
            } else if overdue.await.is_err() {
                let reason = format!("a call ran for more than {timeout:?}");
                Self::count_as_hung(&host, &reason, ended).await;
            }
            host.health().count_abandoned(-1);
        });
    }
}
