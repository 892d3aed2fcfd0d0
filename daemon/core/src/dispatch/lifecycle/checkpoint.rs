//! Writes a generation's durable states to the data directory.

use super::saved_state::{self, shortage};
use super::start::Start;
use crate::dispatch::generation::Generation;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, LoadError};
use replug_sdk::abi::Op;
use replug_watcher::text::one_line;
use std::collections::BTreeSet;
use std::sync::Arc;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;

impl Generation {
    /// Whether it has a durable state that no later version has taken over.
    pub(super) fn owns_checkpoints(&self) -> bool {
        let Some(checkpoints) = &self.slot().checkpoints else {
            return false;
        };
        let mut durable = self.description.durable.iter();
        durable.any(|name| checkpoints.is_owner(name, self.number()))
    }

    /// Saves those of its durable states that may have changed.
    pub(super) async fn checkpoint(self: &Arc<Self>) -> Result<(), LoadError> {
        if !self.owns_checkpoints() {
            return Ok(());
        }
        let saved = match self.suspend_checkpoints().await {
            Some(mut unsaved) => self.run(move |this| this.save_changed(&mut unsaved)).await,
            None => Err(CallError::timeout(self.hook_timeout())),
        };
        match saved {
            // Its worker is down, and the next one starts from the last checkpoint.
            Err(error) if error.code == ErrorCode::Unavailable => Ok(()),
            Err(error) if error.code == ErrorCode::Timeout => Err(LoadError::transient(format!(
                "saving its durable state took longer than {:?}: a call may be holding its lock; if \
                 it is just large, raise hook-timeout",
                self.hook_timeout()
            ))),
            saved => saved.map_err(|error| self.explain("saving its durable state", error)),
        }
    }

    pub(super) async fn checkpoint_or_warn(self: &Arc<Self>) {
        if let Err(error) = self.checkpoint().await {
            self.warn(&error);
        }
    }

    /// For the last chance to save its durable states.
    pub(super) async fn last_checkpoint(self: &Arc<Self>) {
        if let Err(error) = self.checkpoint().await {
            let (name, cause) = (&self.slot().name, one_line(&error.message));
            tracing::error!("{name} has lost what it wrote since its last checkpoint: {cause}");
        }
    }

    /// No checkpoint is taken while the result lives. `None` if one hangs, which has that effect too.
    pub(super) async fn suspend_checkpoints(&self) -> Option<OwnedMutexGuard<BTreeSet<String>>> {
        timeout(self.hook_timeout(), self.unsaved.clone().lock_owned())
            .await
            .ok()
    }

    fn save_changed(&self, unsaved: &mut BTreeSet<String>) -> Result<(), CallError> {
        let Some(checkpoints) = &self.slot().checkpoints else {
            return Ok(());
        };
        let mut outcome = Ok(());
        // One that cannot be saved does not keep the others from being.
        for name in &self.description.durable {
            if self.ask(Op::TOUCHED, name, Context::root())? == b"true" || !checkpoints.exists(name)
            {
                unsaved.insert(name.clone());
            }
            if !unsaved.contains(name) || !checkpoints.is_owner(name, self.number()) {
                continue;
            }
            let saved = checkpoints.begin().map_err(shortage).and_then(|file| {
                saved_state::write_to(self, Op::SAVE_ONE, name, file.as_file())?
                    .map_err(shortage)?;
                checkpoints
                    .commit(name, self.number(), file)
                    .map_err(shortage)
            });
            match saved {
                Ok(()) => drop(unsaved.remove(name)),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// A plugin that was removed a moment ago may still be writing what this one is to read.
    pub(super) async fn wait_for_last_checkpoints(&self) {
        if !self.description.durable.is_empty() {
            let longest = self.bounds.timeout + self.hook_timeout() * 3;
            let _ = timeout(longest, self.slot().retiring.none_left()).await;
        }
    }

    /// Where it has not taken their values over, so that a crash does not bring those back.
    pub(super) async fn set_checkpoints_aside(self: &Arc<Self>) -> Result<(), LoadError> {
        let set_aside = |this: &Self| {
            if let Some(checkpoints) = &this.slot().checkpoints {
                for name in &this.description.durable {
                    checkpoints.set_aside(name).map_err(shortage)?;
                }
            }
            Ok(())
        };
        let outcome = self.run(set_aside).await;
        outcome.map_err(|error| self.explain("setting its checkpoints aside", error))
    }
}

impl Start {
    /// For an update, before the new version takes its first checkpoint.
    pub(crate) fn keep_state_from_before(&self) {
        let (new, handed_over) = (self.generation.clone(), self.handed_over.clone());
        let durable = &new.description.durable;
        let Some(checkpoints) = new
            .slot()
            .checkpoints
            .as_ref()
            .filter(|_| !durable.is_empty())
        else {
            return;
        };
        let update = checkpoints.keep_from_before_update(durable);
        tokio::task::spawn_blocking(move || {
            for name in &new.description.durable {
                if let Some((checkpoints, value)) =
                    new.slot().checkpoints.as_ref().zip(handed_over.file(name))
                {
                    // If this fails, the last checkpoint is there, which is a second older at most.
                    let _ = checkpoints.keep_handed_over(name, update, value);
                }
            }
        });
    }
}
