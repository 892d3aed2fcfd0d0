//! How the bus's events reach a plugin's `#[subscribe]` functions.

use super::generation::{Generation, hooks};
use super::slot::Slot;
use super::waiting::Waiter;
use crate::bus::mailbox::Mailbox;
use crate::bus::subscriber::{Answer, Delivery, Envelope, Subscriber};
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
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
            let (serving, own_event) = (admitted.generation().clone(), event.clone());
            let work = move |generation: &Generation| {
                let handlers = generation.handlers(&own_event.topic);
                Ok(run_handlers(generation, handlers, &own_event, context))
            };
            let answer = match admitted.run(work, drop).await {
                Ok(Some(answer)) => answer,
                Ok(None) => {
                    tokio::time::sleep(RETRY_DELAY).await;
                    continue;
                }
                Err(error) => Err(error),
            };
            let answer = serving.recorder().events.record_timed(began, answer);
            deliver_to_kept(self, event, &serving).await;
            return answer;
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

/// Gives an event to the `all_versions` handlers of the replaced versions that have open streams, but
/// for the one that `has_had_it`.
async fn deliver_to_kept(slot: &Slot, event: &Arc<Envelope>, has_had_it: &Arc<Generation>) {
    let mut running = Vec::new();
    for (kept, keep_open) in slot.kept().in_grace() {
        let mut handlers = Vec::from_iter(kept.handlers(&event.topic));
        handlers.retain(|handler| kept.description().all_versions.contains(handler));
        if handlers.is_empty() || Arc::ptr_eq(&kept, has_had_it) {
            continue;
        }
        let event = event.clone();
        let answer = hooks::spawn(&kept, move |kept| {
            let _keep_open = keep_open;
            run_handlers(kept, handlers, &event, Context::root()).transpose()
        });
        running.push((tokio::time::timeout(kept.bounds().timeout, answer), kept));
    }
    for (answer, kept) in running {
        let answer = answer
            .await
            .unwrap_or_else(|_| Err(CallError::timeout(kept.bounds().timeout)));
        let Err(error) = answer else { continue };
        let message = format!("failed on the event {}: {error}", event.topic);
        kept.host().log(LogLevel::Warn, None, &message);
        // It would hold up every later event too.
        if error.code == ErrorCode::Timeout {
            kept.requests().end_streams();
        }
    }
}

/// Runs these handlers. The response is the first error, or else the first value that
/// is not null. `None` if the plugin could not be reached, and so has seen nothing.
fn run_handlers(
    generation: &Generation,
    handlers: impl IntoIterator<Item = usize>,
    event: &Envelope,
    context: Context,
) -> Option<Answer> {
    let payload = format!(r#"[{{"topic":"{}","data":{}}}]"#, event.topic, event.data);
    // Each event is handled once, even if its collector has given up while it was queued.
    let context = context
        .without_expired_deadline()
        .limited_to(generation.bounds().timeout);
    let mut outcomes = Vec::new();
    for handler in handlers {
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
