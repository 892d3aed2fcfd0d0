//! The daily files of `--log-dir`. One thread writes them, so a slow disk holds up nothing else.

use super::backlog::Backlog;
use anyhow::Result;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tracing_appender::rolling::{RollingFileAppender, Rotation};

const KEPT_DAYS: usize = 7;

#[derive(Clone)]
pub(super) struct LogFile(Arc<Backlog<Vec<u8>>>);

impl LogFile {
    /// `folder` must be absolute, as each day's file is opened anew.
    pub fn open(folder: &Path) -> Result<Self> {
        std::fs::create_dir_all(folder)?;
        let mut file = RollingFileAppender::builder()
            .rotation(Rotation::DAILY)
            .max_log_files(KEPT_DAYS)
            .filename_prefix("replug")
            .filename_suffix("log")
            .build(folder)?;
        let backlog = Arc::new(Backlog::<Vec<u8>>::new("the log file"));
        let lines = backlog.clone();
        let write = move || {
            while let Some(line) = lines.pop(Duration::MAX) {
                lines.record(file.write_all(&line));
            }
        };
        std::thread::Builder::new()
            .name("replug-log-file".into())
            .spawn(write)?;
        Ok(Self(backlog))
    }

    /// Waits until the lines so far are in the file.
    pub fn wait(&self) {
        self.0.flush();
    }
}

/// Each write is one whole line.
impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.push_line(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
