//! Looks after a generation while it serves: runs its `#[health]` and its schedules, takes its
//! checkpoints, and tells when its health changes. One that has none of these and is well costs nothing.

use crate::dispatch::generation::Generation;
use crate::model::context::Context;
use crate::model::error::ErrorCode;
use crate::model::health::PluginHealth;
use crate::runner::interface::Condition;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::OwnedMutexGuard;
use tokio::time::{sleep, timeout};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// Saving holds a state's lock, so for a large one the interval is this many times as long as that took.
const CHECKPOINT_SHARE: u32 = 10;
/// How often a generation that is not well is looked at, as its successful calls tell nobody.
const POLL: Duration = Duration::from_millis(50);
/// How long a shutdown waits for a `#[health]` that is running.
const MAX_WAIT_FOR_CHECK: Duration = Duration::from_secs(1);

/// Runs until it is dropped.
pub(crate) async fn monitor(generation: Arc<Generation>, on_change: impl Fn()) {
    tokio::join!(
        report_changes(&generation, on_change),
        check_health(&generation),
        take_checkpoints(&generation),
        generation.keep_time()
    );
}

async fn report_changes(generation: &Generation, on_change: impl Fn()) {
    let mut reported = None;
    loop {
        let is_up = matches!(generation.instance.condition(), Condition::Up);
        let health = generation.health();
        let is_well = is_up && health.0 == PluginHealth::Ok;
        let now = (health, generation.checkpoint_failure());
        if reported.as_ref() != Some(&now) {
            on_change();
            reported = Some(now);
        }
        let changed = generation.host.health.changed.notified();
        if is_well {
            changed.await;
        } else {
            let _ = timeout(POLL, changed).await;
        }
    }
}

async fn check_health(generation: &Arc<Generation>) {
    if !generation.description.has_health {
        return;
    }
    let environment = &generation.slot().environment;
    loop {
        sleep(environment.limits.health_interval).await;
        let _permit = environment.limiter.acquire().await;
        // While one check hangs, its failure stands and no other is begun.
        let Ok(checking) = generation.checking.clone().try_lock_owned() else {
            continue;
        };
        let check = move |this: &Generation| {
            let _checking = checking;
            this.check_health(Context::root())
        };
        let failure = match generation.run(check).await {
            Ok(()) => None,
            // Its worker is down, which is reported as such.
            Err(error) if error.code == ErrorCode::Unavailable => continue,
            Err(error) => Some(generation.explain("#[health]", error).message),
        };
        generation.host.health.record_check(failure);
    }
}

async fn take_checkpoints(generation: &Arc<Generation>) {
    while generation.owns_checkpoints() {
        let permit = generation.slot().environment.limiter.acquire().await;
        let began = Instant::now();
        let failure = generation.checkpoint().await.err();
        drop(permit);
        let took = if failure.is_none() {
            began.elapsed()
        } else {
            Duration::ZERO
        };
        generation
            .host
            .health
            .record_checkpoint(failure.map(|error| error.message));
        sleep(CHECKPOINT_INTERVAL.max(took * CHECKPOINT_SHARE)).await;
    }
}

impl Generation {
    /// No `#[health]` begins while the result lives. `None` if one hangs, which has that effect too.
    pub(super) async fn suspend_health_checks(&self) -> Option<OwnedMutexGuard<()>> {
        timeout(MAX_WAIT_FOR_CHECK, self.checking.clone().lock_owned())
            .await
            .ok()
    }
}
