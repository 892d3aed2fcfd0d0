//! The name of a worker's process, which also tells it how to run.
//!
//! It is the worker's one argument. Any others would confuse a plugin that parses its command line.

use replug_watcher::Name;
use std::fmt;

const START: &str = "replug --replug-worker ";

pub(super) struct Title {
    pub name: Name,
    pub log_level: u32,
    /// Whether a library of dependencies is sent before the plugin's own.
    pub has_dependencies: bool,
    pub max_memory: Option<u64>,
}

impl Title {
    /// `None` for a process that is no worker.
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.strip_prefix(START)?.split(' ');
        Some(Self {
            name: words.next()?.parse().ok()?,
            log_level: words.next()?.parse().ok()?,
            has_dependencies: words.next()? == "shared",
            max_memory: words.next().and_then(|bytes| bytes.parse().ok()),
        })
    }
}

impl fmt::Display for Title {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let linkage = if self.has_dependencies {
            "shared"
        } else {
            "static"
        };
        write!(f, "{START}{} {} {linkage}", self.name, self.log_level)?;
        self.max_memory
            .map_or(Ok(()), |bytes| write!(f, " {bytes}"))
    }
}
