//! The event bus. Each subscriber has its own queue and takes one event at a time, so order holds,
//! and a slow or failing one delays nobody else. It knows plugins only as a [`Subscriber`].

mod backlog;
pub(crate) mod listener;
pub(crate) mod mailbox;
pub(crate) mod subscriber;
pub(crate) mod topic;

use crate::model::context::Context;
use crate::model::deadline::Deadline;
use crate::model::error::{CallError, ErrorCode};
use crate::model::json;
use crate::model::limits::Limits;
use crate::model::response::RawResponse;
use crate::model::time::timeout_on;
use arc_swap::ArcSwap;
use backlog::Backlog;
use listener::{Listeners, Messages};
use replug_watcher::Name;
use serde_json::value::RawValue;
use std::cell::LazyCell;
use std::sync::Arc;
use std::time::{Duration, Instant};
use subscriber::{Answer, Delivery, Envelope, Subscriber};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

pub(crate) struct Bus<S> {
    limits: Limits,
    runtime: Handle,
    /// By name.
    subscribers: ArcSwap<Vec<Arc<S>>>,
    listeners: Listeners,
    backlog: Backlog,
}

/// Who waits for the responses to an event.
#[derive(Clone, Copy)]
pub(crate) struct Collector<'a> {
    pub context: Context,
    /// The publishing plugin, which may be in the middle of an event and so cannot answer itself.
    pub plugin: Option<&'a Name>,
}

/// A response that a publisher waits for.
struct Pending {
    plugin: Name,
    timeout: Duration,
    answer: oneshot::Receiver<Answer>,
}

impl<S: Subscriber> Bus<S> {
    pub fn new(limits: Limits, runtime: Handle) -> Self {
        Self {
            limits,
            runtime,
            subscribers: ArcSwap::default(),
            listeners: Listeners::default(),
            backlog: Backlog::default(),
        }
    }

    /// `returned` is one of them that is back after a restart. It gets the events that it has missed.
    pub fn set_subscribers(&self, subscribers: Vec<Arc<S>>, returned: Option<&Arc<S>>) {
        let backlog = self.backlog.lock();
        self.subscribers.store(Arc::new(subscribers));
        let (Some(backlog), Some(subscriber)) = (&backlog, returned) else {
            return;
        };
        for envelope in backlog.events() {
            if subscriber.timeout_for(&envelope.topic).is_some() {
                let delivery = Delivery {
                    envelope: envelope.clone(),
                    reply: None,
                };
                subscriber::enqueue(subscriber, delivery, &self.runtime);
            }
        }
    }

    /// From now until [`Self::end_backlog`], events are also kept for subscribers that are not back.
    pub fn begin_backlog(&self) {
        self.backlog.begin();
    }

    pub fn end_backlog(&self) {
        self.backlog.end();
    }

    /// Queues an event for every subscriber before it returns, which is what keeps the order.
    pub fn publish(&self, topic: &str, json: &[u8]) -> Result<(), CallError> {
        let data = self.check(topic, json)?;
        // Held while the event is queued, so that a subscriber which returns gets it exactly once.
        let mut backlog = self.backlog.lock();
        if let Some(backlog) = &mut backlog {
            backlog.push(topic, &data, &self.limits);
        }
        self.distribute(topic, || data, None);
        Ok(())
    }

    /// Publishes one of replug's own events. `data` is made only if anyone subscribes.
    pub fn publish_lifecycle(&self, kind: &str, data: impl FnOnce() -> Box<RawValue>) {
        self.distribute(&format!("{}{kind}", topic::LIFECYCLE), data, None);
    }

    /// Publishes an event, and waits for each response as long as a call to that subscriber may take,
    /// or until the collector's own deadline.
    pub async fn collect(
        &self,
        topic: &str,
        json: &[u8],
        collector: Collector<'_>,
    ) -> Result<Vec<RawResponse>, CallError> {
        let data = self.check(topic, json)?;
        let pending = self.distribute(topic, || data, Some(collector));
        let (began, mut responses) = (Instant::now(), Vec::new());
        for Pending {
            plugin,
            timeout,
            answer,
        } in pending
        {
            let deadline = Deadline::new(collector.context, began, timeout);
            let mut answer = match timeout_on(&self.runtime, deadline.time_left(), answer).await {
                Some(Ok(answer)) => answer,
                Some(Err(_)) => Err(CallError::stopping()),
                None => Err(deadline.error()),
            };
            // The SDK decodes all the responses into `Value`s at once. One that no `Value` can hold,
            // such as 1e400, must fail alone rather than take the others with it.
            if collector.plugin.is_some()
                && let Ok(json) = &answer
                && let Err(error) = json::decode::<serde_json::Value>(json)
            {
                answer = Err(error);
            }
            responses.push(RawResponse::new(plugin, None, answer));
        }
        Ok(responses)
    }

    pub fn listen(&self, pattern: &str) -> Result<Messages, CallError> {
        Ok(self
            .listeners
            .add(pattern.to_owned().try_into()?, &self.limits))
    }

    /// Ends the host's subscriptions.
    pub fn close(&self) {
        self.listeners.close();
    }

    fn check(&self, topic: &str, json: &[u8]) -> Result<Box<RawValue>, CallError> {
        topic::check(topic)?;
        self.limits.check_payload(json)?;
        serde_json::from_slice(json::or_null(json)).map_err(|error| {
            CallError::new(
                ErrorCode::BadArguments,
                format!("the event is not JSON: {error}"),
            )
        })
    }

    fn distribute(
        &self,
        topic: &str,
        data: impl FnOnce() -> Box<RawValue>,
        collector: Option<Collector<'_>>,
    ) -> Vec<Pending> {
        let envelope = LazyCell::new(|| {
            Arc::new(Envelope {
                topic: topic.into(),
                data: data(),
            })
        });
        let mut pending = Vec::new();
        for subscriber in self.subscribers.load().iter() {
            let Some(timeout) = subscriber.timeout_for(topic) else {
                continue;
            };
            let mut delivery = Delivery {
                envelope: Arc::clone(&envelope),
                reply: None,
            };
            if let Some(Collector { context, plugin }) = collector
                && plugin != Some(subscriber.name())
            {
                let (reply, answer) = oneshot::channel();
                delivery.reply = Some((reply, context));
                pending.push(Pending {
                    plugin: subscriber.name().clone(),
                    timeout,
                    answer,
                });
            }
            subscriber::enqueue(subscriber, delivery, &self.runtime);
        }
        self.listeners.offer(topic, || Arc::clone(&envelope));
        pending
    }
}
