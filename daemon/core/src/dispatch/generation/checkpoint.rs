//! Writes a generation's durable states to the data directory.

use super::saved_state::{self, shortage};
use super::{Generation, hooks};
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, LoadError};
use replug_sdk::abi::Op;
use replug_watcher::text::one_line;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::OwnedMutexGuard;
use tokio::time::sleep;

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// Saving holds a state's lock, so for a large one the interval is this many times as long as that took.
const CHECKPOINT_SHARE: u32 = 10;

/// Whether it has a durable state that no later version has taken over.
pub(crate) fn is_owner(generation: &Generation) -> bool {
    let Some(checkpoints) = &generation.resources().checkpoints else {
        return false;
    };
    generation
        .description
        .durable
        .iter()
        .any(|name| checkpoints.is_owner(name, generation.id))
}

/// Takes checkpoints for as long as it is their owner.
pub(crate) async fn keep_taking(generation: &Arc<Generation>) {
    while is_owner(generation) {
        let permit = generation.resources().environment.limiter.acquire().await;
        let began = Instant::now();
        let failure = take(generation).await.err();
        drop(permit);
        let took = if failure.is_none() {
            began.elapsed()
        } else {
            Duration::ZERO
        };
        generation
            .host()
            .health()
            .record_checkpoint(failure.map(|error| error.message));
        sleep(CHECKPOINT_INTERVAL.max(took * CHECKPOINT_SHARE)).await;
    }
}

/// Saves those of its durable states that may have changed.
pub(crate) async fn take(generation: &Arc<Generation>) -> Result<(), LoadError> {
    if !is_owner(generation) {
        return Ok(());
    }
    let timeout = hooks::timeout(generation);
    let saved = match suspend(generation).await {
        Some(mut unsaved) => {
            hooks::run(generation, move |generation| {
                save_changed(generation, &mut unsaved)
            })
            .await
        }
        None => Err(CallError::timeout(timeout)),
    };
    match saved {
        // Its worker is down, and the next one starts from the last checkpoint.
        Err(error) if error.code == ErrorCode::Unavailable => Ok(()),
        Err(error) if error.code == ErrorCode::Timeout => Err(LoadError::transient(format!(
            "saving its durable state took longer than {timeout:?}: a call may be holding its lock; if \
             it is just large, raise hook-timeout"
        ))),
        saved => {
            saved.map_err(|error| hooks::explain(generation, "saving its durable state", error))
        }
    }
}

/// For the last chance to save its durable states.
pub(super) async fn take_last(generation: &Arc<Generation>) {
    if let Err(error) = take(generation).await {
        let (name, cause) = (&generation.resources().name, one_line(&error.message));
        tracing::error!("{name} has lost what it wrote since its last checkpoint: {cause}");
    }
}

/// No checkpoint is taken while the result lives. `None` if one hangs, which has that effect too.
pub(super) async fn suspend(generation: &Generation) -> Option<OwnedMutexGuard<BTreeSet<String>>> {
    tokio::time::timeout(
        hooks::timeout(generation),
        generation.unsaved.clone().lock_owned(),
    )
    .await
    .ok()
}

fn save_changed(generation: &Generation, unsaved: &mut BTreeSet<String>) -> Result<(), CallError> {
    let Some(checkpoints) = &generation.resources().checkpoints else {
        return Ok(());
    };
    let mut outcome = Ok(());
    // One that cannot be saved does not keep the others from being.
    for name in &generation.description.durable {
        if hooks::ask(generation, Op::TOUCHED, name, Context::root())? == b"true"
            || !checkpoints.exists(name)
        {
            unsaved.insert(name.clone());
        }
        if !unsaved.contains(name) || !checkpoints.is_owner(name, generation.id) {
            continue;
        }
        let saved = checkpoints.begin().map_err(shortage).and_then(|file| {
            saved_state::write_to(generation, Op::SAVE_ONE, name, file.as_file())?
                .map_err(shortage)?;
            checkpoints
                .commit(name, generation.id, file)
                .map_err(shortage)
        });
        match saved {
            Ok(()) => drop(unsaved.remove(name)),
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}
