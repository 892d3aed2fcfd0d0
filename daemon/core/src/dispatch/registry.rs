//! Finds a plugin's slot by its name, or by a service that it provides. A look-up takes no lock.

use super::environment::Environment;
use super::gate::Draining;
use super::generation::Generation;
use super::slot::Slot;
use crate::bus::Bus;
use crate::model::error::CallError;
use crate::model::limits::Limits;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use replug_watcher::Name;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Only the supervisor adds, swaps and removes.
pub(crate) struct Registry {
    pub environment: Arc<Environment>,
    pub bus: Bus<Slot>,
    index: ArcSwap<Index>,
    /// A handle that outlives its plugin finds it again if it comes back.
    removed: Mutex<HashMap<Name, Weak<Slot>>>,
}

/// It is replaced as a whole at each change.
#[derive(Clone, Default)]
struct Index {
    slots: BTreeMap<Name, Arc<Slot>>,
    /// Of several plugins that provide a service, the first by name.
    providers: BTreeMap<Name, Arc<Slot>>,
}

impl Registry {
    pub fn new(environment: Environment) -> Self {
        Self {
            bus: Bus::new(environment.limits, environment.runtime.clone()),
            environment: Arc::new(environment),
            index: ArcSwap::default(),
            removed: Mutex::default(),
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.environment.limits
    }

    /// Runs `action` on the plugin with this name, or else on the one that provides it. Unlike
    /// [`Self::get`], this touches no reference count that concurrent callers would contend for.
    #[inline]
    pub fn with<T>(
        &self,
        name: &str,
        action: impl FnOnce(&Arc<Slot>) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let index = self.index.load();
        match index.slots.get(name).or_else(|| index.providers.get(name)) {
            Some(slot) => action(slot),
            None => Err(CallError::unknown_plugin(name)),
        }
    }

    pub fn get(&self, name: &str) -> Result<Arc<Slot>, CallError> {
        self.with(name, |slot| Ok(slot.clone()))
    }

    /// The slot for `name`, which is added if need be.
    pub fn slot(&self, name: &Name) -> Arc<Slot> {
        if let Some(slot) = self.index.load().slots.get(name) {
            return slot.clone();
        }
        let old = self
            .removed
            .lock()
            .remove(name)
            .and_then(|slot| slot.upgrade());
        let slot =
            old.unwrap_or_else(|| Arc::new(Slot::new(name.clone(), self.environment.clone())));
        self.change(|index| drop(index.slots.insert(name.clone(), slot.clone())));
        slot
    }

    /// Makes `next` serve as `name`, or nothing, and gives what served before.
    pub fn swap(&self, name: &Name, next: Option<Arc<Generation>>) -> Option<Draining> {
        let provides_or_subscribes = |generation: &Generation| {
            !generation.metadata.provides.is_empty() || generation.has_subscriptions()
        };
        let is_next_indexed = next.as_deref().is_some_and(provides_or_subscribes);
        let old = self.slot(name).swap(next);
        if is_next_indexed
            || old
                .as_ref()
                .is_some_and(|old| provides_or_subscribes(&old.generation))
        {
            self.index_providers_and_subscribers();
        }
        old
    }

    fn index_providers_and_subscribers(&self) {
        let (mut providers, mut subscribers) = (BTreeMap::new(), Vec::new());
        for slot in self.index.load().slots.values() {
            let Some(generation) = slot.gate.serving() else {
                continue;
            };
            for service in &generation.metadata.provides {
                providers
                    .entry(service.clone())
                    .or_insert_with(|| slot.clone());
            }
            if generation.has_subscriptions() {
                subscribers.push(slot.clone());
            }
        }
        self.change(|index| index.providers = providers);
        self.bus.set_subscribers(subscribers);
    }

    pub fn remove(&self, name: &Name) {
        let mut removed = self.removed.lock();
        removed.retain(|_, slot| slot.strong_count() > 0);
        self.change(|index| {
            if let Some(slot) = index.slots.remove(name) {
                removed.insert(name.clone(), Arc::downgrade(&slot));
            }
        });
    }

    /// The longest that a call to any serving plugin may take.
    pub fn longest_call_timeout(&self) -> Duration {
        let index = self.index.load();
        let serving = index.slots.values().filter_map(|slot| slot.gate.serving());
        serving
            .map(|generation| generation.bounds.timeout)
            .fold(self.limits().call_timeout, Duration::max)
    }

    /// Waits until no event is queued or being handled.
    pub async fn flush_events(&self) {
        let is_busy = || {
            self.index
                .load()
                .slots
                .values()
                .any(|slot| slot.mailbox.is_busy())
        };
        // While the slots are looked at one by one, a handler may publish to one that was seen idle.
        // So they have to be idle twice in a row.
        while is_busy() || is_busy() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    fn change(&self, change: impl FnOnce(&mut Index)) {
        let mut index = Index::clone(&self.index.load());
        change(&mut index);
        self.index.store(Arc::new(index));
    }
}
