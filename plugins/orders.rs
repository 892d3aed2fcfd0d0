//! A publisher. It does not know who listens; `stock.rs` does.

use replug_sdk::prelude::*;
use std::collections::BTreeMap;

/// Announces an order, and does not wait for anyone.
#[command]
fn place(item: &str) -> Result<()> {
    host::publish("orders.placed", item)
}

/// Asks every subscriber about an item, and gives their answers by name.
#[command]
fn quote(item: &str) -> Result<BTreeMap<String, Value>> {
    let responses = host::collect("orders.quote", item)?.into_iter();
    responses
        .map(|response| Ok((response.plugin, response.result?)))
        .collect()
}
