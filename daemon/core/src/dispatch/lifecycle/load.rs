//! Makes a generation of what has been built: a runner loads it, and it is asked what it offers.

use super::built::BuiltPlugin;
use crate::dispatch::generation::host_calls::{CrashListener, HostCalls};
use crate::dispatch::generation::phases::Loaded;
use crate::dispatch::generation::{Generation, hooks};
use crate::dispatch::registry::Registry;
use crate::dispatch::slot::Slot;
use crate::model::error::LoadError;
use crate::model::run_config::RunConfig;
use crate::runner;
use crate::runner::interface::Launch;
use crate::storage::data_dir;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

/// `superseded` is cancelled when the version is no longer wanted.
pub(crate) async fn load(
    slot: &Slot,
    registry: &Arc<Registry>,
    built: BuiltPlugin,
    run_config: RunConfig,
    on_crash: CrashListener,
    superseded: CancellationToken,
) -> Result<Loaded, LoadError> {
    let BuiltPlugin {
        snapshot,
        image,
        metadata,
        cache_lock,
        ..
    } = built;
    let (plugin, environment) = (slot.resources(), &registry.environment);
    let neighbours = Arc::<Registry>::downgrade(registry);
    let host = Arc::new(HostCalls::new(
        plugin.clone(),
        neighbours,
        metadata.settings.clone(),
        on_crash,
    ));
    let launch = Launch {
        name: plugin.name.clone(),
        snapshot: snapshot.clone(),
        image,
        scratch: match &environment.data_dir {
            Some(root) => root.join(data_dir::SCRATCH),
            None => std::env::temp_dir(),
        },
        start_dir: environment.start_dir.clone(),
        host: host.clone(),
        traffic: environment.traffic.clone(),
        limits: environment.limits,
        run_config: run_config.clone(),
        superseded,
    };
    let timeout = run_config.start_bounds(&environment.limits).timeout;
    let load = move || {
        Generation::new(
            runner::load(launch)?,
            host,
            snapshot,
            metadata,
            &run_config,
            cache_lock,
        )
    };
    match tokio::time::timeout(timeout, tokio::task::spawn_blocking(load)).await {
        Ok(Ok(generation)) => generation.map(Loaded::new),
        Ok(Err(panic)) => Err(LoadError::permanent(format!("loading failed: {panic}"))),
        Err(_) => Err(LoadError::transient(hooks::overdue("loading", timeout))),
    }
}
