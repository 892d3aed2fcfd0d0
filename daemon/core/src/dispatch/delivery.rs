//! How the bus's events reach a plugin's `#[subscribe]` functions.

use super::generation::Generation;
use super::slot::Slot;
use super::waiting::Waiter;
use crate::bus::mailbox::Mailbox;
use crate::bus::subscriber::{Answer, Delivery, Envelope, Subscriber};
use crate::model::context::Context;
use crate::model::error::CallError;
use crate::telemetry::log::LogLevel;
use replug_sdk::abi::Op;
use replug_watcher::Name;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// Between tries at a subscriber whose worker is being replaced.
const RETRY_DELAY: Duration = Duration::from_millis(200);

impl Subscriber for Slot {
    fn name(&self) -> &Name {
        &self.resources().name
    }

    fn mailbox(&self) -> &Mailbox<Delivery> {
        self.events()
    }

    fn timeout_for(&self, topic: &str) -> Option<Duration> {
        let serving = self.gate().serving()?;
        serving
            .handlers(topic)
            .next()
            .map(|_| serving.bounds().timeout)
    }

    async fn deliver(&self, event: &Arc<Envelope>, context: Context) -> Answer {
        let began = Instant::now();
        loop {
            let admitted = self.enter(context, Waiter::Background).await?;
            let (recorder, event) = (admitted.generation().recorder().clone(), event.clone());
            let work = move |generation: &Generation| Ok(run_handlers(generation, &event, context));
            match admitted.run(work, drop).await {
                Ok(Some(answer)) => return recorder.events.record_timed(began, answer),
                Ok(None) => tokio::time::sleep(RETRY_DELAY).await,
                Err(error) => return recorder.events.record_timed(began, Err(error)),
            }
        }
    }

    fn count_missed(&self) -> u64 {
        self.resources()
            .recorder
            .missed_events
            .fetch_add(1, Ordering::Relaxed)
            + 1
    }

    fn log_failure(&self, topic: &str, error: &CallError) {
        let message = format!("failed on the event {topic}: {error}");
        self.resources().write_log(LogLevel::Warn, None, &message);
    }
}

/// Runs every handler that matches. The response is the first error, or else the first value that
/// is not null. `None` if the plugin could not be reached, and so has seen nothing.
fn run_handlers(generation: &Generation, event: &Envelope, context: Context) -> Option<Answer> {
    let payload = format!(r#"[{{"topic":"{}","data":{}}}]"#, event.topic, event.data);
    // Each event is handled once, even if its collector has given up while it was queued.
    let context = context
        .without_expired_deadline()
        .limited_to(generation.bounds().timeout);
    let mut outcomes = Vec::new();
    for handler in generation.handlers(&event.topic) {
        let mut answer = Vec::new();
        match generation.call(
            Op::EVENT,
            context,
            &handler.to_string(),
            payload.as_bytes(),
            &mut answer,
        ) {
            Err(error) if error.is_unseen() && outcomes.is_empty() => {
                return None;
            }
            outcome => outcomes.push(outcome.map(|_| answer)),
        }
    }
    let answers = outcomes.into_iter().collect::<Result<Vec<_>, _>>();
    Some(answers.map(|all| {
        all.into_iter()
            .find(|answer| answer != b"null")
            .unwrap_or(b"null".into())
    }))
}
