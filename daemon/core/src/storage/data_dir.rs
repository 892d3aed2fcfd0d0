//! The data directory: its lock, its format, and the threads that write to it.
//!
//! Format 1: the file `format` holds `1`; `lock` names the process that holds it;
//! `settings/` and `plugins/` hold each plugin's settings and own files;
//! `records`, `libraries`, `checkpoints` and `copies` describe their own folders;
//! `running/` holds the executables' private copies, and files that are being written;
//! `.replug-own-folder` keeps it out of any source that it lies in;
//! `source-HASH` is a source's memo: the last index at which a Consul prefix had keys, or which
//! folders of a directory were read.

use super::disk::{Disk, RealDisk};
use super::libraries::{self, LibraryWriter};
use super::records::{LAST_GOOD, Record, Records};
use super::transitions::{Transition, WriteQueue};
use crate::model::error::{StartError, StartErrorKind};
use memmap2::Mmap;
use replug_compiler::{Durability, write_atomically};
use replug_watcher::text::one_line;
use replug_watcher::{Digest, Name, OWN_FOLDER_MARK};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub(crate) const SCRATCH: &str = "running";
const FORMAT: &str = "1";
/// A killed daemon's lock can outlast it by the moment that its children take to start or die.
const LOCK_TIMEOUT: Duration = Duration::from_millis(300);
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// What it is given reaches the disk in the background, and before it is dropped.
pub(crate) struct DataDir {
    disk: RealDisk,
    existed: bool,
    /// `None` only while it is dropped.
    writers: Option<Writers>,
}

struct Writers {
    libraries: LibraryWriter,
    transitions: mpsc::Sender<Transition>,
    /// It holds the lock.
    thread: JoinHandle<()>,
}

impl DataDir {
    /// Locks it, and reads what the last run has left.
    pub fn open(folder: &Path) -> Result<(Self, Records), StartError> {
        Self::try_open(folder).map_err(|error| {
            let kind = match error.kind() {
                io::ErrorKind::ResourceBusy => StartErrorKind::DataDirInUse,
                _ => StartErrorKind::DataDir,
            };
            let shown = folder.display();
            let message = format!("cannot use the data directory {shown}: {error}; choose another");
            StartError::new(kind, message)
        })
    }

    fn try_open(folder: &Path) -> io::Result<(Self, Records)> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder.join(LAST_GOOD))?;
        let lock = lock(&folder.join("lock"))?;
        let existed = folder.join("format").exists();
        check_format(&folder.join("format"))?;
        // It may lie within a source. A full disk must not prevent a start.
        let _ = File::create_new(folder.join(OWN_FOLDER_MARK));
        let disk = RealDisk(folder.to_owned());
        // These two remove what a killed daemon was writing.
        let _ = fs::remove_dir_all(folder.join(SCRATCH));
        let _ = disk.list(libraries::FOLDER);
        let records = Records::read(&disk)?;
        let libraries = LibraryWriter::start(folder.to_owned())?;
        let (own_disk, (transitions, received)) = (disk.clone(), mpsc::channel());
        let thread = std::thread::Builder::new().name("replug-store".into());
        let thread = thread.spawn(move || {
            write_transitions(&own_disk, &received);
            // Closing would not unlock while a child that is being started shares the file.
            let _ = lock.unlock();
        })?;
        let writers = Some(Writers {
            libraries,
            transitions,
            thread,
        });
        Ok((
            Self {
                disk,
                existed,
                writers,
            },
            records,
        ))
    }

    /// Whether replug had used it before it was opened.
    pub fn existed(&self) -> bool {
        self.existed
    }

    pub fn disk(&self) -> &RealDisk {
        &self.disk
    }

    /// The file in which a source may keep a fact of its own.
    pub fn memo(&self, source: &str) -> PathBuf {
        self.disk
            .0
            .join(format!("source-{}", Digest::of(source).short()))
    }

    pub fn store(&self, transition: Transition) {
        let Some(writers) = &self.writers else { return };
        for (name, record) in transition.records() {
            if let Record::LastGood(None) = record {
                writers.libraries.send((name.clone(), None));
            }
        }
        let _ = writers.transitions.send(transition);
    }

    /// Keeps what was built from the last good version, which has this `revision`.
    pub fn keep_library(&self, name: &Name, revision: Digest, library: Mmap) {
        if let Some(writers) = &self.writers {
            writers
                .libraries
                .send((name.clone(), Some((revision, library))));
        }
    }
}

impl Drop for DataDir {
    fn drop(&mut self) {
        if let Some(writers) = self.writers.take() {
            // First, as the other thread holds the lock.
            drop(writers.libraries);
            drop(writers.transitions);
            let _ = writers.thread.join();
        }
    }
}

fn lock(path: &Path) -> io::Result<File> {
    let mut file = File::options().append(true).create(true).open(path)?;
    let started = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => break,
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if started.elapsed() > LOCK_TIMEOUT => {
                let holder = fs::read_to_string(path).unwrap_or_default();
                let holder = one_line(holder.trim());
                let message = format!("replug (pid {holder}) is using it; stop that");
                return Err(io::Error::new(io::ErrorKind::ResourceBusy, message));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    // The number is only for that message, and a full disk must not prevent a start.
    let _ = file
        .set_len(0)
        .and_then(|()| writeln!(file, "{}", std::process::id()));
    Ok(file)
}

fn check_format(path: &Path) -> io::Result<()> {
    match fs::read_to_string(path) {
        Ok(format) if format.trim() == FORMAT => Ok(()),
        Ok(_) => Err(io::Error::other("a newer replug wrote it; upgrade replug")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            write_atomically(path, format!("{FORMAT}\n").as_bytes(), Durability::Synced)
        }
        Err(error) => Err(error),
    }
}

/// Writes until the `DataDir` is dropped. What cannot be written is tried again.
fn write_transitions(disk: &RealDisk, transitions: &mpsc::Receiver<Transition>) {
    let mut queue = WriteQueue::default();
    loop {
        let timeout = if queue.is_empty() {
            Duration::MAX
        } else {
            RETRY_DELAY
        };
        match transitions.recv_timeout(timeout) {
            Ok(transition) => {
                queue.push(transition);
                for (name, error) in queue.flush(disk) {
                    tracing::warn!("{name}: cannot record its last good version yet: {error}");
                }
            }
            Err(RecvTimeoutError::Timeout) => drop(queue.flush(disk)),
            Err(RecvTimeoutError::Disconnected) => return drop(queue.flush(disk)),
        }
    }
}
