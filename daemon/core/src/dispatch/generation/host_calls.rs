//! Answers what one generation of a plugin asks of the daemon: the SDK's `host` module, and its log.

use super::description::Description;
use super::health::HealthRecord;
use crate::dispatch::environment::Service;
use crate::dispatch::resources::Resources;
use crate::model::context::{Context, Tickets};
use crate::model::error::{CallError, ErrorCode};
use crate::model::json;
use crate::model::request_id::RequestId;
use crate::model::response::RawResponse;
use crate::model::settings::schema::Setting;
use crate::runner::interface::{Host, Loss};
use crate::storage::settings::SettingsError;
use crate::telemetry::calls::GenerationRecorder;
use crate::telemetry::log::LogLevel;
use parking_lot::Mutex;
use replug_sdk::abi::{Op, Request, Status};
use replug_watcher::Name;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;
use tokio::sync::{Notify, watch};

/// Is told the reason when a worker dies or hangs.
pub(crate) type CrashListener = Box<dyn Fn(&str) + Send + Sync>;

/// Answers a call from a context to a target's command, or with `None`, is not that target.
pub(crate) type Sibling =
    Arc<dyn Fn(Context, &str, &str, &[u8]) -> Option<Result<Vec<u8>, CallError>> + Send + Sync>;

/// The other plugins, as one of them sees them. Calls and collects block.
pub(crate) trait Neighbours: Send + Sync {
    /// `found` is told which plugin answers for `target`.
    fn call(
        &self,
        context: Context,
        target: &str,
        command: &str,
        json: &[u8],
        found: &dyn Fn(&Name),
    ) -> Result<Vec<u8>, CallError>;
    fn publish(&self, topic: &str, json: &[u8]) -> Result<(), CallError>;
    fn collect(
        &self,
        context: Context,
        plugin: &Name,
        topic: &str,
        json: &[u8],
    ) -> Result<Vec<RawResponse>, CallError>;
    fn commands_of(&self, service: &str) -> Option<Vec<String>>;
    fn all(&self) -> Vec<Arc<Resources>>;
}

pub(crate) struct HostCalls {
    plugin: Arc<Resources>,
    neighbours: Weak<dyn Neighbours>,
    recorder: Arc<GenerationRecorder>,
    /// The settings that this generation declares.
    schema: Vec<Setting>,
    on_crash: CrashListener,
    health: HealthRecord,
    /// The names of its durable states, and whether it is exclusive. Both are known once it is loaded.
    durable: OnceLock<Vec<String>>,
    is_exclusive: OnceLock<bool>,
    /// How a generation that is starting asks for its state.
    state_wanted: Notify,
    /// Once the state has been handed over, or never will be.
    state_outcome: watch::Sender<Option<Result<(), String>>>,
    /// While it starts together with others: those whose hooks are done. Its own hooks call these.
    siblings: Mutex<Vec<Sibling>>,
    nested_calls: Mutex<NestedCalls>,
    tickets: Arc<Tickets>,
}

/// The calls and collects that a generation makes.
#[derive(Default)]
struct NestedCalls {
    running: usize,
    last_ended: Option<Instant>,
}

/// The plugin gets its text.
#[derive(Debug, thiserror::Error)]
enum HostError {
    #[error("replug has stopped")]
    Stopped,
    #[error("calls are nested more than {0} deep: look for a circle, or raise max-call-depth")]
    TooDeep(usize),
    #[error("{target}.{command}: {error}")]
    Call {
        target: String,
        command: String,
        error: CallError,
    },
    #[error(transparent)]
    Bus(#[from] CallError),
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error("the host has no data directory: give its builder a data_dir")]
    NoDataDir,
    #[error("cannot create {}: {error}", folder.display())]
    DataDir { folder: PathBuf, error: io::Error },
    #[error("{0}")]
    NoState(String),
    #[error("this replug is too old for that request: upgrade it")]
    UnknownRequest,
}

impl Host for HostCalls {
    fn serve(&self, request: &Request<'_>, answer: &mut Vec<u8>) -> Status {
        match self.answer(request) {
            Ok(bytes) => {
                *answer = bytes;
                Status::OK
            }
            Err(error) => {
                *answer = error.to_string().into_bytes();
                Status::ERROR
            }
        }
    }

    fn printed(&self, line: &str) {
        // Loggers such as tracing's colour their lines even for a pipe.
        self.log(
            LogLevel::Info,
            None,
            &replug_watcher::text::without_colours(line),
        );
    }

    fn commands_of(&self, service: &str) -> Option<Vec<String>> {
        let environment = &self.plugin.environment;
        if environment.services.contains_key(service) {
            let declared = environment.service_commands.get(service);
            return Some(declared.cloned().unwrap_or_default());
        }
        self.neighbours.upgrade()?.commands_of(service)
    }

    fn lost_process(&self, loss: Loss, reason: &str) {
        self.plugin.recorder.crashes.fetch_add(1, Ordering::Relaxed);
        self.recorder.crashes.fetch_add(1, Ordering::Relaxed);
        self.log(LogLevel::Error, None, &format!("crashed: {reason}"));
        (self.on_crash)(reason);
        match loss {
            Loss::Crash => self.health.record_fault(reason, self.recorder.successes()),
            Loss::FailedStart => self.health.record_failed_restart(),
        }
    }

    fn checkpoints(&self) -> io::Result<Vec<(String, File)>> {
        let mut found = Vec::new();
        if let (Some(checkpoints), Some(durable)) = (&self.plugin.checkpoints, self.durable.get()) {
            for name in durable {
                found.extend(checkpoints.open(name)?.map(|file| (name.clone(), file)));
            }
        }
        Ok(found)
    }

    fn is_exclusive(&self) -> bool {
        self.is_exclusive.get() == Some(&true)
    }

    fn has_waited_for_others(&self, since: Instant) -> bool {
        let nested = self.nested_calls.lock();
        nested.running > 0 || nested.last_ended.is_some_and(|ended| ended > since)
    }
}

impl HostCalls {
    pub fn new(
        plugin: Arc<Resources>,
        neighbours: Weak<dyn Neighbours>,
        schema: Vec<Setting>,
        on_crash: CrashListener,
    ) -> Self {
        Self {
            recorder: Arc::new(GenerationRecorder::new(
                &plugin.recorder,
                plugin.generations() + 1,
            )),
            plugin,
            neighbours,
            schema,
            on_crash,
            health: HealthRecord::default(),
            durable: OnceLock::new(),
            is_exclusive: OnceLock::new(),
            state_wanted: Notify::new(),
            state_outcome: watch::Sender::default(),
            siblings: Mutex::default(),
            nested_calls: Mutex::default(),
            tickets: Arc::default(),
        }
    }

    pub(super) fn set_description(&self, description: &Description) {
        self.durable.get_or_init(|| description.durable.clone());
        self.is_exclusive.get_or_init(|| description.is_exclusive);
    }

    #[inline]
    pub(super) fn resources(&self) -> &Resources {
        &self.plugin
    }

    #[inline]
    pub(super) fn recorder(&self) -> &Arc<GenerationRecorder> {
        &self.recorder
    }

    #[inline]
    pub fn tickets(&self) -> &Arc<Tickets> {
        &self.tickets
    }

    pub(super) fn other_plugins(&self) -> Vec<Arc<Resources>> {
        let mut all = self
            .neighbours
            .upgrade()
            .map_or(Vec::new(), |neighbours| neighbours.all());
        all.retain(|other| other.name != self.plugin.name);
        all
    }

    pub fn health(&self) -> &HealthRecord {
        &self.health
    }

    /// Returns when the plugin's code asks for its state.
    pub async fn state_wanted(&self) {
        self.state_wanted.notified().await;
    }

    /// Answers that, now and whenever it asks again.
    pub fn set_state_outcome(&self, outcome: Result<(), String>) {
        self.state_outcome.send_replace(Some(outcome));
    }

    pub fn add_sibling(&self, sibling: Sibling) {
        self.siblings.lock().push(sibling);
    }

    pub fn clear_siblings(&self) {
        self.siblings.lock().clear();
    }

    fn answer(&self, request: &Request<'_>) -> Result<Vec<u8>, HostError> {
        let (name, payload) = (
            String::from_utf8_lossy(request.name.get()),
            request.payload.get(),
        );
        let neighbours = || self.neighbours.upgrade().ok_or(HostError::Stopped);
        let max_depth = self.plugin.environment.limits.max_call_depth;
        let outer = self.tickets.redeem(request.context);
        let nested = || outer.nested(max_depth).ok_or(HostError::TooDeep(max_depth));
        match request.op {
            Op::LOG => {
                self.log(
                    LogLevel::from_abi(&name),
                    outer.request_id,
                    &String::from_utf8_lossy(payload),
                );
                Ok(Vec::new())
            }
            Op::HOST_CALL => {
                let (target, command) = name.split_once('/').unwrap_or((&name, ""));
                let (neighbours, context) = (neighbours()?, nested()?);
                let answer = self.waiting_for_others(context, || {
                    self.call(&*neighbours, context, target, command, payload)
                });
                answer.map_err(|error| HostError::Call {
                    target: target.into(),
                    command: command.into(),
                    error,
                })
            }
            Op::PUBLISH => {
                neighbours()?.publish(&name, payload)?;
                Ok(Vec::new())
            }
            Op::COLLECT => {
                let (neighbours, context) = (neighbours()?, nested()?);
                let collect = || neighbours.collect(context, &self.plugin.name, &name, payload);
                let responses = self.waiting_for_others(context, collect)?;
                for response in &responses {
                    self.note_callee(&response.plugin);
                }
                Ok(json::encode(responses)?)
            }
            Op::NEED_STATE => {
                self.state_wanted.notify_one();
                let mut outcome = self.state_outcome.subscribe();
                let _ = pollster::block_on(outcome.wait_for(Option::is_some));
                match outcome.borrow().clone() {
                    Some(Err(reason)) => Err(HostError::NoState(reason)),
                    _ => Ok(Vec::new()),
                }
            }
            Op::SETTINGS => Ok(json::encode(self.plugin.settings.effective(&self.schema)?)?),
            Op::DATA_DIR => self.data_dir(),
            _ => Err(HostError::UnknownRequest),
        }
    }

    /// The host's services come first, so that no plugin can pose as one.
    fn call(
        &self,
        neighbours: &dyn Neighbours,
        context: Context,
        target: &str,
        command: &str,
        json: &[u8],
    ) -> Result<Vec<u8>, CallError> {
        if let Some(service) = self.plugin.environment.services.get(target) {
            return call_service(service, command, json);
        }
        if context.is_starting() {
            let siblings = self.siblings.lock().clone();
            if let Some(answer) = siblings
                .iter()
                .find_map(|sibling| sibling(context, target, command, json))
            {
                return answer;
            }
        }
        neighbours.call(context, target, command, json, &|name| {
            self.note_callee(name)
        })
    }

    fn note_callee(&self, name: &Name) {
        self.plugin
            .note_callee(name, self.recorder.number.load(Ordering::Relaxed));
    }

    fn waiting_for_others<T>(&self, context: Context, wait: impl FnOnce() -> T) -> T {
        // Without a deadline this is part of no call that could be taken for hung. After the deadline
        // it fails at once, and a plugin that keeps trying really does hang.
        if context.time_left().is_none_or(|left| left.is_zero()) {
            return wait();
        }
        self.nested_calls.lock().running += 1;
        let outcome = wait();
        let mut nested = self.nested_calls.lock();
        (nested.running, nested.last_ended) = (nested.running - 1, Some(Instant::now()));
        outcome
    }

    pub fn log(&self, level: LogLevel, request_id: Option<RequestId>, message: &str) {
        let generation = self.recorder.number.load(Ordering::Relaxed);
        self.plugin
            .log
            .write(level, generation, request_id, message);
    }

    fn data_dir(&self) -> Result<Vec<u8>, HostError> {
        let root = self
            .plugin
            .environment
            .data_dir
            .as_ref()
            .ok_or(HostError::NoDataDir)?;
        let folder = root.join("plugins").join(&*self.plugin.name);
        match std::fs::create_dir_all(&folder) {
            Ok(()) => Ok(folder.into_os_string().into_vec()),
            Err(error) => Err(HostError::DataDir { folder, error }),
        }
    }
}

fn call_service(service: &Service, command: &str, json: &[u8]) -> Result<Vec<u8>, CallError> {
    let arguments = json::decode(json)?;
    let result = catch_unwind(AssertUnwindSafe(|| service(command, arguments)));
    let result = result.unwrap_or_else(|_| Err("the host's service panicked".into()));
    json::encode(result.map_err(|message| CallError::new(ErrorCode::PluginError, message))?)
}
