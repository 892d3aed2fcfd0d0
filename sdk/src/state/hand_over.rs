//! The plugin's side of a hand-over: writing its states out, and taking them over.
//!
//! Calls have to wait from the moment that the state is copied until the new version serves. So the
//! copy is made as late as it can be: when `#[init]` first locks a state, or else after it.

use super::Carried;
use super::format::{self, HEADER, HEADER_OF_ONE};
use super::reader::Reader;
use super::writer::Writer;
use crate::abi::{Op, Status};
use crate::connection::request_host;
use crate::item::states;
use crate::outcome::Failure;
use crate::output::Output;
use serde::{Deserialize, Serializer};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

/// The states do not have their values yet.
static IS_EXPECTED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// A type's own `Deserialize` or `Default` may lock another state, and must not wait for itself.
    static IS_RESTORING: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn expect_hand_over() {
    IS_EXPECTED.store(true, Ordering::Release);
}

/// Returns once the states have their values.
#[inline]
pub(super) fn wait() {
    if IS_EXPECTED.load(Ordering::Acquire) {
        ask_for_state();
    }
}

#[cold]
fn ask_for_state() {
    if IS_RESTORING.get() {
        return;
    }
    // This version is rejected, and the host reports why. Its code must not go on with an empty
    // state, which it might write over the user's files. A second panic would abort the host.
    if let Err(error) = request_host(Op::NEED_STATE, "", b"")
        && !std::thread::panicking()
    {
        std::panic::resume_unwind(Box::new(error.to_string()));
    }
}

/// Writes all states at once, for a version that was built by the first release.
pub(crate) fn save(output: &mut Output) -> Result<(), Failure> {
    let mut all = Writer {
        bytes: HEADER.to_vec(),
        send: Some(&mut |part| output.append(part)),
    };
    for (name, state) in states() {
        let mut value = Writer::default();
        let saved = state
            .save(&mut value)
            .and_then(|()| all.serialize_str(name));
        let saved = saved.and_then(|()| all.serialize_bytes(&value.bytes));
        saved.map_err(|error| failure(name, "cannot be saved", error))?;
    }
    all.flush();
    Ok(())
}

pub(crate) fn save_one(name: &[u8], output: &mut Output) -> Result<(), Failure> {
    let (name, state) = named(name)?;
    let mut writer = Writer {
        bytes: HEADER_OF_ONE.to_vec(),
        send: Some(&mut |part| output.append(part)),
    };
    let saved = state.save(&mut writer);
    saved.map_err(|error| failure(name, "cannot be saved", error))?;
    writer.flush();
    Ok(())
}

pub(crate) fn touched(name: &[u8], output: &mut Output) -> Result<(), Failure> {
    let is_touched = named(name)?.1.take_touched();
    output.append(if is_touched { b"true" } else { b"false" });
    Ok(())
}

/// Takes over what [`save`] wrote, if anything, and ends the hand-over.
pub(crate) fn restore(saved: &[u8]) -> Result<(), Failure> {
    let unknown = || {
        let message = "a newer replug built the version that saved the state";
        Failure::new(Status::ERROR, message)
    };
    if !saved.is_empty() {
        let mut all = Reader(saved.strip_prefix(HEADER).ok_or_else(unknown)?);
        while !all.0.is_empty() {
            let name = <&str>::deserialize(&mut all).map_err(|_| unknown())?;
            let value = <&[u8]>::deserialize(&mut all).map_err(|_| unknown())?;
            if let Ok((name, state)) = named(name.as_bytes()) {
                replace_value(name, state, value)?;
            }
        }
    }
    IS_EXPECTED.store(false, Ordering::Release);
    Ok(())
}

pub(crate) fn restore_one(name: &[u8], saved: &[u8]) -> Result<(), Failure> {
    let (name, state) = named(name)?;
    let Some(value) = saved.strip_prefix(HEADER_OF_ONE) else {
        let message = format!("the state {name} is damaged, or a newer replug saved it");
        return Err(Failure::new(Status::ERROR, message));
    };
    replace_value(name, state, value)
}

fn replace_value(name: &str, state: &dyn Carried, value: &[u8]) -> Result<(), Failure> {
    struct Restoring;
    impl Drop for Restoring {
        fn drop(&mut self) {
            IS_RESTORING.set(false);
        }
    }
    IS_RESTORING.set(true);
    let _restoring = Restoring;
    // It may hold an earlier copy, and there need not be room for two.
    state.clear();
    let restored = state.restore(&mut Reader(value));
    restored.map_err(|error| failure(name, "no longer fits its type", error))
}

fn named(name: &[u8]) -> Result<(&'static str, &'static dyn Carried), Failure> {
    let found = states().find(|(known, _)| known.as_bytes() == name);
    found.ok_or_else(|| Failure::new(Status::UNKNOWN, "no such state"))
}

fn failure(name: &str, what: &str, error: format::Error) -> Failure {
    Failure::new(Status::ERROR, format!("the state {name} {what} ({error})"))
}
