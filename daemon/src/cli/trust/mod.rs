//! The commands that pin and sign plugins.

pub mod hash;
pub mod keygen;
pub mod sign;
pub mod signer;

use super::local_builder;
use anyhow::{Result, anyhow};
use replug_core::{Limits, Name, Snapshot};
use std::path::PathBuf;

/// The variable that holds a secret key's password.
const PASSWORD_VARIABLE: &str = "REPLUG_KEY_PASSWORD";

/// The plugins at these paths. It is an error if any cannot be read.
fn read_plugins(paths: &[PathBuf], limits: &Limits) -> Result<Vec<(Name, Snapshot)>> {
    let mut found = Vec::new();
    for path in paths {
        found.extend(local_builder::read(path, limits)?);
    }
    let mut plugins = Vec::new();
    for (name, snapshot) in found {
        plugins.push((name, snapshot.map_err(|reason| anyhow!(reason))?));
    }
    Ok(plugins)
}
