//! A subscriber to the events of `orders.rs`. Try `replug emit orders.placed '"tea"'`.

use replug_sdk::prelude::*;
use std::collections::HashMap;

const OPENING_STOCK: u32 = 10;

#[state]
static SOLD: State<HashMap<String, u32>> = State::new();

/// What a subscriber returns goes to a publisher that asks for responses.
#[subscribe("orders.*")]
fn on_order(event: Event<String>) -> u32 {
    if event.topic == "orders.placed" {
        *SOLD.lock().entry(event.data.clone()).or_default() += 1;
    }
    left(&event.data)
}

/// How many of an item are left.
#[command]
fn left(item: &str) -> u32 {
    OPENING_STOCK.saturating_sub(SOLD.lock().get(item).copied().unwrap_or(0))
}
