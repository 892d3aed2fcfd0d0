//! Values that are carried from one version of a plugin to the next.
//!
//! They travel as one line each: the name, a space, and the value as JSON.

use crate::abi::Status;
use crate::item::states;
use crate::outcome::Failure;
use crate::output::Output;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};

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
pub struct State<T>(Mutex<Option<T>>);

/// Holds a [`State`]'s lock until it is dropped.
///
/// ```
/// # static HITS: replug_sdk::State<u64> = replug_sdk::State::new();
/// let mut hits: replug_sdk::StateGuard<u64> = HITS.lock();
/// *hits += 1;
/// ```
pub struct StateGuard<'a, T>(MutexGuard<'a, Option<T>>);

impl<T> State<T> {
    /// A state that starts as `T::default()`, or as the previous version left it.
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Waits for the lock. A panic while it is held leaves the value as it was at that moment.
    pub fn lock(&self) -> StateGuard<'_, T>
    where
        T: Default,
    {
        let mut value = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        value.get_or_insert_default();
        StateGuard(value)
    }
}

impl<T> Deref for StateGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("`lock` has filled it")
    }
}

impl<T> DerefMut for StateGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("`lock` has filled it")
    }
}

/// A [`State`] of any type.
#[diagnostic::on_unimplemented(
    message = "`#[state]` cannot carry `{Self}`",
    note = "write `static NAME: State<T> = State::new();`, and derive Default, Serialize and Deserialize for T"
)]
pub trait Carried: Sync {
    /// Appends the value as JSON.
    fn save(&self, json: &mut Output) -> serde_json::Result<()>;
    /// Replaces the value.
    fn restore(&self, json: &[u8]) -> serde_json::Result<()>;
    /// Frees the value, as nothing else ever drops a static.
    fn clear(&self);
}

impl<T: Default + Serialize + DeserializeOwned + Send> Carried for State<T> {
    fn save(&self, json: &mut Output) -> serde_json::Result<()> {
        serde_json::to_writer(json, &*self.lock())
    }

    fn restore(&self, json: &[u8]) -> serde_json::Result<()> {
        let mut decoder = serde_json::Deserializer::from_slice(json);
        decoder.disable_recursion_limit();
        T::deserialize(&mut decoder).map(|value| *self.lock() = value)
    }

    fn clear(&self) {
        if let Ok(mut value) = self.0.try_lock() {
            *value = None;
        }
    }
}

pub(crate) fn save(output: &mut Output) -> Result<(), Failure> {
    states().try_for_each(|(name, state)| {
        output.append(format!("{name} ").as_bytes());
        state.save(output).map_err(|error| failure(name, "cannot be written as JSON", error))?;
        output.append(b"\n");
        Ok(())
    })
}

pub(crate) fn restore(saved: &[u8]) -> Result<(), Failure> {
    states().try_for_each(|(name, state)| {
        let mut lines = saved.split(|byte| *byte == b'\n');
        let json = lines.find_map(|line| line.strip_prefix(name.as_bytes())?.strip_prefix(b" "));
        let restored = json.map_or(Ok(()), |json| state.restore(json));
        restored.map_err(|error| failure(name, "no longer fits its type", error))
    })
}

fn failure(name: &str, what: &str, error: serde_json::Error) -> Failure {
    Failure::new(Status::ERROR, format!("the state {name} {what} ({error})"))
}
