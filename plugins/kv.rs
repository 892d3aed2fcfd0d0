---
[package]
version = "1.0.0"
description = "Keeps texts by key, in an embedded database"

[package.metadata.replug]
title = "Key-value store"
icon = "🗄️"
provides = ["store"]

[dependencies]
redb = "3"
---
use redb::{Database, DatabaseError, ReadableDatabase, TableDefinition};
use replug_sdk::prelude::*;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const TABLE: TableDefinition<&str, &str> = TableDefinition::new("texts");

static DATABASE: Mutex<Option<Arc<Database>>> = Mutex::new(None);

/// Opens the database on first use. `#[init]` would be too early: the previous version holds the
/// file's lock until its own last call has ended.
fn database() -> Result<Arc<Database>> {
    let mut open = DATABASE.lock().unwrap();
    if let Some(database) = &*open {
        return Ok(database.clone());
    }
    let (path, began) = (host::data_dir()?.join("kv.redb"), Instant::now());
    let database = loop {
        match Database::create(&path) {
            Err(DatabaseError::DatabaseAlreadyOpen) if began.elapsed().as_secs() < 10 => {
                std::thread::sleep(Duration::from_millis(5));
            }
            opened => break opened?,
        }
    };
    let creation = database.begin_write()?;
    creation.open_table(TABLE)?;
    creation.commit()?;
    Ok(open.insert(Arc::new(database)).clone())
}

#[shutdown]
fn close() {
    DATABASE.lock().unwrap().take();
}

/// The text under a key, or null.
#[command]
fn get(key: &str) -> Result<Option<String>> {
    let table = database()?.begin_read()?.open_table(TABLE)?;
    Ok(table.get(key)?.map(|text| text.value().to_owned()))
}

/// Stores a text under a key, durably.
#[command]
fn set(key: &str, text: &str) -> Result<()> {
    let change = database()?.begin_write()?;
    change.open_table(TABLE)?.insert(key, text)?;
    Ok(change.commit()?)
}
