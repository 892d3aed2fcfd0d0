//! Values that are carried from one version of a plugin to the next.

mod format;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

use crate::abi::Status;
use crate::item::states;
use crate::outcome::Failure;
use crate::output::Output;
use reader::Reader;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};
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
    /// Appends the value.
    fn save(&self, writer: &mut Writer) -> format::Result;
    /// Replaces the value.
    fn restore(&self, reader: &mut Reader<'_>) -> format::Result;
    /// Frees the value, as nothing else ever drops a static. False if it is locked, and so stays.
    fn clear(&self) -> bool;
}

impl<T: Default + Serialize + DeserializeOwned + Send> Carried for State<T> {
    fn save(&self, writer: &mut Writer) -> format::Result {
        self.lock().serialize(writer)
    }

    fn restore(&self, reader: &mut Reader<'_>) -> format::Result {
        let value = T::deserialize(reader)?;
        *self.lock() = value;
        Ok(())
    }

    fn clear(&self) -> bool {
        self.0.clear_poison();
        let Ok(mut value) = self.0.try_lock() else {
            return false;
        };
        *value = None;
        true
    }
}

pub(crate) fn save(output: &mut Output) -> Result<(), Failure> {
    let mut all = Writer(format::HEADER.to_vec());
    for (name, state) in states() {
        let mut value = Writer::default();
        let saved = state
            .save(&mut value)
            .and_then(|()| all.serialize_str(name));
        let saved = saved.and_then(|()| all.serialize_bytes(&value.0));
        saved.map_err(|error| failure(name, "cannot be saved", error))?;
    }
    output.append(&all.0);
    Ok(())
}

/// `saved` is empty after a crash, which leaves nothing to take over.
pub(crate) fn restore(saved: &[u8]) -> Result<(), Failure> {
    let unknown = || {
        Failure::new(
            Status::ERROR,
            "a newer replug built the version that saved the state",
        )
    };
    if saved.is_empty() {
        return Ok(());
    }
    let mut all = Reader(saved.strip_prefix(format::HEADER).ok_or_else(unknown)?);
    while !all.0.is_empty() {
        let name = <&str>::deserialize(&mut all).map_err(|_| unknown())?;
        let value = <&[u8]>::deserialize(&mut all).map_err(|_| unknown())?;
        if let Some((_, state)) = states().find(|(known, _)| *known == name) {
            let restored = state.restore(&mut Reader(value));
            restored.map_err(|error| failure(name, "no longer fits its type", error))?;
        }
    }
    Ok(())
}

fn failure(name: &str, what: &str, error: format::Error) -> Failure {
    Failure::new(Status::ERROR, format!("the state {name} {what} ({error})"))
}
