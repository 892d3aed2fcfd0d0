---
# Written against replug 0.1.0, and frozen: add to it at a release, never change it.
# A provider and a subscriber, written without the prelude.

[package.metadata.replug]
provides = ["store"]
---
use replug_sdk::{Event, Result, State};

#[replug_sdk::state]
static SEEN: State<Vec<String>> = State::new();

#[replug_sdk::init]
fn start() {}

#[replug_sdk::shutdown]
fn stop() -> Result<()> {
    log::info!("the stock is counted");
    Ok(())
}

#[replug_sdk::subscribe("orders.*", "refunds.*")]
fn record(event: Event<String>) {
    SEEN.lock().push(format!("{} {}", event.topic, event.data));
}

#[replug_sdk::subscribe("quotes.wanted")]
fn quote(event: Event) -> Result<usize> {
    Ok(event.data.as_str().ok_or("name an item")?.len())
}

#[replug_sdk::subscribe("ping")]
#[replug_sdk::subscribe("pong")]
fn answer(_: Event) -> bool {
    true
}

#[replug_sdk::subscribe("replug.update")]
fn on_update(event: Event) {
    log::info!("{} was updated", event.data["name"].as_str().unwrap());
}

#[replug_sdk::command]
fn subtract(x: i64, y: i64) -> i64 {
    x - y
}

#[replug_sdk::command]
fn get() -> Vec<String> {
    SEEN.lock().clone()
}
