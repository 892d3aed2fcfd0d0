//! The host's own subscriptions to the bus.

use super::mailbox::{Mailbox, Pushed};
use super::subscriber::Envelope;
use super::topic::Pattern;
use crate::model::error::CallError;
use crate::model::json;
use crate::model::limits::Limits;
use parking_lot::Mutex;
use serde_json::value::RawValue;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use tokio::sync::Notify;

/// An event from the bus. It serialises as `{"topic","data","missed"}`.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Message {
    /// Its topic.
    pub topic: String,
    /// Its data, as the publisher wrote it.
    data: Box<RawValue>,
    /// How many events just before this one were dropped, because the listener was too slow.
    pub missed: u64,
}

impl Message {
    /// Decodes its data.
    pub fn data<T: serde::de::DeserializeOwned>(&self) -> Result<T, CallError> {
        json::decode(self.data.get().as_bytes())
    }
}

/// A subscription to topics. Iterate over it to block, or await [`recv`](Self::recv). It ends when
/// replug shuts down.
pub struct Messages(Arc<BusListener>);

struct BusListener {
    pattern: Pattern,
    /// Each event, with how many were dropped just before it.
    mailbox: Mailbox<(Arc<Envelope>, u64)>,
    missed: AtomicU64,
    is_closed: AtomicBool,
    wake: Notify,
}

impl BusListener {
    fn push(&self, envelope: Arc<Envelope>) {
        let bytes = envelope.data.get().len();
        match self
            .mailbox
            .push((envelope, self.missed.swap(0, Ordering::Relaxed)), bytes)
        {
            Pushed::First => self.wake.notify_one(),
            Pushed::Behind => {}
            Pushed::Refused((_, missed)) => self.missed.store(missed + 1, Ordering::Relaxed),
        }
    }
}

/// All the host's subscriptions. One ends when its [`Messages`] is dropped.
#[derive(Default)]
pub(super) struct Listeners {
    all: Mutex<Vec<Weak<BusListener>>>,
    is_closed: AtomicBool,
}

impl Listeners {
    pub fn add(&self, pattern: Pattern, limits: &Limits) -> Messages {
        let mut all = self.all.lock();
        let listener = Arc::new(BusListener {
            pattern,
            mailbox: Mailbox::new(limits),
            missed: AtomicU64::new(0),
            is_closed: self.is_closed.load(Ordering::SeqCst).into(),
            wake: Notify::new(),
        });
        all.retain(|old| old.strong_count() > 0);
        all.push(Arc::downgrade(&listener));
        Messages(listener)
    }

    /// `envelope` is asked for only if somebody listens to `topic`.
    pub fn offer(&self, topic: &str, envelope: impl Fn() -> Arc<Envelope>) {
        let mut all = self.all.lock();
        all.retain(|old| old.strong_count() > 0);
        for listener in all.iter().filter_map(Weak::upgrade) {
            if listener.pattern.matches(topic) {
                listener.push(envelope());
            }
        }
    }

    pub fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        for listener in self
            .all
            .lock()
            .drain(..)
            .filter_map(|listener| listener.upgrade())
        {
            listener.is_closed.store(true, Ordering::SeqCst);
            listener.wake.notify_one();
        }
    }
}

impl Messages {
    /// The next event. Dropping the future loses none.
    pub async fn recv(&mut self) -> Option<Message> {
        loop {
            let is_closed = self.0.is_closed.load(Ordering::SeqCst);
            match self.0.mailbox.pop() {
                Some((envelope, missed)) => {
                    return Some(Message {
                        topic: envelope.topic.clone(),
                        data: envelope.data.clone(),
                        missed,
                    });
                }
                None if is_closed => return None,
                None => self.0.wake.notified().await,
            }
        }
    }
}

impl Iterator for Messages {
    type Item = Message;

    fn next(&mut self) -> Option<Message> {
        pollster::block_on(self.recv())
    }
}
