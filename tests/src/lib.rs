//! Drives the real `replug` binary from outside, for the tests and the benchmarks.

#![allow(
    missing_docs,
    reason = "the names say it, and nothing outside this folder uses them"
)]

mod background;
mod consul;
mod daemon;
mod edits;
mod events;
mod http;
mod load;
pub mod proc;
mod project;
mod proxy;
mod servers;

pub use background::Background;
pub use consul::{Agent, free_port};
pub use daemon::{Daemon, Launcher};
pub use edits::{Edit, Sources};
pub use events::EventLog;
pub use http::{Answer, Http};
pub use load::Callers;
pub use project::{Project, Ran, copy_tree, repository, run, tool};
pub use proxy::{Fault, Proxy};
pub use servers::{CONVENTIONS, python_server};

use std::time::{Duration, Instant};

/// Generous, because a test may wait behind a cold build on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `probe` gives a value. Its last error explains a timeout.
#[track_caller]
pub fn wait_for<T>(mut probe: impl FnMut() -> Result<T, String>) -> T {
    let started = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(state) => assert!(started.elapsed() < PATIENCE, "gave up waiting: {state}"),
        }
        std::thread::sleep(
            (started.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(50)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(|| holds().then_some(()).ok_or_else(|| what.to_owned()));
}

#[track_caller]
pub fn assert_contains(text: impl std::fmt::Display, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// A plugin with the prelude imported on line 1, so that `items` start on line 2.
pub fn plugin(items: &str) -> String {
    format!("use replug_sdk::prelude::*;\n{items}\n")
}

/// As [`plugin`], with this TOML in its `[package.metadata.replug]`.
pub fn declaring(metadata: &str, items: &str) -> String {
    format!(
        "---\n[package.metadata.replug]\n{metadata}\n---\n{}",
        plugin(items)
    )
}

/// A plugin whose command `get` answers `value`.
pub fn answering(value: impl Into<i64>) -> String {
    plugin(&format!(
        "#[command] fn get() -> i64 {{ {} }}",
        value.into()
    ))
}

/// `code` with a comment that no cache has seen.
pub fn uncached(code: &str) -> String {
    format!("{code}// {}\n", fastrand::u128(..))
}

/// The `Cargo.toml` of a library crate.
pub fn manifest(name: &str, rest: &str) -> String {
    format!("[package]\nname = \"{name}\"\nversion = \"0.1.0\"\nedition = \"2024\"\n{rest}\n")
}

/// `text` as editors on other systems save it.
pub fn as_people_save(text: &str) -> [Vec<u8>; 4] {
    let crlf = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| crlf.encode_utf16().flat_map(unit).collect();
    [
        text.into(),
        crlf.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ]
}

/// The long form of a test under `tests/run --soak`, and otherwise the short one.
pub fn soak_or<T>(long: T, short: T) -> T {
    if std::env::var_os("SOAK").is_some() {
        long
    } else {
        short
    }
}

/// Declares a test for each isolation, from a function that takes the `--isolation` value.
#[macro_export]
macro_rules! in_both_modes {
    ($(fn $name:ident($mode:ident) $body:block)*) => {$(
        mod $name {
            use super::*;
            fn check($mode: &str) $body
            #[test]
            fn process() { check("process") }
            #[test]
            fn in_process() { check("in-process") }
        }
    )*};
}
