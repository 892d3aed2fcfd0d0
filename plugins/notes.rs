---
[package]
description = "Keeps notes in whichever plugin provides a store"

[package.metadata.replug]
requires = ["store"]
---
use replug_sdk::prelude::*;

/// Writes a note.
#[command]
fn write(title: &str, text: &str) -> Result<()> {
    host::call("store", "set", (format!("notes/{title}"), text))
}

/// Reads a note.
#[command]
fn read(title: &str) -> Result<String> {
    let text: Option<String> = host::call("store", "get", [format!("notes/{title}")])?;
    Ok(text.ok_or("there is no such note")?)
}
