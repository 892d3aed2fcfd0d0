//! The bus. Each subscriber has its own queue and takes one event at a time, so order holds, and
//! a slow or failing one delays nobody else.

use super::listener::Ear;
use super::mailbox::Pushed;
use super::{Context, Generation, Registry, Slot};
use crate::fan_out::RawResponse;
use crate::{CallError, ErrorCode, Name, plugin};
use replug_sdk::abi::{Op, Request};
use serde_json::value::RawValue;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::sync::oneshot;
use wildmatch::WildMatch;

/// Begins the topics of lifecycle events, which only replug publishes.
pub(crate) const LIFECYCLE: &str = "replug.";
/// Between tries at a subscriber whose worker is being replaced.
const RETRY: Duration = Duration::from_millis(200);

type Answer = Result<Vec<u8>, CallError>;

/// An event on its way, shared by all its subscribers.
pub(super) struct Envelope {
    pub topic: String,
    pub data: Box<RawValue>,
}

pub(super) struct Delivery {
    envelope: Arc<Envelope>,
    /// With the publisher's context, if it waits.
    reply: Option<(oneshot::Sender<Answer>, Context)>,
}

/// A topic in which `*` stands for any text.
#[derive(Clone, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Pattern {
    glob: WildMatch,
    pub text: String,
}

impl TryFrom<String> for Pattern {
    type Error = CallError;

    fn try_from(text: String) -> Result<Self, CallError> {
        check_topic(&text, true)?;
        Ok(Self { glob: WildMatch::new(&text), text })
    }
}

impl Pattern {
    /// Lifecycle events go only to those who ask for them by name.
    pub fn matches(&self, topic: &str) -> bool {
        self.glob.matches(topic)
            && (!topic.starts_with(LIFECYCLE) || self.text.starts_with(LIFECYCLE))
    }
}

fn check_topic(topic: &str, is_pattern: bool) -> Result<(), CallError> {
    let may_start = |c: char| c.is_ascii_alphanumeric() || (is_pattern && c == '*');
    if topic.len() <= 255
        && topic.starts_with(may_start)
        && topic.chars().all(|c| may_start(c) || "_.:-".contains(c))
    {
        return Ok(());
    }
    let topic = &topic[..topic.floor_char_boundary(255)];
    let message = format!(
        "{topic:?} is not a topic: use 1 to 255 of A-Z a-z 0-9 _ . : -, starting with a letter or digit"
    );
    Err(CallError::new(ErrorCode::BadArguments, message))
}

/// The responses that a publisher may wait for.
pub(crate) struct Receipts {
    pending: Vec<(Name, Duration, oneshot::Receiver<Answer>)>,
    is_for_plugin: bool,
}

/// Who waits for the responses.
#[derive(Clone, Copy)]
pub(crate) struct Collector<'a> {
    pub context: Context,
    /// The publishing plugin, which may be in the middle of an event and so cannot answer itself.
    pub plugin: Option<&'a Name>,
}

impl Registry {
    /// Queues an event for every subscriber before it returns, which is what keeps the order.
    pub fn publish(
        &self,
        topic: &str,
        json: &[u8],
        collector: Option<Collector<'_>>,
    ) -> Result<Receipts, CallError> {
        let invalid = |message: String| CallError::new(ErrorCode::BadArguments, message);
        check_topic(topic, false)?;
        if topic.starts_with(LIFECYCLE) {
            return Err(invalid(format!(
                "topics that begin with {LIFECYCLE} are replug's own: choose another"
            )));
        }
        self.environment.limits.check_payload(json)?;
        let json = Some(json.trim_ascii()).filter(|json| !json.is_empty()).unwrap_or(b"null");
        let data: Box<RawValue> = serde_json::from_slice(json)
            .map_err(|error| invalid(format!("the event is not JSON: {error}")))?;
        Ok(self.distribute(topic, || data, collector))
    }

    /// `data` is made only if anyone subscribes.
    pub fn distribute(
        &self,
        topic: &str,
        data: impl FnOnce() -> Box<RawValue>,
        collector: Option<Collector<'_>>,
    ) -> Receipts {
        let envelope =
            std::cell::LazyCell::new(|| Arc::new(Envelope { topic: topic.into(), data: data() }));
        let mut receipts = Vec::new();
        for slot in self.directory.load().subscribers.iter() {
            let Some(generation) =
                slot.gate.serving().filter(|serving| serving.handlers(topic).next().is_some())
            else {
                continue;
            };
            let reply = collector.filter(|collector| collector.plugin != Some(&slot.name)).map(
                |collector| {
                    let (reply, receipt) = oneshot::channel();
                    receipts.push((slot.name.clone(), generation.bounds.time, receipt));
                    (reply, collector.context)
                },
            );
            slot.enqueue(Delivery { envelope: Arc::clone(&envelope), reply });
        }
        self.ears.lock().retain(|ear| {
            ear.upgrade().inspect(|ear: &Arc<Ear>| ear.offer(topic, &envelope)).is_some()
        });
        let is_for_plugin = collector.is_some_and(|collector| collector.plugin.is_some());
        Receipts { pending: receipts, is_for_plugin }
    }

    /// Waits for each response, by name, as long as a call to that subscriber may take.
    pub async fn collect(&self, receipts: Receipts) -> Vec<RawResponse> {
        let (began, mut responses) = (std::time::Instant::now(), Vec::new());
        for (plugin, limit, receipt) in receipts.pending {
            let mut answer =
                match self.environment.within(limit.saturating_sub(began.elapsed()), receipt).await
                {
                    Some(answer) => answer.unwrap_or_else(|_| {
                        Err(CallError::new(ErrorCode::Unavailable, "replug is stopping"))
                    }),
                    None => Err(CallError::timeout(limit)),
                };
            // The SDK decodes all the responses into `Value`s at once. One that no `Value` can hold,
            // such as 1e400, must fail alone rather than take the others with it.
            if receipts.is_for_plugin
                && let Ok(json) = &answer
                && let Err(error) = plugin::decode::<serde_json::Value>(json)
            {
                answer = Err(error);
            }
            responses.push(RawResponse::new(plugin, answer));
        }
        responses
    }
}

impl Slot {
    fn enqueue(self: &Arc<Self>, delivery: Delivery) {
        let bytes = delivery.envelope.data.get().len();
        match self.inbox.push(delivery, bytes) {
            Pushed::Behind => {}
            Pushed::First => drop(self.environment.runtime.spawn(self.clone().deliver_all())),
            Pushed::Refused(Delivery { reply, .. }) => {
                let message = format!(
                    "{} is too far behind, so it misses events: make it faster, or raise max-waiting-events",
                    self.name
                );
                if (self.stats.missed_events.fetch_add(1, Ordering::Relaxed) + 1).is_power_of_two()
                {
                    tracing::warn!("{message}");
                }
                reply.map(|(reply, _)| {
                    reply.send(Err(CallError::new(ErrorCode::Overloaded, message)))
                });
            }
        }
    }

    async fn deliver_all(self: Arc<Self>) {
        while let Some(Delivery { envelope, reply }) = self.inbox.pop() {
            let context = reply.as_ref().map_or(Context::root(), |(_, context)| *context);
            let outcome = self.count(self.deliver(&envelope, context).await);
            let unheard = match reply {
                Some((reply, _)) => reply.send(outcome).err(),
                None => Some(outcome),
            };
            if let Some(Err(error)) = unheard {
                let message = format!("failed on the event {}: {error}", envelope.topic);
                self.log("WARN", self.generations.load(Ordering::Relaxed), &message);
            }
        }
    }

    async fn deliver(&self, envelope: &Arc<Envelope>, context: Context) -> Answer {
        loop {
            let (admitted, envelope) = (self.admit(context, false).await?, envelope.clone());
            match self
                .elsewhere(admitted, move |generation| Ok(handle(generation, &envelope, context)))
                .await?
            {
                Some(outcome) => return outcome,
                None => tokio::time::sleep(RETRY).await,
            }
        }
    }
}

/// Runs every handler that matches. The response is the first error, or else the first value that
/// is not null. `None` if the plugin could not be reached, and so has seen nothing.
fn handle(generation: &Generation, envelope: &Envelope, context: Context) -> Option<Answer> {
    let payload = format!(r#"[{{"topic":"{}","data":{}}}]"#, envelope.topic, envelope.data);
    let mut outcomes = Vec::new();
    for handler in generation.handlers(&envelope.topic) {
        let (handler, mut answer) = (handler.to_string(), Vec::new());
        let request =
            Request { context: context.0, ..Request::new(Op::EVENT, &handler, payload.as_bytes()) };
        match generation.call(&request, &mut answer) {
            Err(error) if error.code == ErrorCode::Unavailable && outcomes.is_empty() => {
                return None;
            }
            outcome => outcomes.push(outcome.map(|()| answer)),
        }
    }
    let answers = outcomes.into_iter().collect::<Result<Vec<_>, _>>();
    Some(answers.map(|answers| {
        answers.into_iter().find(|answer| answer != b"null").unwrap_or(b"null".into())
    }))
}
