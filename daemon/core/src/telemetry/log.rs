//! What a plugin logs. Each line goes on to `tracing`, and the most recent ones are kept.

use crate::model::request_id::RequestId;
use crate::model::time::now_ms;
use parking_lot::Mutex;
use replug_watcher::Name;
use replug_watcher::text::one_line;
use serde::Serialize;
use std::collections::VecDeque;

/// The daemon's log buffers a fixed number of lines, so their length must be bounded too.
const MAX_MESSAGE: usize = 8 << 10;
const KEPT_LINES: usize = 200;
const KEPT_BYTES_A_LINE: usize = 2000;

/// One line of a plugin's log.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LogLine {
    /// When it was logged, in milliseconds since 1970.
    pub time: u64,
    /// How serious it is.
    pub level: LogLevel,
    /// The generation that logged it.
    pub generation: u64,
    /// The request during which it was logged, if that has an id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<RequestId>,
    /// Up to 2,000 bytes of what the plugin wrote, control characters included.
    pub message: String,
}

/// The level of a [`LogLine`], as in the `log` crate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "they are the usual five")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

impl LogLevel {
    /// From its name in the ABI.
    pub(crate) fn from_abi(name: &str) -> Self {
        match name {
            "ERROR" => Self::Error,
            "WARN" => Self::Warn,
            "DEBUG" => Self::Debug,
            "TRACE" => Self::Trace,
            _ => Self::Info,
        }
    }
}

pub(crate) struct PluginLog {
    plugin: Name,
    recent: Mutex<VecDeque<LogLine>>,
}

impl PluginLog {
    pub fn new(plugin: Name) -> Self {
        Self {
            plugin,
            recent: Mutex::default(),
        }
    }

    pub fn write(
        &self,
        level: LogLevel,
        generation: u64,
        request_id: Option<RequestId>,
        message: &str,
    ) {
        // Control characters are escaped, so that a plugin's text cannot forge a line of the log.
        let (plugin, text) = (&*self.plugin, one_line(truncated(message, MAX_MESSAGE)));
        // `tracing` wants the level to be known at compile time.
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(target: "replug::plugin", plugin, generation, request_id = request_id.map(tracing::field::display), "{text}")
            };
        }
        match level {
            LogLevel::Error => log!(error),
            LogLevel::Warn => log!(warn),
            LogLevel::Info => log!(info),
            LogLevel::Debug => log!(debug),
            LogLevel::Trace => log!(trace),
        }
        let message = truncated(message, KEPT_BYTES_A_LINE).to_owned();
        let mut recent = self.recent.lock();
        if recent.len() == KEPT_LINES {
            recent.pop_front();
        }
        recent.push_back(LogLine {
            time: now_ms(),
            level,
            generation,
            request_id,
            message,
        });
    }

    pub fn recent(&self) -> Vec<LogLine> {
        self.recent.lock().iter().cloned().collect()
    }
}

fn truncated(text: &str, max: usize) -> &str {
    &text[..text.floor_char_boundary(max)]
}
