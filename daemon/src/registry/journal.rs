//! What a plugin logs: on to tracing, and the most recent lines kept at hand.

use parking_lot::Mutex;
use serde::Serialize;
use std::collections::VecDeque;

/// The log's backlog is bounded in lines, so a line must be too.
const LONGEST_MESSAGE: usize = 8 << 10;
const KEPT_LINES: usize = 200;
const KEPT_BYTES_A_LINE: usize = 2000;

#[derive(Default)]
pub(crate) struct Journal(Mutex<VecDeque<Line>>);

#[derive(Clone, Serialize)]
pub(crate) struct Line {
    /// Milliseconds since 1970.
    time: u64,
    level: &'static str,
    generation: u64,
    message: String,
}

impl super::Slot {
    /// Control characters are escaped, so that a plugin's text cannot forge a line of the log.
    pub(super) fn log(&self, level: &str, generation: u64, message: &str) {
        let message = &message[..message.floor_char_boundary(LONGEST_MESSAGE)];
        let (plugin, text) = (&*self.name, crate::text::one_line(message));
        macro_rules! log {
            ($level:ident) => {{
                tracing::$level!(target: "replug::plugin", plugin, generation, "{text}");
                stringify!($level)
            }};
        }
        let level = match level {
            "ERROR" => log!(error),
            "WARN" => log!(warn),
            "DEBUG" => log!(debug),
            "TRACE" => log!(trace),
            _ => log!(info),
        };
        self.journal.add(level, generation, message);
    }
}

impl Journal {
    fn add(&self, level: &'static str, generation: u64, message: &str) {
        let line = Line {
            time: crate::info::now_ms(),
            level,
            generation,
            message: message[..message.floor_char_boundary(KEPT_BYTES_A_LINE)].to_owned(),
        };
        let mut lines = self.0.lock();
        if lines.len() == KEPT_LINES {
            lines.pop_front();
        }
        lines.push_back(line);
    }

    pub fn lines(&self) -> Vec<Line> {
        self.0.lock().iter().cloned().collect()
    }
}
