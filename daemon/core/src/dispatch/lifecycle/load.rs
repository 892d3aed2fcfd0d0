//! Makes a generation of what has been built: a runner loads it, and it is asked what it offers.

use super::hooks;
use super::start::Superseded;
use crate::dispatch::generation::{Description, Generation};
use crate::dispatch::host_calls::{CrashListener, HostCalls};
use crate::dispatch::registry::Registry;
use crate::dispatch::results::Budget;
use crate::dispatch::routes::Routes;
use crate::dispatch::slot::Slot;
use crate::model::contributions;
use crate::model::error::{ErrorCode, LoadError};
use crate::model::info::Metadata;
use crate::model::limits::Bounds;
use crate::model::run_config::RunConfig;
use crate::model::schedule::Timetable;
use crate::runner;
use crate::runner::interface::{Instance, Launch};
use crate::runner::native::image::{self, Image};
use crate::storage::data_dir;
use crate::telemetry::calls::GenerationRecorder;
use memmap2::Mmap;
use replug_compiler::Artifact;
use replug_sdk::abi::{Op, Request};
use replug_watcher::{Kind, Name, Snapshot};
use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use tokio::sync::{Mutex, Semaphore};

/// A version that is ready to be loaded.
#[derive(Clone)]
pub(crate) struct BuiltPlugin {
    pub snapshot: Snapshot,
    /// `None` for an executable. It is not on the heap, as many may be waiting to start.
    pub image: Option<Arc<Image>>,
    pub metadata: Metadata,
    /// How its build differs from cargo's.
    pub notices: Vec<String>,
    /// It is the library that was kept from an earlier run, and not what a build gives now.
    pub is_kept: bool,
    cache_lock: Option<Arc<File>>,
}

impl BuiltPlugin {
    pub fn library(
        name: &Name,
        snapshot: &Snapshot,
        artifact: &mut Artifact,
    ) -> Result<Self, LoadError> {
        // A prebuilt plugin's artifact is its one file, byte for byte.
        let (_, main) = snapshot.main_file();
        main.release_pages();
        let image = match main.sealed() {
            Some(file) => Image::shared(file),
            None => Image::new(name, artifact.bytes()).map_err(image::cannot_copy)?,
        };
        Ok(Self {
            snapshot: snapshot.clone(),
            image: Some(Arc::new(image.needing(artifact.shared.clone()))),
            metadata: Metadata::parse(artifact.metadata())?,
            notices: artifact.notices.clone(),
            is_kept: false,
            cache_lock: artifact.take_cache_lock().map(Arc::new),
        })
    }

    /// What to keep in the data directory. A prebuilt plugin's source is its library already, one that
    /// was kept stays as it is, with its own format, and one that needs another is of no use alone.
    pub fn library_to_keep(&self) -> Option<Mmap> {
        let image = self.image.as_ref()?;
        if self.snapshot.kind() == Kind::Prebuilt || self.is_kept || image.dependencies().is_some()
        {
            return None;
        }
        image.bytes().ok()
    }

    /// An executable runs as it is.
    pub fn executable(snapshot: &Snapshot) -> Self {
        Self {
            snapshot: snapshot.clone(),
            image: None,
            metadata: Metadata::default(),
            notices: Vec::new(),
            is_kept: false,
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
    superseded: Option<Superseded>,
) -> Result<Arc<Generation>, LoadError> {
    let BuiltPlugin {
        snapshot,
        image,
        metadata,
        cache_lock,
        ..
    } = built;
    let (name, limits) = (slot.name.clone(), slot.environment.limits);
    let number = slot.generations.load(Ordering::Relaxed) + 1;
    let recorder = Arc::new(GenerationRecorder::new(&slot.recorder, number));
    let hook_bounds = run_config.start_bounds(&limits);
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
        health: Default::default(),
        durable: Default::default(),
        is_exclusive: Default::default(),
        state: Default::default(),
        siblings: Default::default(),
        nested_calls: Default::default(),
        tickets: Default::default(),
    });
    let scratch = match &slot.environment.data_dir {
        Some(root) => root.join(data_dir::SCRATCH),
        None => std::env::temp_dir(),
    };
    let max_calls = run_config.max_running_calls(&limits);
    let launch = Launch {
        name,
        snapshot,
        image,
        scratch,
        start_dir: slot.environment.start_dir.clone(),
        host: host.clone(),
        limits,
        run_config,
        superseded,
    };
    let load = move || {
        let instance = runner::load(launch)?;
        let mut description = describe(&*instance, hook_bounds)?;
        description.attach_schemas();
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
        recorder.set_names(&host.slot.recorder, &commands, &Vec::from_iter(handlers));
        host.durable.get_or_init(|| description.durable.clone());
        host.is_exclusive.get_or_init(|| description.is_exclusive);
        let unsaved = BTreeSet::from_iter(description.durable.iter().cloned());
        Ok(Arc::new(Generation {
            can_interrupt: instance.library().is_none(),
            instance,
            metadata: description.metadata.take().unwrap_or(metadata),
            description,
            routes,
            timetables,
            bounds,
            host,
            running_calls: Arc::new(Semaphore::new(max_calls)),
            large_results: Budget::for_one_generation(),
            executor: Arc::default(),
            is_initialised: false.into(),
            checking: Arc::default(),
            unsaved: Arc::new(Mutex::new(unsaved)),
            _cache_lock: cache_lock,
        }))
    };
    match tokio::time::timeout(hook_bounds.timeout, tokio::task::spawn_blocking(load)).await {
        Ok(Ok(loaded)) => loaded,
        Ok(Err(panic)) => Err(LoadError::permanent(format!("loading failed: {panic}"))),
        Err(_) => Err(LoadError::transient(hooks::overdue(
            "loading",
            hook_bounds.timeout,
        ))),
    }
}

fn describe(instance: &dyn Instance, bounds: Bounds) -> Result<Description, LoadError> {
    let json = hooks::ask(instance, &Request::new(Op::DESCRIBE, "", b""), bounds);
    let json = json.map_err(|error| match error.code {
        ErrorCode::Overloaded => LoadError::transient(error.message),
        _ => LoadError::permanent(error.message),
    })?;
    serde_json::from_slice(&json)
        .map_err(|error| LoadError::permanent(format!("cannot read what it offers: {error}")))
}
