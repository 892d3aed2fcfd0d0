//! Makes a generation of what has been built: a runner loads it, and it is asked what it offers.

use super::generation::{self, Description, Generation};
use super::host_calls::{CrashListener, HostCalls};
use super::registry::Registry;
use super::slot::Slot;
use crate::model::contributions;
use crate::model::error::LoadError;
use crate::model::info::Metadata;
use crate::model::limits::Bounds;
use crate::model::run_config::RunConfig;
use crate::runner;
use crate::runner::interface::{Instance, Launch};
use crate::storage::data_dir;
use crate::telemetry::calls::GenerationRecorder;
use replug_compiler::Artifact;
use replug_sdk::abi::{Op, Request};
use replug_watcher::Snapshot;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use tokio::sync::Semaphore;

/// A version that is ready to be loaded.
pub(crate) struct BuiltPlugin {
    snapshot: Snapshot,
    /// Empty for an executable.
    library: Vec<u8>,
    pub metadata: Metadata,
    /// How its build differs from cargo's.
    pub notices: Vec<String>,
    cache_lock: Option<File>,
}

impl BuiltPlugin {
    pub fn library(snapshot: &Snapshot, artifact: &mut Artifact) -> Result<Self, LoadError> {
        Ok(Self {
            snapshot: snapshot.clone(),
            library: artifact.bytes().to_vec(),
            metadata: Metadata::parse(artifact.metadata())?,
            notices: artifact.notices.clone(),
            cache_lock: artifact.take_cache_lock(),
        })
    }

    /// An executable runs as it is.
    pub fn executable(snapshot: &Snapshot) -> Self {
        Self {
            snapshot: snapshot.clone(),
            library: Vec::new(),
            metadata: Metadata::default(),
            notices: Vec::new(),
            cache_lock: None,
        }
    }
}

/// The result has not run its `#[init]` yet.
pub(crate) async fn load(
    slot: &Arc<Slot>,
    registry: &Arc<Registry>,
    built: BuiltPlugin,
    run_config: RunConfig,
    on_crash: CrashListener,
) -> Result<Arc<Generation>, LoadError> {
    let BuiltPlugin {
        snapshot,
        library,
        metadata,
        cache_lock,
        ..
    } = built;
    let (name, limits) = (slot.name.clone(), slot.environment.limits);
    let (hook_bounds, recorder) = (limits.hook_bounds(), Arc::<GenerationRecorder>::default());
    recorder.number.store(
        slot.generations.load(Ordering::Relaxed) + 1,
        Ordering::Relaxed,
    );
    let bounds = Bounds {
        timeout: run_config.call_timeout,
        max_size: limits.max_payload_size,
    };
    let host = Arc::new(HostCalls {
        slot: slot.clone(),
        registry: Arc::downgrade(registry),
        recorder: recorder.clone(),
        schema: metadata.settings.clone(),
        on_crash,
    });
    let scratch = match &slot.environment.data_dir {
        Some(root) => root.join(data_dir::SCRATCH),
        None => std::env::temp_dir(),
    };
    let launch = Launch {
        name: name.clone(),
        snapshot,
        library,
        scratch,
        host,
        limits,
        run_config,
    };
    let load = move || {
        let instance = runner::load(launch)?;
        let mut description = describe(&*instance, hook_bounds)?;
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
        recorder.set_commands(&commands);
        Ok(Arc::new(Generation {
            can_interrupt: instance.library().is_none(),
            instance,
            metadata: description.metadata.take().unwrap_or(metadata),
            description,
            bounds,
            name,
            hook_bounds,
            running_calls: Arc::new(Semaphore::new(limits.max_running_calls)),
            executor: Arc::default(),
            recorder,
            _cache_lock: cache_lock,
        }))
    };
    match tokio::time::timeout(hook_bounds.timeout, tokio::task::spawn_blocking(load)).await {
        Ok(Ok(loaded)) => loaded,
        Ok(Err(panic)) => Err(LoadError::permanent(format!("loading failed: {panic}"))),
        Err(_) => Err(LoadError::transient(generation::overdue(
            "loading",
            hook_bounds,
        ))),
    }
}

fn describe(instance: &dyn Instance, bounds: Bounds) -> Result<Description, LoadError> {
    let json = generation::ask(instance, &Request::new(Op::DESCRIBE, "", b""), bounds);
    let json = json.map_err(|error| LoadError::permanent(error.message))?;
    serde_json::from_slice(&json)
        .map_err(|error| LoadError::permanent(format!("cannot read what it offers: {error}")))
}
