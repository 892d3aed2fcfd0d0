//! The commands that act on a running daemon.

pub mod call;
pub mod emit;
pub mod reload;
mod responses;
pub mod settings;

use anyhow::{Result, anyhow, bail};
use serde_json::value::RawValue;
use std::io::Read;

/// JSON from the command line, or from stdin for `-`.
fn request_body(given: Option<&str>) -> Result<Vec<u8>> {
    let text = match given {
        None => return Ok(Vec::new()),
        Some("-") => {
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            replug_watcher::text::decode(&bytes)
                .map_err(|why| anyhow!("stdin: {why}"))?
                .into_owned()
        }
        Some(text) => text.to_owned(),
    };
    if let Err(error) = serde_json::from_str::<&RawValue>(&text) {
        bail!(
            r#"that is not JSON ({error}): put it in single quotes, as in '{{"x":1}}' or '"text"'"#
        );
    }
    Ok(text.into_bytes())
}
