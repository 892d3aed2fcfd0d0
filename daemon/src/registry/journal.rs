//! A plugin's most recent log lines.

use parking_lot::Mutex;
use serde::Serialize;
use std::collections::VecDeque;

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

impl Journal {
    pub fn add(&self, level: &'static str, generation: u64, message: &str) {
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
