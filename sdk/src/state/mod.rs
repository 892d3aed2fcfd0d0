//! Values that are carried from one version of a plugin to the next.

pub(crate) mod fence;
#[doc(hidden)]
pub mod format;
mod hand_over;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use hand_over::{expect_hand_over, restore, restore_one, save, save_one, touched};

use reader::Reader;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use writer::Writer;

/// A value behind a lock, which [`#[state]`](macro@crate::state) carries over reloads.
///
/// ```
/// use replug_sdk::State;
///
/// static NAMES: State<Vec<String>> = State::new();
/// NAMES.lock().push("Ada".into());
/// assert_eq!(NAMES.lock().len(), 1);
/// ```
#[derive(Default)]
pub struct State<T> {
    value: Mutex<Option<T>>,
    /// It may have changed since its last checkpoint.
    is_touched: AtomicBool,
}

/// Holds a [`State`]'s lock until it is dropped.
///
/// ```
/// # static HITS: replug_sdk::State<u64> = replug_sdk::State::new();
/// let mut hits: replug_sdk::StateGuard<u64> = HITS.lock();
/// *hits += 1;
/// ```
pub struct StateGuard<'a, T> {
    value: MutexGuard<'a, Option<T>>,
    /// Dropped after the lock. The SDK's own uses need none.
    _pass: Option<fence::Pass>,
}

impl<T> State<T> {
    /// A state that starts as `T::default()`, or as the previous version left it.
    pub const fn new() -> Self {
        Self {
            value: Mutex::new(None),
            is_touched: AtomicBool::new(false),
        }
    }

    /// Waits for the lock. A panic while it is held leaves the value as it was at that moment.
    ///
    /// A router's stream or slow request may outlast a reload. If it then calls this, it is ended
    /// as by a panic, since the value belongs to the next version.
    pub fn lock(&self) -> StateGuard<'_, T>
    where
        T: Default,
    {
        hand_over::wait();
        let pass = fence::Pass::take();
        let mut guard = self.lock_as_it_is();
        guard._pass = Some(pass);
        // Set under the lock, so that a checkpoint which sees it also waits for the change.
        self.is_touched.store(true, Ordering::Relaxed);
        guard
    }

    fn lock_as_it_is(&self) -> StateGuard<'_, T>
    where
        T: Default,
    {
        let mut value = crate::runtime::lock(&self.value);
        value.get_or_insert_default();
        StateGuard { value, _pass: None }
    }
}

impl<T> Deref for StateGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("`lock` has filled it")
    }
}

impl<T> DerefMut for StateGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("`lock` has filled it")
    }
}

/// A [`State`] of any type.
#[diagnostic::on_unimplemented(
    message = "`#[state]` cannot carry `{Self}`",
    note = "write `static NAME: State<T> = State::new();`, and derive Default, Serialize and Deserialize for T"
)]
pub trait Carried: Sync {
    /// Appends the value.
    fn save(&self, writer: &mut Writer<'_>) -> format::Result;
    /// Replaces the value.
    fn restore(&self, reader: &mut Reader<'_>) -> format::Result;
    /// Frees the value, as nothing else ever drops a static. False if it is locked, and so stays.
    fn clear(&self) -> bool;
    /// Whether it has been locked since this was last called.
    fn take_touched(&self) -> bool;
}

impl<T: Default + Serialize + DeserializeOwned + Send> Carried for State<T> {
    fn save(&self, writer: &mut Writer<'_>) -> format::Result {
        self.lock_as_it_is().serialize(writer)
    }

    fn restore(&self, reader: &mut Reader<'_>) -> format::Result {
        let value = T::deserialize(reader)?;
        *self.lock_as_it_is() = value;
        Ok(())
    }

    fn clear(&self) -> bool {
        self.value.clear_poison();
        let Ok(mut value) = self.value.try_lock() else {
            return false;
        };
        *value = None;
        true
    }

    fn take_touched(&self) -> bool {
        self.is_touched.swap(false, Ordering::Relaxed)
    }
}
