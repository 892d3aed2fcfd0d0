//! The numbered copies of one plugin's durable state.
//!
//! `state/PLUGIN/set-aside.NUMBER/` holds a checkpoint for each state, and `about.json`, which is a
//! [`StateCopy`] with `"format":1`. The folder appears whole, and nothing in it is ever changed.

use super::sealed;
use crate::model::state::StateCopy;
use crate::model::time::now_ms;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

const FORMAT: u32 = 1;
const PREFIX: &str = "set-aside.";
const ABOUT: &str = "about.json";
/// For each plugin.
const MAX_COPIES: usize = 20;

#[derive(Serialize, Deserialize)]
struct About {
    format: u32,
    #[serde(flatten)]
    copy: StateCopy,
}

/// One state's part of a new copy.
pub(super) struct Part<'a> {
    pub state: &'a str,
    pub file_name: String,
    pub value: &'a File,
}

/// The copy with this number, among the checkpoints in `folder`.
pub(super) fn path(folder: &Path, number: u32) -> PathBuf {
    folder.join(format!("{PREFIX}{number}"))
}

/// Oldest first.
pub(super) fn list(folder: &Path) -> io::Result<Vec<StateCopy>> {
    let mut copies = Vec::new();
    for name in file_names(folder)? {
        let Some(number) = name
            .strip_prefix(PREFIX)
            .and_then(|number| number.parse().ok())
        else {
            continue;
        };
        let about = fs::read(folder.join(&name).join(ABOUT)).ok();
        let about = about.and_then(|json| serde_json::from_slice::<About>(&json).ok());
        copies.push(match about.filter(|about| about.format == FORMAT) {
            Some(about) => StateCopy {
                number,
                ..about.copy
            },
            // Its checkpoints may be whole, and its number must not be given out again.
            None => StateCopy {
                number,
                time: 0,
                reason: format!("its {ABOUT} cannot be read"),
                states: Vec::new(),
            },
        });
    }
    copies.sort_by_key(|copy| copy.number);
    Ok(copies)
}

/// Makes a copy, by way of the `scratch` folder, and gives its number. If there are too many then,
/// this deletes one, but never the one that is `in_use`.
pub(super) fn add(
    folder: &Path,
    scratch: &Path,
    parts: &[Part<'_>],
    reason: &str,
    in_use: Option<u32>,
) -> io::Result<u32> {
    let mut copies = list(folder)?;
    let copy = StateCopy {
        number: copies
            .last()
            .map_or(1, |last| last.number.saturating_add(1)),
        time: now_ms(),
        reason: reason.to_owned(),
        states: parts.iter().map(|part| part.state.to_owned()).collect(),
    };
    let (number, made) = (copy.number, tempfile::tempdir_in(scratch)?);
    for part in parts {
        sealed::copy(
            part.value,
            &File::create_new(made.path().join(&part.file_name))?,
        )?;
    }
    let mut about = File::create_new(made.path().join(ABOUT))?;
    about.write_all(&serde_json::to_vec(&About {
        format: FORMAT,
        copy: copy.clone(),
    })?)?;
    about.sync_all()?;
    File::open(made.path())?.sync_all()?;
    fs::rename(made.path(), path(folder, number))?;
    File::open(folder)?.sync_all()?;
    copies.push(copy);
    let excess = copies.len().saturating_sub(MAX_COPIES);
    copies.retain(|copy| Some(copy.number) != in_use);
    for _ in 0..excess {
        let old = path(folder, copies.remove(least_needed(&copies)).number);
        match fs::remove_dir_all(&old) {
            Ok(()) => tracing::warn!(
                "{} is deleted, as {MAX_COPIES} copies are kept",
                old.display()
            ),
            Err(error) => tracing::warn!("cannot delete {}: {error}", old.display()),
        }
    }
    Ok(number)
}

/// The oldest of those with the commonest reason. A type that drops something at every reload thus
/// crowds out only its own copies.
fn least_needed(copies: &[StateCopy]) -> usize {
    let alike = |index: &usize| {
        copies
            .iter()
            .filter(|other| other.reason == copies[*index].reason)
            .count()
    };
    (0..copies.len()).rev().max_by_key(alike).unwrap_or(0)
}

pub(super) fn file_names(folder: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(folder) {
        Ok(entries) => entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}
