//! The host's own subscriptions to the bus.

use super::Registry;
use super::bus::{Envelope, Pattern};
use super::mailbox::{Mailbox, Pushed};
use crate::CallError;
use serde_json::value::RawValue;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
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
        crate::plugin::decode(self.data.get().as_bytes())
    }
}

/// A subscription to topics. Iterate over it to block, or await [`recv`](Self::recv). It ends when
/// replug shuts down.
pub struct Messages(Arc<Ear>);

pub(super) struct Ear {
    pattern: Pattern,
    mailbox: Mailbox<(Arc<Envelope>, u64)>,
    missed: AtomicU64,
    is_closed: AtomicBool,
    wake: Notify,
}

impl Ear {
    pub fn offer(&self, topic: &str, envelope: &impl Deref<Target = Arc<Envelope>>) {
        if self.pattern.matches(topic) {
            let item = (Arc::clone(envelope), self.missed.swap(0, Ordering::Relaxed));
            match self.mailbox.push(item, envelope.data.get().len()) {
                Pushed::First => self.wake.notify_one(),
                Pushed::Behind => {}
                Pushed::Refused((_, missed)) => self.missed.store(missed + 1, Ordering::Relaxed),
            }
        }
    }
}

impl Registry {
    pub fn listen(&self, pattern: &str) -> Result<Messages, CallError> {
        let mut ears = self.ears.lock();
        let ear = Arc::new(Ear {
            pattern: pattern.to_owned().try_into()?,
            mailbox: Mailbox::new(&self.environment.limits),
            missed: AtomicU64::new(0),
            is_closed: self.is_closed.load(Ordering::SeqCst).into(),
            wake: Notify::new(),
        });
        ears.retain(|ear| ear.strong_count() > 0);
        ears.push(Arc::downgrade(&ear));
        Ok(Messages(ear))
    }

    pub fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        for ear in self.ears.lock().drain(..).filter_map(|ear| ear.upgrade()) {
            ear.is_closed.store(true, Ordering::SeqCst);
            ear.wake.notify_one();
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
