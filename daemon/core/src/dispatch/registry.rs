//! Finds a plugin's slot by its name, or by a service that it provides. A look-up takes no lock.

use super::commands;
use super::environment::Environment;
use super::generation::Generation;
use super::generation::host_calls::Neighbours;
use super::generation::phases::Running;
use super::resources::Resources;
use super::returning::Returning;
use super::slot::{Retired, Slot};
use crate::bus::{Bus, Collector};
use crate::model::context::Context;
use crate::model::deadline::Deadline;
use crate::model::error::{CallError, ErrorCode};
use crate::model::limits::Limits;
use crate::model::response::RawResponse;
use crate::model::time::timeout_on;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use replug_watcher::Name;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// Only the driver adds, swaps and removes.
pub(crate) struct Registry {
    pub environment: Arc<Environment>,
    pub bus: Bus<Slot>,
    index: ArcSwap<Index>,
    /// A handle that outlives its plugin finds it again if it comes back.
    removed: Mutex<HashMap<Name, Weak<Slot>>>,
    returning: Returning,
}

/// It is replaced as a whole at each change.
#[derive(Clone, Default)]
struct Index {
    slots: BTreeMap<Name, Arc<Slot>>,
    /// Who answers for each service that a serving plugin provides: the plugin of that name if it
    /// serves, and otherwise the first provider by name.
    providers: BTreeMap<Name, Arc<Slot>>,
}

impl Registry {
    pub fn new(environment: Environment) -> Self {
        Self {
            bus: Bus::new(environment.limits, environment.runtime.clone()),
            environment: Arc::new(environment),
            index: ArcSwap::default(),
            removed: Mutex::default(),
            returning: Returning::default(),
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
        match index.providers.get(name).or_else(|| index.slots.get(name)) {
            Some(slot) => action(slot),
            None => Err(CallError::unknown_plugin(name)),
        }
    }

    pub fn get(&self, name: &str) -> Result<Arc<Slot>, CallError> {
        self.with(name, |slot| Ok(slot.clone()))
    }

    /// Whether calls may have to wait for their plugin, in [`Self::find`].
    #[inline]
    pub fn is_starting(&self) -> bool {
        self.returning.has_any()
    }

    /// As [`Self::get`], but after a restart this waits until the plugin is back. The context that it
    /// gives has that much less time left.
    pub async fn find(
        &self,
        name: &str,
        context: Context,
    ) -> Result<(Arc<Slot>, Context), CallError> {
        // An `#[init]` must not wait, as the plugin that it calls may be due to start after it.
        if !self.is_starting() || context.is_starting() {
            return Ok((self.get(name)?, context));
        }
        let (began, is_returning) = (Instant::now(), self.returning.contains(name));
        let serving = || self.get(name).ok()?.gate().serving();
        // What a plugin provides is not known before it is loaded, so any name may yet be answered.
        let is_over = || serving().is_some() || (is_returning && !self.returning.contains(name));
        if is_over() {
            return Ok((self.get(name)?, context));
        }
        let left = Deadline::new(context, began, self.limits().call_timeout).time_left();
        if timeout_on(
            &self.environment.runtime,
            left,
            self.returning.wait(is_over),
        )
        .await
        .is_none()
        {
            let message = format!("replug is starting, and {name:?} is not back yet: try later");
            return Err(CallError::new(ErrorCode::Unavailable, message));
        }
        let context = match serving() {
            Some(generation) => {
                context.limited_to(generation.bounds().timeout.saturating_sub(began.elapsed()))
            }
            None => context,
        };
        Ok((self.get(name)?, context))
    }

    /// The plugin of this very name, which is waited for only if it served in the last run.
    pub async fn find_plugin(
        &self,
        name: &str,
        context: Context,
    ) -> Result<(Arc<Slot>, Context), CallError> {
        let context = if self.is_starting() && self.returning.contains(name) {
            self.find(name, context).await?.1
        } else {
            context
        };
        let slot = self.index.load().slots.get(name).cloned();
        Ok((
            slot.ok_or_else(|| CallError::unknown_plugin(name))?,
            context,
        ))
    }

    /// Before a request to many plugins: after a restart, waits for them all, for half of its time.
    pub async fn wait_for_all(&self, context: Context) -> Context {
        if !self.is_starting() || context.is_starting() {
            return context;
        }
        let (began, timeout) = (Instant::now(), self.longest_call_timeout());
        let left = Deadline::new(context, began, self.limits().call_timeout).time_left();
        timeout_on(
            &self.environment.runtime,
            left / 2,
            self.returning.wait(|| false),
        )
        .await;
        context.limited_to(timeout.saturating_sub(began.elapsed()))
    }

    /// Has calls and events wait for these plugins, which served in the last run.
    pub fn expect(&self, names: BTreeSet<Name>) {
        if !names.is_empty() {
            self.bus.begin_backlog();
        }
        self.returning.set(names);
    }

    /// Stops waiting for the plugins that `keep` rejects.
    pub fn expect_only(&self, keep: impl Fn(&Name) -> bool) {
        if self.is_starting() {
            self.returning.retain(keep);
            if !self.is_starting() {
                self.bus.end_backlog();
            }
        }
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
    pub fn swap(&self, name: &Name, next: Option<Running>) -> Option<Retired> {
        let provides_or_subscribes = |generation: &Generation| {
            !generation.metadata().provides.is_empty() || generation.has_subscriptions()
        };
        let is_next_indexed = next
            .as_ref()
            .is_some_and(|next| provides_or_subscribes(next.generation()));
        let slot = self.slot(name);
        let old = slot.swap(next);
        if is_next_indexed
            || old
                .as_ref()
                .is_some_and(|old| provides_or_subscribes(old.generation()))
            || self.index.load().providers.contains_key(name)
        {
            self.index_providers_and_subscribers(self.returning.contains(name).then_some(&slot));
        }
        self.expect_only(|other| other != name);
        old
    }

    fn index_providers_and_subscribers(&self, returned: Option<&Arc<Slot>>) {
        let index = self.index.load_full();
        let (mut providers, mut subscribers) = (BTreeMap::new(), Vec::new());
        for slot in index.slots.values() {
            let Some(generation) = slot.gate().serving() else {
                continue;
            };
            for service in &generation.metadata().provides {
                let namesake = index
                    .slots
                    .get(service)
                    .filter(|own| own.gate().serving().is_some());
                providers
                    .entry(service.clone())
                    .or_insert_with(|| namesake.unwrap_or(slot).clone());
            }
            if generation.has_subscriptions() {
                subscribers.push(slot.clone());
            }
        }
        self.change(|index| index.providers = providers);
        self.bus.set_subscribers(subscribers, returned);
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

    /// These plugins and all that call them, directly or through others, by name.
    pub(super) fn with_callers(&self, mut names: BTreeSet<Name>) -> Vec<Arc<Slot>> {
        let index = self.index.load_full();
        let is_new_caller = |slot: &Slot, names: &BTreeSet<Name>| {
            let plugin = slot.resources();
            !names.contains(&plugin.name)
                && names.iter().any(|name| plugin.last_call_to(name).is_some())
        };
        while let Some(caller) = index
            .slots
            .values()
            .find(|slot| is_new_caller(slot, &names))
        {
            names.insert(caller.resources().name.clone());
        }
        names
            .iter()
            .filter_map(|name| index.slots.get(name).cloned())
            .collect()
    }

    /// Turns all further calls away, where there can be no orderly stop.
    pub fn close(&self) {
        self.expect_only(|_| false);
        for slot in self.index.load().slots.values() {
            slot.swap(None);
        }
    }

    /// The longest that a call to any serving plugin may take.
    pub fn longest_call_timeout(&self) -> Duration {
        let index = self.index.load();
        let serving = index
            .slots
            .values()
            .filter_map(|slot| slot.gate().serving());
        serving
            .map(|generation| generation.bounds().timeout)
            .fold(self.limits().call_timeout, Duration::max)
    }

    /// Waits until no event is queued or being handled.
    pub async fn flush_events(&self) {
        let is_busy = || {
            self.index
                .load()
                .slots
                .values()
                .any(|slot| slot.events().is_busy())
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

impl Neighbours for Registry {
    fn call(
        &self,
        context: Context,
        target: &str,
        command: &str,
        json: &[u8],
        found: &dyn Fn(&Name),
    ) -> Result<Vec<u8>, CallError> {
        let (slot, context) = pollster::block_on(self.find(target, context))?;
        found(&slot.resources().name);
        let mut answer = Vec::new();
        commands::call(&slot, context, command, json, &mut answer)?;
        Ok(answer)
    }

    fn publish(&self, topic: &str, json: &[u8]) -> Result<(), CallError> {
        self.bus.publish(topic, json)
    }

    fn collect(
        &self,
        context: Context,
        plugin: &Name,
        topic: &str,
        json: &[u8],
    ) -> Result<Vec<RawResponse>, CallError> {
        pollster::block_on(async {
            let collector = Collector {
                context: self.wait_for_all(context).await,
                plugin: Some(plugin),
            };
            self.bus.collect(topic, json, collector).await
        })
    }

    fn commands_of(&self, service: &str) -> Option<Vec<String>> {
        let serving = self.get(service).ok()?.serving().ok()?;
        let commands = serving.description().commands.iter();
        Some(commands.map(|command| command.name.clone()).collect())
    }

    fn all(&self) -> Vec<Arc<Resources>> {
        self.index
            .load()
            .slots
            .values()
            .map(|slot| slot.resources().clone())
            .collect()
    }
}
