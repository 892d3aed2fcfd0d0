//! A server as a goplugin config lists it.

use replug_watcher::Name;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The parts of the config that replug uses.
#[derive(Deserialize)]
pub(crate) struct GopluginConfig {
    #[serde(default)]
    pub plugins: BTreeMap<String, GopluginEntry>,
    #[serde(default)]
    pub hosts: BTreeMap<String, GopluginHost>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct GopluginEntry {
    pub author: String,
    pub md5: String,
    pub exec: String,
    pub exec_args: Vec<String>,
    pub exec_file: String,
    pub exec_time: u32,
    pub comm_type: String,
}

#[derive(Deserialize)]
pub(crate) struct GopluginHost {
    #[serde(default)]
    pub plugins: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Listed {
    pub config: PathBuf,
    pub name: Name,
    /// The name of its `exec_file`, without the folder.
    pub file: String,
    pub author: Option<String>,
    /// Its `exec` and `exec_args`.
    pub words: Vec<Word>,
    pub checksums: Checksums,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Word {
    /// Its `exec_file`, which the private copy stands in for.
    OwnFile,
    Other(OsString),
}

/// The `md5` that the config had at the start, and each that has passed since, so that a version can be gone back to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Checksums(Arc<Mutex<Vec<String>>>);

impl Checksums {
    pub fn lock(&self) -> MutexGuard<'_, Vec<String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The config is read again for them at each load, so they are no change of the rules.
impl PartialEq for Checksums {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl GopluginConfig {
    /// An error starts with its line.
    pub fn parse(text: &str) -> Result<Self, String> {
        toml::from_str(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = replug_watcher::text::line_at(text.as_bytes(), offset);
            format!("line {line}: {}", error.message().trim())
        })
    }
}

impl Listed {
    /// Whether its file is the program, rather than an interpreter's argument.
    pub fn runs_by_itself(&self) -> bool {
        self.words[0] == Word::OwnFile
    }

    pub fn command_line(&self, copy: &Path) -> Vec<OsString> {
        let spell = |word: &Word| match word {
            Word::OwnFile => copy.into(),
            Word::Other(text) => text.clone(),
        };
        self.words.iter().map(spell).collect()
    }
}
