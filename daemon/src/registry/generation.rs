//! One loaded version of a plugin, from its start to its shutdown.

use super::lane::Lane;
use super::link::Link;
use super::{Context, Pattern, Registry, Slot};
use crate::board::Board;
use crate::policy::Placement;
use crate::reconciler::Failure;
use crate::runner::{Bounds, Instance, Launch};
use crate::{CallError, Command, ErrorCode, Metadata, Snapshot};
use replug_compiler::Artifact;
use replug_sdk::abi::{Op, Request, Status};
use serde::Deserialize;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use tokio::sync::Semaphore;

/// Code that is ready to start.
pub(crate) struct Program {
    snapshot: Snapshot,
    library: Vec<u8>,
    pub metadata: Metadata,
    /// How its build differs from cargo's.
    pub notices: Vec<String>,
    /// Keeps the artifact in the cache, for the next start of the daemon.
    pin: Option<File>,
}

impl Program {
    /// Without an artifact, the snapshot runs as it is.
    pub fn new(snapshot: &Snapshot, artifact: Option<&mut Artifact>) -> Result<Self, Failure> {
        let mut program = Self {
            snapshot: snapshot.clone(),
            library: Vec::new(),
            metadata: Metadata::default(),
            notices: Vec::new(),
            pin: None,
        };
        if let Some(artifact) = artifact {
            program.metadata = Metadata::parse(artifact.metadata())?;
            program.notices = artifact.notices.clone();
            (program.library, program.pin) = (artifact.bytes().to_vec(), artifact.take_pin());
        }
        Ok(program)
    }
}

pub(crate) struct Generation {
    pub instance: Box<dyn Instance>,
    pub description: Description,
    pub metadata: Metadata,
    pub bounds: Bounds,
    /// Its own, so that calls which hang in one version leave room in the next.
    pub(super) places: Arc<Semaphore>,
    pub(super) lane: Arc<Lane>,
    link: Arc<Link>,
    _pin: Option<File>,
}

/// What the code says that it offers.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Description {
    pub commands: Vec<Command>,
    /// From code that has no manifest to declare it in.
    metadata: Option<Metadata>,
    pub states: Vec<String>,
    /// The topics of each of its handlers.
    pub subscriptions: Vec<Vec<Pattern>>,
}

impl Generation {
    /// Loads a program and asks what it offers. It has not run `#[init]` yet.
    pub async fn load(
        slot: &Arc<Slot>,
        registry: &Arc<Registry>,
        board: &Arc<Board>,
        program: Program,
        placement: Placement,
    ) -> Result<Arc<Self>, Failure> {
        let Program { snapshot, library, metadata, pin, .. } = program;
        let limits = slot.environment.limits;
        let link = Arc::new(Link {
            slot: slot.clone(),
            registry: Arc::downgrade(registry),
            schema: metadata.settings.clone(),
            board: Arc::downgrade(board),
            generation: AtomicU64::new(slot.generations.load(Ordering::Relaxed) + 1),
        });
        let bounds = Bounds { time: placement.call_timeout, size: limits.max_payload_size };
        let scratch = slot
            .environment
            .data_dir
            .as_ref()
            .map_or_else(std::env::temp_dir, |root| root.join(crate::store::SCRATCH));
        let launch = Launch {
            placement,
            name: slot.name.clone(),
            snapshot,
            library,
            scratch,
            host: link.clone(),
            limits,
        };
        let load = move || {
            let instance = launch.runner().load(launch)?;
            let json = ask(&*instance, &Request::new(Op::DESCRIBE, "", b""), limits.hook_bounds());
            let description = serde_json::from_slice(&json.map_err(|error| error.message)?);
            let mut description: Description =
                description.map_err(|error| format!("cannot read what it offers: {error}"))?;
            crate::contributions::check(&metadata, &description.commands)?;
            Ok(Arc::new(Self {
                instance,
                metadata: description.metadata.take().unwrap_or(metadata),
                description,
                bounds,
                places: Arc::new(Semaphore::new(limits.max_running_calls)),
                lane: Arc::default(),
                link,
                _pin: pin,
            }))
        };
        match tokio::time::timeout(limits.hook_timeout, tokio::task::spawn_blocking(load)).await {
            Ok(loaded) => loaded.map_err(|error| format!("loading failed: {error}"))?,
            Err(_) => Err(Failure::passing(overdue("loading", limits.hook_bounds()))),
        }
    }

    pub async fn init(self: &Arc<Self>, context: Context) -> Result<(), String> {
        self.hook(Op::INIT, context, Vec::new())
            .await
            .map(drop)
            .map_err(|error| self.explain("#[init]", error))
    }

    pub async fn shut_down(self: Arc<Self>) {
        if let Err(error) = self.hook(Op::SHUTDOWN, Context::root(), Vec::new()).await {
            tracing::warn!(
                "{}: {}",
                self.link.slot.name,
                crate::text::one_line(&self.explain("#[shutdown]", error))
            );
        }
    }

    pub(super) async fn save_state(self: &Arc<Self>) -> Result<Vec<u8>, String> {
        match self.hook(Op::SAVE, Context::root(), Vec::new()).await {
            // The crash that it has not recovered from took its state.
            Err(error) if error.code == ErrorCode::Unavailable => Ok(Vec::new()),
            saved => saved.map_err(|error| self.explain("saving the old version's state", error)),
        }
    }

    pub(super) async fn restore_state(self: &Arc<Self>, state: Vec<u8>) -> Result<(), String> {
        let restored = self.hook(Op::RESTORE, Context::root(), state).await;
        restored.map(drop).map_err(|error| self.explain("taking over the state", error))
    }

    pub fn set_number(&self, number: u64) {
        self.link.generation.store(number, Ordering::Relaxed);
    }

    /// The numbers of its handlers that subscribe to `topic`.
    pub(super) fn handlers(&self, topic: &str) -> impl Iterator<Item = usize> {
        let all = self.description.subscriptions.iter().enumerate();
        all.filter(|(_, patterns)| patterns.iter().any(|pattern| pattern.matches(topic)))
            .map(|(number, _)| number)
    }

    /// Makes a request that is no call. In-process code that overruns is left to run.
    async fn hook(
        self: &Arc<Self>,
        op: Op,
        context: Context,
        payload: Vec<u8>,
    ) -> Result<Vec<u8>, CallError> {
        let (this, bounds) = (self.clone(), self.link.slot.environment.limits.hook_bounds());
        let asked = tokio::task::spawn_blocking(move || {
            ask(
                &*this.instance,
                &Request { context: context.0, ..Request::new(op, "", &payload) },
                bounds,
            )
        });
        let answered = tokio::time::timeout(bounds.time, asked)
            .await
            .map_err(|_| CallError::timeout(bounds.time))?;
        answered.map_err(|error| CallError::new(ErrorCode::Panic, error.to_string()))?
    }

    fn explain(&self, what: &str, error: CallError) -> String {
        match error.code {
            ErrorCode::Timeout => overdue(what, self.link.slot.environment.limits.hook_bounds()),
            _ => format!("{what} failed: {error}"),
        }
    }

    /// Serves a call on this thread.
    #[inline]
    pub fn call(&self, request: &Request<'_>, answer: &mut Vec<u8>) -> Result<(), CallError> {
        match self.instance.request(request, self.bounds, answer)? {
            _ if answer.len() > self.bounds.size => {
                Err(CallError::too_large("result", self.bounds.size))
            }
            Status::OK => Ok(()),
            Status::UNKNOWN => Err(self.unknown_command(request)),
            status => Err(failure(status, answer)),
        }
    }

    #[cold]
    fn unknown_command(&self, request: &Request<'_>) -> CallError {
        let (plugin, asked) = (&self.link.slot.name, String::from_utf8_lossy(request.name.get()));
        let known = Vec::from_iter(self.description.commands.iter().map(|c| c.name.as_str()));
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        let message = format!("{plugin} has no command {asked:?}; it has: {known}");
        CallError::new(ErrorCode::UnknownCommand, message)
    }
}

fn ask(
    instance: &dyn Instance,
    request: &Request<'_>,
    bounds: Bounds,
) -> Result<Vec<u8>, CallError> {
    let mut answer = Vec::new();
    match instance.request(request, bounds, &mut answer)? {
        Status::OK => Ok(answer),
        status => Err(failure(status, &answer)),
    }
}

#[cold]
fn failure(status: Status, message: &[u8]) -> CallError {
    let code = match status {
        Status::BAD_ARGUMENTS => ErrorCode::BadArguments,
        Status::PANIC => ErrorCode::Panic,
        _ => ErrorCode::PluginError,
    };
    CallError::new(code, String::from_utf8_lossy(message))
}

fn overdue(what: &str, bounds: Bounds) -> String {
    format!(
        "{what} took longer than {:?}: make it return sooner, or raise hook-timeout",
        bounds.time
    )
}
