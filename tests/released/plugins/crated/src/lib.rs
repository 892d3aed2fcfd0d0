// Written against replug 0.1.0, and frozen: add to it at a release, never change it.
// A crate of an older edition, with a path dependency.

use replug_sdk::prelude::*;

#[command]
fn double() -> u8 {
    2 * shared::seven()
}
