//! Answers what one generation of a plugin asks of the daemon: the SDK's `host` module, and its log.

use super::environment::Service;
use super::registry::Registry;
use super::slot::Slot;
use crate::bus::Collector;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use crate::model::json;
use crate::model::settings::schema::Setting;
use crate::runner::interface::Host;
use crate::storage::settings::SettingsError;
use crate::telemetry::calls::GenerationRecorder;
use crate::telemetry::log::LogLevel;
use replug_sdk::abi::{Op, Request, Status};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

/// Is told the reason when a worker dies or hangs.
pub(crate) type CrashListener = Box<dyn Fn(&str) + Send + Sync>;

pub(super) struct HostCalls {
    pub slot: Arc<Slot>,
    pub registry: Weak<Registry>,
    pub recorder: Arc<GenerationRecorder>,
    /// The settings that this generation declares.
    pub schema: Vec<Setting>,
    pub on_crash: CrashListener,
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
        self.log(LogLevel::Info, line);
    }

    fn crashed(&self, reason: &str) {
        self.slot.recorder.crashes.fetch_add(1, Ordering::Relaxed);
        self.recorder.crashes.fetch_add(1, Ordering::Relaxed);
        self.log(LogLevel::Error, &format!("crashed: {reason}"));
        (self.on_crash)(reason);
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
        let nested =
            || Context::nested(request.context, max_depth).ok_or(HostError::TooDeep(max_depth));
        match request.op {
            Op::LOG => {
                self.log(LogLevel::from_abi(&name), &String::from_utf8_lossy(payload));
                Ok(Vec::new())
            }
            Op::HOST_CALL => {
                let (target, command) = name.split_once('/').unwrap_or((&name, ""));
                call(&*registry()?, nested()?, target, command, payload).map_err(|error| {
                    HostError::Call {
                        target: target.into(),
                        command: command.into(),
                        error,
                    }
                })
            }
            Op::PUBLISH => {
                registry()?.bus.publish(&name, payload)?;
                Ok(Vec::new())
            }
            Op::COLLECT => {
                let registry = registry()?;
                let collector = Collector {
                    context: nested()?,
                    plugin: Some(&self.slot.name),
                };
                let responses =
                    pollster::block_on(registry.bus.collect(&name, payload, collector))?;
                Ok(json::encode(responses)?)
            }
            Op::SETTINGS => Ok(json::encode(self.slot.settings.effective(&self.schema)?)?),
            Op::DATA_DIR => self.data_dir(),
            _ => Err(HostError::UnknownRequest),
        }
    }

    fn log(&self, level: LogLevel, message: &str) {
        self.slot
            .log
            .write(level, self.recorder.number.load(Ordering::Relaxed), message);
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

/// The host's services come first, so that no plugin can pose as one.
fn call(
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
    registry
        .get(target)?
        .call(context, command, json, &mut answer)?;
    Ok(answer)
}

fn call_service(service: &Service, command: &str, json: &[u8]) -> Result<Vec<u8>, CallError> {
    let arguments = json::decode(json)?;
    let result = catch_unwind(AssertUnwindSafe(|| service(command, arguments)));
    let result = result.unwrap_or_else(|_| Err("the host's service panicked".into()));
    json::encode(result.map_err(|message| CallError::new(ErrorCode::PluginError, message))?)
}
