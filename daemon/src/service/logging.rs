//! Sets up the log.

use super::options::{LogFormat, RunOptions};
use super::terminal::Terminal;
use anyhow::{Context, Result};
use tracing::level_filters::LevelFilter;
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
        let (format, terminal) = (options.log_format.unwrap_or(LogFormat::Text), terminal.clone());
        let stderr = layer(format, Terminal::has_colour(), move || terminal.clone());
        let daily = options.log_dir.as_ref().map(|folder| {
            let daily =
                RollingFileAppender::builder().rotation(Rotation::DAILY).max_log_files(KEPT_DAYS);
            let create = || {
                std::fs::create_dir_all(folder)?;
                anyhow::Ok(daily.filename_prefix("replug").filename_suffix("log").build(folder)?)
            };
            create().with_context(|| format!("cannot write logs in {}", folder.display()))
        });
        let buffer =
            |file| NonBlockingBuilder::default().buffered_lines_limit(BACKLOG).finish(file);
        let (file, guard) = daily.transpose()?.map(buffer).unzip();
        let file = file.map(|file| layer(format, false, file));
        tracing_subscriber::registry().with(filter).with(stderr).with(file).try_init()?;
        Ok(Self { filter: handle, _file: guard })
    }

    pub fn set_filter(&self, filter: EnvFilter) {
        // It fails only if the subscriber is gone, and that lives as long as the process.
        let _ = self.filter.reload(filter);
    }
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
        LogFormat::Text => {
            fmt::layer().with_target(false).with_ansi(colour).with_writer(writer).boxed()
        }
        LogFormat::Json => fmt::layer().json().flatten_event(true).with_writer(writer).boxed(),
    }
}

pub fn filter(options: &RunOptions) -> Result<EnvFilter> {
    Ok(EnvFilter::try_new(options.log.as_deref().unwrap_or("info"))?)
}

/// Checks a filter as it is given.
pub fn parse_filter(filter: &str) -> Result<String, String> {
    // To tracing a bare word is a target, so a misspelt level would silence everything.
    let mut words = filter.split(',').filter(|directive| !directive.contains('='));
    match words.all(|word| word.parse::<LevelFilter>().is_ok())
        && EnvFilter::try_new(filter).is_ok()
    {
        true => Ok(filter.to_owned()),
        false => Err(format!(
            "{filter:?} is not a log filter: write error, warn, info, debug or TARGET=LEVEL"
        )),
    }
}
