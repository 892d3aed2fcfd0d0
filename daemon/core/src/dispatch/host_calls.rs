//! Answers what one generation of a plugin asks of the daemon: the SDK's `host` module, and its log.

use super::environment::Service;
use super::generation::Generation;
use super::health::HealthRecord;
use super::registry::Registry;
use super::slot::Slot;
use crate::bus::Collector;
use crate::model::context::{Context, Tickets};
use crate::model::error::{CallError, ErrorCode};
use crate::model::json;
use crate::model::request_id::RequestId;
use crate::model::settings::schema::Setting;
use crate::runner::interface::{Host, Loss};
use crate::storage::settings::SettingsError;
use crate::telemetry::calls::GenerationRecorder;
use crate::telemetry::log::LogLevel;
use parking_lot::Mutex;
use replug_sdk::abi::{Op, Request, Status};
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

pub(super) struct HostCalls {
    pub slot: Arc<Slot>,
    pub registry: Weak<Registry>,
    pub recorder: Arc<GenerationRecorder>,
    /// The settings that this generation declares.
    pub schema: Vec<Setting>,
    pub on_crash: CrashListener,
    pub health: HealthRecord,
    /// The names of its durable states, and whether it is exclusive. Both are known once it is loaded.
    pub durable: OnceLock<Vec<String>>,
    pub is_exclusive: OnceLock<bool>,
    pub state: StateOnDemand,
    /// While it starts together with others: those whose hooks are done. Its own hooks call these.
    pub siblings: Mutex<Vec<Arc<Generation>>>,
    pub nested_calls: Mutex<NestedCalls>,
    pub tickets: Arc<Tickets>,
}

/// How a generation that is starting asks for its state.
#[derive(Default)]
pub(super) struct StateOnDemand {
    pub wanted: Notify,
    /// Once the state has been handed over, or never will be.
    pub outcome: watch::Sender<Option<Result<(), String>>>,
}

/// The calls and collects that a generation makes.
#[derive(Default)]
pub(super) struct NestedCalls {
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
        let environment = &self.slot.environment;
        if environment.services.contains_key(service) {
            let declared = environment.service_commands.get(service);
            return Some(declared.cloned().unwrap_or_default());
        }
        let serving = self.registry.upgrade()?.get(service).ok()?.serving().ok()?;
        let commands = serving.description.commands.iter();
        Some(commands.map(|command| command.name.clone()).collect())
    }

    fn lost_process(&self, loss: Loss, reason: &str) {
        self.slot.recorder.crashes.fetch_add(1, Ordering::Relaxed);
        self.recorder.crashes.fetch_add(1, Ordering::Relaxed);
        self.log(LogLevel::Error, None, &format!("crashed: {reason}"));
        (self.on_crash)(reason);
        match loss {
            Loss::Crash => self.health.record_fault(reason, self.recorder.successes()),
            Loss::FailedStart => self.health.changed.notify_one(),
        }
    }

    fn checkpoints(&self) -> io::Result<Vec<(String, File)>> {
        let mut found = Vec::new();
        if let (Some(checkpoints), Some(durable)) = (&self.slot.checkpoints, self.durable.get()) {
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
    fn answer(&self, request: &Request<'_>) -> Result<Vec<u8>, HostError> {
        let (name, payload) = (
            String::from_utf8_lossy(request.name.get()),
            request.payload.get(),
        );
        let registry = || self.registry.upgrade().ok_or(HostError::Stopped);
        let max_depth = self.slot.environment.limits.max_call_depth;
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
                let (registry, context) = (registry()?, nested()?);
                let answer = self.waiting_for_others(context, || {
                    self.call(&registry, context, target, command, payload)
                });
                answer.map_err(|error| HostError::Call {
                    target: target.into(),
                    command: command.into(),
                    error,
                })
            }
            Op::PUBLISH => {
                registry()?.bus.publish(&name, payload)?;
                Ok(Vec::new())
            }
            Op::COLLECT => {
                let (registry, context) = (registry()?, nested()?);
                let collect = async {
                    let collector = Collector {
                        context: registry.wait_for_all(context).await,
                        plugin: Some(&self.slot.name),
                    };
                    registry.bus.collect(&name, payload, collector).await
                };
                let responses = self.waiting_for_others(context, || pollster::block_on(collect))?;
                for response in &responses {
                    self.slot.note_callee(&response.plugin);
                }
                Ok(json::encode(responses)?)
            }
            Op::NEED_STATE => {
                self.state.wanted.notify_one();
                let mut outcome = self.state.outcome.subscribe();
                let _ = pollster::block_on(outcome.wait_for(Option::is_some));
                match outcome.borrow().clone() {
                    Some(Err(reason)) => Err(HostError::NoState(reason)),
                    _ => Ok(Vec::new()),
                }
            }
            Op::SETTINGS => Ok(json::encode(self.slot.settings.effective(&self.schema)?)?),
            Op::DATA_DIR => self.data_dir(),
            _ => Err(HostError::UnknownRequest),
        }
    }

    /// The host's services come first, so that no plugin can pose as one.
    fn call(
        &self,
        registry: &Registry,
        context: Context,
        target: &str,
        command: &str,
        json: &[u8],
    ) -> Result<Vec<u8>, CallError> {
        if let Some(service) = registry.environment.services.get(target) {
            return call_service(service, command, json);
        }
        let mut answer = Vec::new();
        if context.is_starting() {
            let sibling = self
                .siblings
                .lock()
                .iter()
                .find(|sibling| sibling.answers_to(target))
                .cloned();
            if let Some(sibling) = sibling {
                sibling.call(Op::CALL, context, command, json, &mut answer)?;
                return Ok(answer);
            }
        }
        let (slot, context) = pollster::block_on(registry.find(target, context))?;
        self.slot.note_callee(&slot.name);
        slot.call(context, command, json, &mut answer)?;
        Ok(answer)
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
        self.slot.log.write(level, generation, request_id, message);
    }

    fn data_dir(&self) -> Result<Vec<u8>, HostError> {
        let root = self
            .slot
            .environment
            .data_dir
            .as_ref()
            .ok_or(HostError::NoDataDir)?;
        let folder = root.join("plugins").join(&*self.slot.name);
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
