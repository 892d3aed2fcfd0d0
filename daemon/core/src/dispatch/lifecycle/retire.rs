//! The end of a generation: its last call, its last checkpoint and its `#[shutdown]`.

use crate::dispatch::generation::Generation;
use crate::dispatch::slot::Retired;
use crate::model::context::Context;
use replug_sdk::abi::{self, Op};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::time::timeout;

impl Retired {
    /// Waits for its last call, and shuts it down.
    pub async fn finish(mut self) {
        self.draining.drained().await;
        self.draining.generation.shut_down().await;
    }

    /// As [`Self::finish`], but false if its calls run for longer than `limit`. It is then left as it is.
    pub async fn finish_within(mut self, limit: Duration) -> bool {
        if timeout(limit, self.draining.drained()).await.is_err() {
            self.draining.generation.last_checkpoint().await;
            return false;
        }
        self.finish().await;
        true
    }
}

impl Generation {
    /// Runs `#[shutdown]` if that is due, and ends whatever runs the code.
    pub(super) async fn shut_down(self: &Arc<Self>) {
        if self.is_initialised.swap(false, Ordering::SeqCst) {
            let _permit = self.slot().environment.limiter.acquire().await;
            let _checking = self.suspend_health_checks().await;
            // Before it, in case it crashes or hangs, and after it, for what it writes.
            let is_state_needed = self.owns_checkpoints();
            self.checkpoint_or_warn().await;
            let state = if is_state_needed { abi::KEEP_STATE } else { "" };
            match self
                .run(move |this| this.ask(Op::SHUTDOWN, state, Context::root()))
                .await
            {
                Ok(_) => self.last_checkpoint().await,
                Err(error) => self.warn(&self.explain("#[shutdown]", error)),
            }
            if is_state_needed {
                let _checkpointing = self.suspend_checkpoints().await;
                let _ = self
                    .run(|this| this.ask(Op::RELEASE, "", Context::root()))
                    .await;
                return self.stop().await;
            }
        }
        self.stop().await;
    }

    /// Ends whatever runs the code, and waits until that has let go of what it held.
    pub(super) async fn stop(&self) {
        // A process can be stuck in the kernel, as on a dead mount.
        let _ = timeout(self.hook_timeout(), self.instance.stop()).await;
    }
}
