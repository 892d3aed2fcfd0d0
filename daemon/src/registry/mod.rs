//! Which version of each plugin answers calls.

mod generation;
mod journal;
mod link;
mod slot;
mod stats;

pub(crate) use generation::{Generation, Program};
pub(crate) use slot::{Retired, Slot};

use crate::{CallError, ErrorCode, Limits, Name};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use tokio::runtime::Handle;

/// The slots, by name. Looking one up takes no lock.
pub(crate) struct Registry {
    listed: ArcSwap<BTreeMap<Name, Arc<Slot>>>,
    /// A handle that outlives its plugin finds it again if it comes back.
    unlisted: Mutex<HashMap<Name, Weak<Slot>>>,
    pub limits: Limits,
    pub runtime: Handle,
}

impl Registry {
    pub fn new(limits: Limits, runtime: Handle) -> Self {
        Self { listed: ArcSwap::default(), unlisted: Mutex::default(), limits, runtime }
    }

    /// Runs `action` on a slot without touching its reference count, which callers would share.
    #[inline]
    pub fn with<T>(
        &self,
        name: &str,
        action: impl FnOnce(&Arc<Slot>) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        action(self.listed.load().get(name).ok_or_else(|| unknown(name))?)
    }

    pub fn get(&self, name: &str) -> Result<Arc<Slot>, CallError> {
        self.with(name, |slot| Ok(slot.clone()))
    }

    /// The slot for `name`, made if need be. Only the supervisor lists and unlists.
    pub fn list(&self, name: &Name) -> Arc<Slot> {
        self.get(name).unwrap_or_else(|_| {
            let old = self.unlisted.lock().remove(name).and_then(|slot| slot.upgrade());
            let new = || Arc::new(Slot::new(name.clone(), self.limits, self.runtime.clone()));
            let slot = old.unwrap_or_else(new);
            let mut listed = BTreeMap::clone(&self.listed.load());
            listed.insert(name.clone(), slot.clone());
            self.listed.store(Arc::new(listed));
            slot
        })
    }

    pub fn unlist(&self, name: &Name) {
        let mut listed = BTreeMap::clone(&self.listed.load());
        let mut unlisted = self.unlisted.lock();
        unlisted.retain(|_, slot| slot.strong_count() > 0);
        unlisted.extend(listed.remove(name).map(|slot| (name.clone(), Arc::downgrade(&slot))));
        self.listed.store(Arc::new(listed));
    }
}

#[cold]
pub(crate) fn unknown(name: &str) -> CallError {
    let message = format!("no plugin is named {name:?}: `replug list` shows those there are");
    CallError::new(ErrorCode::UnknownPlugin, message)
}
