//! Sets up the log.

use super::terminal::Terminal;
use crate::config::options::{LogFormat, RunOptions};
use anyhow::{Context, Result};
use std::path::Path;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_appender::rolling::{RollingFileAppender, Rotation};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, Layer, Registry, fmt, reload};

const KEPT_DAYS: usize = 7;
/// Lines that the file has not taken yet. Beyond this they are dropped: nothing waits for the log.
const BACKLOG: usize = 4096;

/// Dropping this writes out what is left for the file.
pub struct Logging {
    filter: reload::Handle<EnvFilter, Registry>,
    _file: Option<WorkerGuard>,
}

impl Logging {
    pub fn start(options: &RunOptions, terminal: &Terminal) -> Result<Self> {
        let (filter, handle) = reload::Layer::new(filter(options)?);
        let (format, terminal) = (
            options.log_format.unwrap_or(LogFormat::Text),
            terminal.clone(),
        );
        let stderr = layer(format, Terminal::has_colour(), move || terminal.clone());
        let (mut file, mut guard) = (None, None);
        if let Some(folder) = &options.log_dir {
            let daily = daily_file(folder)
                .with_context(|| format!("cannot write logs in {}", folder.display()))?;
            let (writer, flusher) = NonBlockingBuilder::default()
                .buffered_lines_limit(BACKLOG)
                .finish(daily);
            file = Some(layer(format, false, writer));
            guard = Some(flusher);
        }
        tracing_subscriber::registry()
            .with(filter)
            .with(stderr)
            .with(file)
            .try_init()?;
        Ok(Self {
            filter: handle,
            _file: guard,
        })
    }

    pub fn set_filter(&self, filter: EnvFilter) {
        // It fails only if the subscriber is gone, and that lives as long as the process.
        let _ = self.filter.reload(filter);
    }
}

fn daily_file(folder: &Path) -> Result<RollingFileAppender> {
    std::fs::create_dir_all(folder)?;
    let daily = RollingFileAppender::builder()
        .rotation(Rotation::DAILY)
        .max_log_files(KEPT_DAYS);
    Ok(daily
        .filename_prefix("replug")
        .filename_suffix("log")
        .build(folder)?)
}

fn layer<S>(
    format: LogFormat,
    colour: bool,
    writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
) -> Box<dyn Layer<S> + Send + Sync>
where
    S: tracing::Subscriber + for<'a> tracing_subscriber::registry::LookupSpan<'a>,
{
    match format {
        LogFormat::Text => fmt::layer()
            .with_target(false)
            .with_ansi(colour)
            .with_writer(writer)
            .boxed(),
        LogFormat::Json => fmt::layer()
            .json()
            .flatten_event(true)
            .with_writer(writer)
            .boxed(),
    }
}

pub fn filter(options: &RunOptions) -> Result<EnvFilter> {
    Ok(EnvFilter::try_new(
        options.log.as_deref().unwrap_or("info"),
    )?)
}
