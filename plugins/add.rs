use replug_sdk::prelude::*;

/// Adds two numbers.
#[command]
fn add(x: i64, y: i64) -> i64 {
    x + y
}
