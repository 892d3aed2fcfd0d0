//! The commands that look at a running daemon.

pub mod events;
pub mod list;
pub mod show;

use serde_json::Value;

/// The text of a JSON string. Another version's daemon may lack a field, so anything else is empty.
fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// The items of a JSON array. Anything else has none.
fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
