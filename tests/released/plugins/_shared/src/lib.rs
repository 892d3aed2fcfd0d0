// Written against replug 0.1.0, and frozen: add to it at a release, never change it.
// A command in a dependency counts as the plugin's own.

#[replug_sdk::command]
pub fn seven() -> u8 {
    7
}
