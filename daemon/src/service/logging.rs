//! Sets up the log.

use super::terminal::Terminal;
use anyhow::{Context, Result};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

/// Lines that stderr has not taken yet. Beyond this they are dropped: nothing waits for the log.
const BACKLOG: usize = 8192;

/// Dropping this writes out what is left.
pub struct Logging(#[expect(dead_code, reason = "held for its destructor")] WorkerGuard);

pub fn start(filter: Option<&str>, terminal: &Terminal) -> Result<Logging> {
    let buffered = NonBlockingBuilder::default().buffered_lines_limit(BACKLOG);
    let (stderr, guard) = buffered.finish(terminal.writer());
    let text = fmt::layer().with_target(false).with_ansi(Terminal::has_colour());
    let filter = parse_filter(filter.unwrap_or("info"))?;
    tracing_subscriber::registry().with(filter).with(text.with_writer(stderr)).try_init()?;
    Ok(Logging(guard))
}

fn parse_filter(filter: &str) -> Result<EnvFilter> {
    let remedy = || {
        format!("{filter:?} is not a log filter: write error, warn, info, debug or TARGET=LEVEL")
    };
    // To tracing a bare word is a target, so a misspelt level would silence everything.
    let mut words = filter.split(',').filter(|directive| !directive.contains('='));
    words
        .try_for_each(|word| word.trim().parse::<tracing::level_filters::LevelFilter>().map(drop))
        .with_context(remedy)?;
    EnvFilter::try_new(filter).with_context(remedy)
}
