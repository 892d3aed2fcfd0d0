use replug_sdk::{ClientError, prelude::*};
use std::fs;
use std::time::Duration;

const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

/// Keeps a text in this node's data directory, until it is a week old.
#[command]
fn keep(name: &str, text: &str) -> Result<()> {
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric()) {
        return Err(ClientError::unprocessable("a name has only letters and digits").into());
    }
    Ok(fs::write(host::data_dir()?.join(name), text)?)
}

/// Deletes the texts that are too old, and says how many there were.
///
/// Each node has its own files, so each runs this. For a shared store, add `fleet`.
#[command]
#[cron("0 3 * * *")]
fn sweep() -> Result<u32> {
    let mut deleted = 0;
    for entry in fs::read_dir(host::data_dir()?)? {
        let entry = entry?;
        let age = entry.metadata()?.modified()?.elapsed();
        if age.is_ok_and(|age| age > KEPT_FOR) {
            fs::remove_file(entry.path())?;
            deleted += 1;
        }
    }
    log::info!("deleted {deleted} old texts");
    Ok(deleted)
}
