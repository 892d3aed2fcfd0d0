//! What the bus needs of a plugin, and the queue through which that gets its events.

use super::mailbox::{Mailbox, Pushed};
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use replug_watcher::Name;
use serde_json::value::RawValue;
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

/// A subscriber's response, as JSON.
pub(crate) type Answer = Result<Vec<u8>, CallError>;

/// An event on its way, shared by all its subscribers.
pub(crate) struct Envelope {
    pub topic: String,
    pub data: Box<RawValue>,
}

/// An event in one subscriber's queue.
pub(crate) struct Delivery {
    pub(super) envelope: Arc<Envelope>,
    /// Where the response goes, with the publisher's context, if the publisher waits.
    pub(super) reply: Option<(oneshot::Sender<Answer>, Context)>,
}

/// Something that events are delivered to, one at a time.
pub(crate) trait Subscriber: Send + Sync + 'static {
    fn name(&self) -> &Name;
    /// Its queue. It keeps that itself, so that no event is lost when it is reloaded.
    fn mailbox(&self) -> &Mailbox<Delivery>;
    /// If it subscribes to `topic`: how long its response may take.
    fn timeout_for(&self, topic: &str) -> Option<Duration>;
    fn deliver(
        &self,
        event: &Arc<Envelope>,
        context: Context,
    ) -> impl Future<Output = Answer> + Send;
    /// Its queue was full. Gives how many events it has missed in all.
    fn count_missed(&self) -> u64;
    /// It failed on an event, and no publisher is there to be told.
    fn log_failure(&self, topic: &str, error: &CallError);
}

/// Queues an event, and starts delivering if the queue was idle.
pub(super) fn enqueue(subscriber: &Arc<impl Subscriber>, delivery: Delivery, runtime: &Handle) {
    let bytes = delivery.envelope.data.get().len();
    match subscriber.mailbox().push(delivery, bytes) {
        Pushed::Behind => {}
        Pushed::First => drop(runtime.spawn(deliver_all(subscriber.clone()))),
        Pushed::Refused(delivery) => {
            let message = format!(
                "{} is too far behind, so it misses events: make it faster, or raise \
                 max-waiting-events",
                subscriber.name()
            );
            if subscriber.count_missed().is_power_of_two() {
                tracing::warn!("{message}");
            }
            if let Some((reply, _)) = delivery.reply {
                let _ = reply.send(Err(CallError::new(ErrorCode::Overloaded, message)));
            }
        }
    }
}

async fn deliver_all(subscriber: Arc<impl Subscriber>) {
    while let Some(Delivery { envelope, reply }) = subscriber.mailbox().pop() {
        let context = reply
            .as_ref()
            .map_or(Context::root(), |(_, context)| *context);
        let answer = subscriber.deliver(&envelope, context).await;
        let unheard = match reply {
            Some((reply, _)) => reply.send(answer).err(),
            None => Some(answer),
        };
        if let Some(Err(error)) = unheard {
            subscriber.log_failure(&envelope.topic, &error);
        }
    }
}
