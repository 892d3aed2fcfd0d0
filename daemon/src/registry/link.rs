//! What one generation of a plugin can ask of the daemon.

use super::{Collector, Context, Registry, Service, Slot};
use crate::board::Board;
use crate::runner::Host;
use crate::settings::Setting;
use crate::{CallError, ErrorCode, plugin};
use replug_sdk::abi::{Op, Request, Status};
use std::os::unix::ffi::OsStringExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

pub(crate) struct Link {
    pub slot: Arc<Slot>,
    pub registry: Weak<Registry>,
    pub board: Weak<Board>,
    pub generation: AtomicU64,
    /// The settings that this generation declares.
    pub schema: Vec<Setting>,
}

impl Link {
    fn log(&self, level: &str, message: &str) {
        self.slot.log(level, self.generation.load(Ordering::Relaxed), message);
    }

    fn answer(&self, request: &Request<'_>) -> Result<Vec<u8>, String> {
        let (name, payload) = (String::from_utf8_lossy(request.name.get()), request.payload.get());
        let registry = || self.registry.upgrade().ok_or("replug has stopped");
        let nested = || {
            let most = self.slot.environment.limits.max_call_depth;
            Context::nested(request.context, most)
                .ok_or_else(|| format!("calls are nested more than {most} deep: look for a circle, or raise max-call-depth"))
        };
        let answered = match request.op {
            Op::LOG => {
                self.log(&name, &String::from_utf8_lossy(payload));
                Ok(Vec::new())
            }
            Op::HOST_CALL => {
                let (target, command) = name.split_once('/').unwrap_or((&name, ""));
                return call(&*registry()?, nested()?, target, command, payload)
                    .map_err(|error| format!("{target}.{command}: {error}"));
            }
            Op::PUBLISH => registry()?.publish(&name, payload, None).map(|_| Vec::new()),
            Op::COLLECT => {
                let (registry, collector) =
                    (registry()?, Collector { context: nested()?, plugin: Some(&self.slot.name) });
                let receipts = registry.publish(&name, payload, Some(collector));
                receipts.and_then(|receipts| {
                    plugin::encode(pollster::block_on(registry.collect(receipts)))
                })
            }
            Op::SETTINGS => plugin::encode(self.slot.settings.effective(&self.schema)?),
            Op::DATA_DIR => return self.data_dir(),
            _ => return Err("this replug is too old for that request: upgrade it".into()),
        };
        answered.map_err(|error| error.message)
    }

    fn data_dir(&self) -> Result<Vec<u8>, String> {
        let root = self
            .slot
            .environment
            .data_dir
            .as_ref()
            .ok_or("the host has no data directory: give its builder a data_dir")?;
        let folder = root.join("plugins").join(&*self.slot.name);
        std::fs::create_dir_all(&folder)
            .map_err(|error| format!("cannot create {}: {error}", folder.display()))?;
        Ok(folder.into_os_string().into_vec())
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
    registry.get(target)?.call(context, command, json, &mut answer).map(|()| answer)
}

fn call_service(service: &Service, command: &str, json: &[u8]) -> Result<Vec<u8>, CallError> {
    let arguments = plugin::decode(json)?;
    let result = catch_unwind(AssertUnwindSafe(|| service(command, arguments)));
    let result = result.unwrap_or_else(|_| Err("the host's service panicked".into()));
    plugin::encode(result.map_err(|message| CallError::new(ErrorCode::PluginError, message))?)
}

impl Host for Link {
    fn serve(&self, request: &Request<'_>, answer: &mut Vec<u8>) -> Status {
        let status;
        (status, *answer) = match self.answer(request) {
            Ok(bytes) => (Status::OK, bytes),
            Err(message) => (Status::ERROR, message.into_bytes()),
        };
        status
    }

    fn printed(&self, line: &str) {
        self.log("INFO", line);
    }

    fn crashed(&self, reason: &str) {
        self.slot.stats.crashes.fetch_add(1, Ordering::Relaxed);
        self.log("ERROR", &format!("crashed: {reason}"));
        if let Some(board) = self.board.upgrade() {
            board.crashed(&self.slot.name, reason);
        }
    }
}
