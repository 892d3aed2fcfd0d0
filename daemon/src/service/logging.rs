//! Sets up the log.

use super::terminal::Terminal;
use anyhow::{Context, Result};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

pub fn start(filter: Option<&str>, terminal: &Terminal) -> Result<()> {
    let text = fmt::layer().with_target(false).with_ansi(Terminal::has_colour());
    let (filter, terminal) = (parse_filter(filter.unwrap_or("info"))?, terminal.clone());
    Ok(tracing_subscriber::registry()
        .with(filter)
        .with(text.with_writer(move || terminal.clone()))
        .try_init()?)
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
