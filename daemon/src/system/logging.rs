//! Sets up the log.

use super::log_file::LogFile;
use super::terminal::Terminal;
use crate::config::options::{LogFormat, RunOptions};
use anyhow::{Context, Result};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, Layer, Registry, fmt, reload};

/// Dropping this writes out what is left for the file.
pub struct Logging {
    filter: reload::Handle<EnvFilter, Registry>,
    file: Option<LogFile>,
}

impl Logging {
    pub fn start(options: &RunOptions, terminal: &Terminal) -> Result<Self> {
        let (filter, handle) = reload::Layer::new(filter(options)?);
        let format = options.log_format.unwrap_or(LogFormat::Text);
        let mut file = None;
        if let Some(folder) = &options.log_dir {
            let opened = LogFile::open(folder)
                .with_context(|| format!("cannot write logs in {}", folder.display()))?;
            file = Some(opened);
        }
        let to_file = |file: LogFile| layer(format, false, move || file.clone());
        tracing_subscriber::registry()
            .with(filter)
            .with(layer(format, Terminal::has_colour(), terminal.clone()))
            .with(file.clone().map(to_file))
            .try_init()?;
        Ok(Self {
            filter: handle,
            file,
        })
    }

    /// For a tool such as logrotate, which moves the file and then sends SIGHUP.
    pub fn reopen_file(&self) {
        if let Some(file) = &self.file {
            file.reopen();
        }
    }

    pub fn set_filter(&self, filter: EnvFilter) {
        // It fails only if the subscriber is gone, and that lives as long as the process.
        let _ = self.filter.reload(filter);
    }
}

impl Drop for Logging {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            file.wait();
        }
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

/// Whatever the level, it lets the audit lines through, and the access log if that is on.
pub fn filter(options: &RunOptions) -> Result<EnvFilter> {
    let chosen = options.log.as_deref().unwrap_or("info");
    let access = if options.access_log == Some(true) {
        "info"
    } else {
        "off"
    };
    Ok(EnvFilter::try_new(format!(
        "{chosen},replug::audit=info,replug::access={access}"
    ))?)
}
