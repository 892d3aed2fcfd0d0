//! The orderly end.

use super::Supervisor;
use super::inbox::{Received, SupervisorMessage};
use tokio::time::timeout;

impl Supervisor {
    /// Ends all work, then drains and shuts down the plugins in the reverse of their start order.
    pub(super) async fn stop(mut self, mut messages: Received) {
        self.sources.stop();
        self.manifest_watch.abort_all();
        self.registry.expect_only(|_| false);
        for (_, work) in self.work.drain() {
            work.task.abort();
        }
        self.reloads.clear();
        self.suspend_probations();
        let hook_timeout = self.registry.limits().hook_timeout;
        let drain_timeout = self.registry.longest_call_timeout() + hook_timeout;
        let _ = timeout(drain_timeout, self.finish_tasks(&mut messages)).await;
        // Their monitors end here. Each takes a last checkpoint as it is shut down.
        self.serving.clear();
        // What is queued is delivered while every plugin that its handlers may call still serves.
        if timeout(hook_timeout, self.registry.flush_events())
            .await
            .is_err()
        {
            tracing::warn!(
                "some events are dropped: their subscribers did not take them in {hook_timeout:?}"
            );
        }
        for name in self.reconciler.stopping_order() {
            if let Some(retired) = self.registry.swap(&name, None)
                && !retired.finish_within(drain_timeout).await
            {
                tracing::warn!(
                    "{name} is left running: its calls did not finish in {drain_timeout:?}"
                );
            }
        }
    }

    /// Waits for the starts and retirements that are under way.
    async fn finish_tasks(&mut self, messages: &mut Received) {
        loop {
            // A start that has just ended may be holding calls for its hand-over.
            while let Ok(message) = messages.try_recv() {
                if let SupervisorMessage::Started(team, started) = message {
                    self.started(team, started);
                }
            }
            if self.tasks.join_next().await.is_none() {
                return;
            }
        }
    }
}
