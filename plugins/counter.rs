//! State that survives reloads: call `increment`, edit this file, and call it again.

use replug_sdk::prelude::*;

#[state]
static COUNT: State<u64> = State::new();

/// Adds to the count, by 1 unless told otherwise, and gives the new count.
#[command]
fn increment(by: Option<u64>) -> u64 {
    let mut count = COUNT.lock();
    *count = count.saturating_add(by.unwrap_or(1));
    *count
}
