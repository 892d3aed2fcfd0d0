//! Sends the `log` crate's records to the host.

use crate::abi::Op;
use log::{Level, LevelFilter, Log, Metadata, Record};
use std::fmt::{self, Write};

struct ToHost;

pub(crate) fn install(level: u32) {
    if log::set_logger(&ToHost).is_ok() {
        log::set_max_level(match level {
            0 => LevelFilter::Off,
            1 => LevelFilter::Error,
            2 => LevelFilter::Warn,
            3 => LevelFilter::Info,
            4 => LevelFilter::Debug,
            _ => LevelFilter::Trace,
        });
    }
}

/// Adds the remedy to the message of a failure that came from installing a second logger.
///
/// It goes by the text, as the crates that install loggers panic with the error or wrap it.
pub(crate) fn explain_second_logger(message: &mut String) {
    const DEBUG: &str = "SetLoggerError(())";
    const DISPLAY: &str = "attempted to set a logger after the logging system was already";
    const REMEDY: &str = "; replug has already installed the logger, which sends records to its \
                          log: remove the call that installs another, or write `try_init().ok()`";
    // The failure of a plugin that this one called has the remedy already.
    if (message.contains(DEBUG) || message.contains(DISPLAY)) && !message.contains(REMEDY) {
        message.push_str(REMEDY);
    }
}

impl Log for ToHost {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record<'_>) {
        let mut text = Text::default();
        // If a `Display` fails, what it has written is still logged.
        let _ = write!(text, "{}", record.args());
        if record.target().starts_with("tracing::span") || text.is_span() {
            return;
        }
        // Old versions of `log`, which a plugin's lock file may hold, lack `Level::as_str`.
        let level = match record.level() {
            Level::Error => "ERROR",
            Level::Warn => "WARN",
            Level::Info => "INFO",
            Level::Debug => "DEBUG",
            Level::Trace => "TRACE",
        };
        // A message that cannot be logged has nowhere else to go.
        let _ = crate::connection::request_host(Op::LOG, level, text.written.as_bytes());
    }

    fn flush(&self) {}
}

/// A record's text, which notes how it was put together.
///
/// Without a subscriber, `tracing` makes a record of each span. One without fields has a target of its
/// own. One with fields looks like any message, except that it is written in the pieces `name`, `;`,
/// ` `, `field` and `=`. A message in a format string has `; ` as one piece.
#[derive(Default)]
struct Text {
    written: String,
    pieces: usize,
    /// How many of the three fixed pieces were in their places.
    marks: usize,
}

impl Text {
    fn is_span(&self) -> bool {
        self.marks == 3
    }
}

impl Write for Text {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        self.marks += usize::from(matches!(
            (self.pieces, piece),
            (1, ";") | (2, " ") | (4, "=")
        ));
        self.pieces += 1;
        self.written.push_str(piece);
        Ok(())
    }
}
