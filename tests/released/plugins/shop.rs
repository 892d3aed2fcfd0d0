---
# Written against replug 0.1.0, and frozen: add to it at a release, never change it.
# Metadata, hooks, logging, state, and every host function.

[package]
version = "1.2.3"
description = "Sells tea"
authors = ["Ada"]

[package.metadata.replug]
title = "Shop"
icon = "🍵"
tags = ["retail"]
requires = ["store"]
pages = [{ id = "front", title = "Front", html = "<p>Tea</p>", start = true }]
menus = [
    { id = "shop", caption = "Shop" },
    { id = "tea", caption = "Tea", parent = "shop", order = 1, command = "order", arguments = ["tea"] },
]
shortcuts = [{ id = "tea", caption = "Tea", key = "Alt+T", page = "front", command = "order", arguments = ["tea"] }]

[package.metadata.replug.settings]
greeting = { type = "string", default = "Hello", title = "Greeting", description = "What to say" }
size = { type = "string", choices = ["small", "large"] }
rate = { type = "number", default = 0.5 }
open = { type = "boolean", default = true }
teas = { type = "list", default = ["green"] }

[package.metadata.replug.settings.db]
description = "The database"
port = { type = "integer", default = 5432, min = 1, max = 65535 }
password = { type = "string", secret = true }
---
use replug_sdk::prelude::*;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Ledger {
    starts: u32,
    orders: Vec<String>,
}

#[state]
static LEDGER: State<Ledger> = State::new();

#[init]
fn start() -> Result<()> {
    if host::data_dir()?.join("closed").exists() {
        return Err("the shop is closed".into());
    }
    LEDGER.lock().starts += 1;
    log::info!("the shop opens");
    Ok(())
}

#[shutdown]
fn stop() {
    log::warn!("the shop closes");
}

#[command]
fn ledger() -> Ledger {
    LEDGER.lock().clone()
}

#[command]
fn order(item: &str) -> Result<()> {
    LEDGER.lock().orders.push(item.into());
    host::publish("orders.placed", item)
}

#[command]
fn quote(item: Value) -> Result<Vec<(String, Result<Value, String>)>> {
    let responses = host::collect("quotes.wanted", item)?.into_iter();
    Ok(responses.map(|response| (response.plugin, response.result)).collect())
}

#[command]
fn calls() -> Result<(i64, i64, Vec<String>, bool)> {
    Ok((
        host::call("stock", "subtract", (5, 3))?,
        host::call("store", "subtract", json!({ "y": 5, "x": 3 }))?,
        host::call("store", "get", ())?,
        host::call::<()>("nobody", "get", ()).is_err(),
    ))
}

#[command]
fn settings() -> Result<Value> {
    host::settings()
}

#[command]
fn visits() -> Result<usize> {
    let path = host::data_dir()?.join("visits");
    let visits = std::fs::read(&path).unwrap_or_default().len() + 1;
    std::fs::write(path, vec![0; visits])?;
    Ok(visits)
}

#[command]
fn close() -> Result<()> {
    Ok(std::fs::write(host::data_dir()?.join("closed"), "")?)
}
