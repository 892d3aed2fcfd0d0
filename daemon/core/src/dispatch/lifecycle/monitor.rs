//! Looks after a generation while it serves: runs its `#[health]` and its schedules, takes its
//! checkpoints, and tells when its vitals change. One that has none of these and is well costs nothing.

use crate::dispatch::generation::{Generation, checkpoint, hooks};
use crate::dispatch::schedules;
use crate::dispatch::slot::Slot;
use crate::model::health::Vitals;
use crate::model::time::FOREVER;
use crate::runner::interface::Condition;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// Calls tell nobody how they went, so a generation is looked at this often while it is not well,
const POLL_WHILE_ILL: Duration = Duration::from_millis(50);
/// and this often while it is on trial.
const POLL_ON_TRIAL: Duration = Duration::from_millis(250);

/// Runs until it is dropped.
pub(crate) async fn monitor(slot: Arc<Slot>, generation: Arc<Generation>, on_change: impl Fn()) {
    tokio::join!(
        report_changes(&generation, on_change),
        check_health(&generation),
        checkpoint::keep_taking(&generation),
        schedules::keep_time(&slot, &generation)
    );
}

async fn report_changes(generation: &Generation, on_change: impl Fn()) {
    let mut reported = Vitals::default();
    loop {
        let is_up = matches!(generation.instance().condition(), Condition::Up);
        let vitals = generation.vitals();
        if vitals != reported {
            on_change();
            reported = vitals;
        }
        let wait = match &reported {
            vitals if !is_up || vitals.trouble.is_some() => POLL_WHILE_ILL,
            vitals if vitals.evidence.is_some() => POLL_ON_TRIAL,
            _ => FOREVER,
        };
        let _ = timeout(wait, generation.host().health().changed()).await;
    }
}

async fn check_health(generation: &Arc<Generation>) {
    if !generation.description().has_health {
        return;
    }
    let environment = &generation.resources().environment;
    loop {
        sleep(environment.limits.health_interval).await;
        let _permit = environment.limiter.acquire().await;
        hooks::check_while_serving(generation).await;
    }
}
