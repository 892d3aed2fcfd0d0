---
# Written against replug 0.1.0, and frozen: add to it at a release, never change it.
# `async fn` under every attribute.

[dependencies]
tokio = { version = "1", features = ["rt-multi-thread"] }
---
use replug_sdk::prelude::*;

#[state]
static BASE: State<u8> = State::new();

#[init]
async fn start() -> Result<()> {
    let base = tokio::spawn(async { 40 }).await?;
    *BASE.lock() = base;
    Ok(())
}

#[shutdown]
async fn stop() {
    let _ = tokio::spawn(async { log::info!("the tasks end") }).await;
}

#[command]
async fn add(x: u8) -> Result<u8> {
    Ok(tokio::spawn(async move { *BASE.lock() + x }).await?)
}

#[subscribe("tasks.add")]
async fn on_add(event: Event<u8>) -> Result<u8> {
    add(event.data).await
}
