//! The daily files of `--log-dir`. One thread writes them, so a slow disk holds up nothing else.

use super::backlog::Backlog;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

const KEPT_DAYS: usize = 7;

#[derive(Clone)]
pub(super) struct LogFile {
    backlog: Arc<Backlog<Vec<u8>>>,
    must_reopen: Arc<AtomicBool>,
}

/// The file that is being written.
struct Today {
    path: PathBuf,
    file: File,
}

impl LogFile {
    /// `folder` must be absolute, as each day's file is opened anew.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let (folder, mut today) = (folder.to_owned(), Today::open(folder)?);
        let log = Self {
            backlog: Arc::new(Backlog::new("the log file")),
            must_reopen: Arc::default(),
        };
        let Self {
            backlog,
            must_reopen,
        } = log.clone();
        let mut write_line = move |line: &[u8]| {
            if must_reopen.swap(false, Ordering::Relaxed) || today.path != path_for_today(&folder) {
                today = Today::open(&folder)
                    .inspect_err(|_| must_reopen.store(true, Ordering::Relaxed))?;
            }
            today.file.write_all(line)
        };
        let write = move || {
            while let Some(line) = backlog.pop(Duration::MAX) {
                backlog.record(write_line(&line));
            }
        };
        std::thread::Builder::new()
            .name("replug-log-file".into())
            .spawn(write)?;
        Ok(log)
    }

    /// Has the next line go to a file of today's name, as the one that is open may have been moved.
    pub fn reopen(&self) {
        self.must_reopen.store(true, Ordering::Relaxed);
    }

    /// Waits until the lines so far are in the file.
    pub fn wait(&self) {
        self.backlog.flush();
    }
}

/// Each write is one whole line.
impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.backlog.push_line(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Today {
    /// Also deletes the files of the days that are no longer kept.
    fn open(folder: &Path) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let path = path_for_today(folder);
        let file = File::options().append(true).create(true).open(&path)?;
        let all = fs::read_dir(folder)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        // Files from the future, after a clock has been put right, must not crowd out today's.
        let mut own = Vec::from_iter(all.filter(|other| is_own(other) && *other <= path));
        own.sort();
        for old in own.iter().rev().skip(KEPT_DAYS) {
            let _ = fs::remove_file(old);
        }
        Ok(Self { path, file })
    }
}

fn path_for_today(folder: &Path) -> PathBuf {
    let now = humantime::format_rfc3339(SystemTime::now()).to_string();
    folder.join(format!("replug.{}.log", &now[..10]))
}

/// Whether it has a name that [`path_for_today`] gives. The folder may hold an operator's own files.
fn is_own(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let day = name
        .strip_prefix("replug.")
        .and_then(|rest| rest.strip_suffix(".log"));
    day.is_some_and(|day| humantime::parse_rfc3339(&format!("{day}T00:00:00Z")).is_ok())
}
