//! Which version of each plugin answers calls and events.

mod bus;
mod context;
mod gate;
mod generation;
pub(crate) mod handover;
mod journal;
mod lane;
mod link;
mod listener;
mod mailbox;
mod slot;
mod stats;

pub(crate) use bus::{Collector, LIFECYCLE, Pattern};
pub(crate) use context::Context;
pub(crate) use gate::Draining;
pub(crate) use generation::{Generation, Program};
pub use listener::{Message, Messages};
pub(crate) use slot::Slot;

use crate::intercept::Interceptor;
use crate::{CallError, ErrorCode, Limits, Name};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde_json::Value;
use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::runtime::Handle;

/// A service of the embedding program: from a command and its arguments to a result.
pub(crate) type Service = Box<dyn Fn(&str, Value) -> Result<Value, String> + Send + Sync>;

/// What all slots share.
pub(crate) struct Environment {
    pub limits: Limits,
    pub runtime: Handle,
    pub data_dir: Option<PathBuf>,
    pub interceptors: Vec<Interceptor>,
    pub services: BTreeMap<Name, Service>,
    /// Each plugin's settings from the config.
    pub configured: ArcSwap<BTreeMap<Name, Value>>,
}

impl Environment {
    pub fn new(limits: Limits, runtime: Handle) -> Self {
        Self {
            limits,
            runtime,
            data_dir: None,
            interceptors: Vec::new(),
            services: BTreeMap::new(),
            configured: ArcSwap::default(),
        }
    }

    /// Times `future` on replug's runtime, as the caller's may have no timers, or be no tokio.
    pub async fn within<F: Future>(&self, limit: Duration, future: F) -> Option<F::Output> {
        let timed = {
            let _runtime = self.runtime.enter();
            tokio::time::timeout(limit, future)
        };
        timed.await.ok()
    }
}

/// The slots. Looking one up takes no lock.
pub(crate) struct Registry {
    pub environment: Arc<Environment>,
    directory: ArcSwap<Directory>,
    /// A handle that outlives its plugin finds it again if it comes back.
    unlisted: Mutex<HashMap<Name, Weak<Slot>>>,
    ears: Mutex<Vec<Weak<listener::Ear>>>,
    is_closed: AtomicBool,
}

#[derive(Clone, Default)]
struct Directory {
    slots: BTreeMap<Name, Arc<Slot>>,
    /// Of several plugins that provide a service, the first by name.
    providers: BTreeMap<Name, Arc<Slot>>,
    subscribers: Vec<Arc<Slot>>,
}

impl Registry {
    pub fn new(environment: Environment) -> Self {
        Self {
            environment: Arc::new(environment),
            directory: ArcSwap::default(),
            unlisted: Mutex::default(),
            ears: Mutex::default(),
            is_closed: AtomicBool::new(false),
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.environment.limits
    }

    /// Runs `action` on the plugin with this name, or else on the one that provides it, without
    /// touching a reference count that callers would share.
    #[inline]
    pub fn with<T>(
        &self,
        name: &str,
        action: impl FnOnce(&Arc<Slot>) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let directory = self.directory.load();
        action(
            directory
                .slots
                .get(name)
                .or_else(|| directory.providers.get(name))
                .ok_or_else(|| unknown(name))?,
        )
    }

    pub fn get(&self, name: &str) -> Result<Arc<Slot>, CallError> {
        self.with(name, |slot| Ok(slot.clone()))
    }

    /// The slot for `name`, made if need be. Only the supervisor lists, swaps and unlists.
    pub fn list(&self, name: &Name) -> Arc<Slot> {
        if let Some(slot) = self.directory.load().slots.get(name) {
            return slot.clone();
        }
        let old = self.unlisted.lock().remove(name).and_then(|slot| slot.upgrade());
        let slot =
            old.unwrap_or_else(|| Arc::new(Slot::new(name.clone(), self.environment.clone())));
        self.change(|directory| drop(directory.slots.insert(name.clone(), slot.clone())));
        slot
    }

    /// Makes `next` serve as `name`, or nothing, and gives what served before.
    pub fn swap(&self, name: &Name, next: Option<Arc<Generation>>) -> Option<Draining> {
        let is_connected = |generation: &Generation| {
            !generation.metadata.provides.is_empty()
                || !generation.description.subscriptions.is_empty()
        };
        let connects = next.as_deref().is_some_and(is_connected);
        let old = self.list(name).swap(next);
        if connects || old.as_ref().is_some_and(|old| is_connected(&old.generation)) {
            self.change(Directory::reconnect);
        }
        old
    }

    /// The longest that a call to any serving plugin may take.
    pub fn longest_call(&self) -> Duration {
        let serving = self
            .directory
            .load()
            .slots
            .values()
            .filter_map(|slot| Some(slot.gate.serving()?.bounds.time))
            .max();
        serving.unwrap_or_default().max(self.limits().call_timeout)
    }

    /// Waits until no event is queued or being handled. A handler may publish more meanwhile.
    pub async fn flush(&self) {
        // Two quiet looks in a row, as one takes in the subscribers one after another.
        let is_busy = || self.directory.load().slots.values().any(|slot| slot.inbox.is_busy());
        while is_busy() || is_busy() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn unlist(&self, name: &Name) {
        let mut unlisted = self.unlisted.lock();
        unlisted.retain(|_, slot| slot.strong_count() > 0);
        self.change(|directory| {
            unlisted.extend(
                directory.slots.remove(name).map(|slot| (name.clone(), Arc::downgrade(&slot))),
            )
        });
    }

    fn change(&self, change: impl FnOnce(&mut Directory)) {
        let mut directory = Directory::clone(&self.directory.load());
        change(&mut directory);
        self.directory.store(Arc::new(directory));
    }
}

impl Directory {
    fn reconnect(&mut self) {
        self.providers.clear();
        self.subscribers.clear();
        for (slot, generation) in
            self.slots.values().filter_map(|slot| Some((slot, slot.gate.serving()?)))
        {
            for service in &generation.metadata.provides {
                self.providers.entry(service.clone()).or_insert_with(|| slot.clone());
            }
            self.subscribers
                .extend((!generation.description.subscriptions.is_empty()).then(|| slot.clone()));
        }
    }
}

#[cold]
pub(crate) fn unknown(name: &str) -> CallError {
    let message = format!("no plugin is named {name:?}: `replug list` shows those there are");
    CallError::new(ErrorCode::UnknownPlugin, message)
}
