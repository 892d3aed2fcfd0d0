//! What the daemon learns about a crash from the worker's last output.

use super::symbols::{Symbols, log_lines};
use crate::runner::native::image::Image;

/// Starts the line that says what the crashing thread was doing.
pub(super) const ACTIVITY: &str = "replug-crash-activity: ";
/// Starts the line with its stack: hexadecimal offsets from the start of the plugin's library.
pub(super) const STACK: &str = "replug-crash-stack:";

/// How Rust's runtime and the worker start a line about an error that ends the process.
const FATAL: [&str; 3] = [
    "fatal runtime error",
    "memory allocation of",
    "the worker cannot",
];

#[derive(Default)]
pub(in crate::runner) struct LastOutput {
    fatal_error: Option<String>,
    activity: Option<String>,
    offsets: Option<Vec<u64>>,
}

pub(in crate::runner) struct Crash {
    pub reason: String,
    /// Lines for the log.
    pub backtrace: Vec<String>,
}

impl LastOutput {
    /// Takes note of a line. True if it is the signal handler's, and so not for the log.
    ///
    /// The first report counts: a stack overflow, for one, is reported again as Rust aborts.
    pub fn read(&mut self, line: &str) -> bool {
        if let Some(activity) = line.strip_prefix(ACTIVITY) {
            self.activity.get_or_insert_with(|| activity.to_owned());
            return true;
        }
        if let Some(words) = line.strip_prefix(STACK) {
            let offsets = words
                .split(' ')
                .filter_map(|word| u64::from_str_radix(word, 16).ok());
            self.offsets.get_or_insert_with(|| offsets.collect());
            return true;
        }
        if FATAL.iter().any(|start| line.starts_with(start)) {
            self.fatal_error = Some(line.to_owned());
        }
        false
    }

    /// Whether [`Self::explain`] reads debug information, and so takes a while.
    pub fn has_stack(&self) -> bool {
        self.offsets.is_some()
    }

    /// `how` is how the worker that ran `image` ended, such as "was killed by SIGSEGV".
    pub fn explain(self, how: &str, image: &Image) -> Crash {
        let mut frames = Vec::new();
        if let Some(offsets) = &self.offsets
            && let Ok(library) = image.bytes()
        {
            frames = Symbols::read(&library).short_backtrace(offsets);
        }
        let mut reason = format!("the worker {how}");
        if let Some(activity) = self.activity {
            reason += &format!(" {activity}");
        }
        // The project's own files have relative paths, and tell its author more than a dependency's.
        let places = frames.iter().filter_map(|frame| frame.place.as_ref());
        let lines = Vec::from_iter(places.filter(|place| place.line.is_some()));
        let own = lines.iter().find(|place| !place.file.starts_with('/'));
        if let Some(place) = own.or(lines.first()) {
            reason += &format!(" at {place}");
        }
        if let Some(error) = self.fatal_error {
            reason += &format!(": {error}");
        }
        Crash {
            reason,
            backtrace: log_lines(&frames),
        }
    }
}
