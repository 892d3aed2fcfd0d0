//! The library of each plugin's last good version, which serves while that is built again.
//!
//! `last-good-built/NAME` in the data directory is the line `replug-library 2 REVISION`, followed by
//! the built plugin. It is used only for the snapshot with that revision, so whatever refuses the
//! source refuses the library.
//!
//! Format 1 has the same layout. The replug that wrote it rewrote line numbers in its libraries, and
//! could change a constant by mistake, so such a library is only a last resort.

use memmap2::Mmap;
use replug_compiler::{Durability, write_atomically};
use replug_watcher::{Digest, Name};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub(super) const FOLDER: &str = "last-good-built";
const FORMAT: u32 = 2;
/// After a write the next waits this long, so that a run of saves does not write every version.
const PAUSE: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// A library and the revision that it was built from, or `None` to remove it.
type Change = (Name, Option<(Digest, Mmap)>);

/// A kept library, positioned after its first line.
pub(crate) struct KeptFile {
    pub file: File,
    /// False for format 1, which may not be what the compiler made.
    pub is_exact: bool,
}

fn first_line(format: u32, revision: Digest) -> String {
    format!("replug-library {format} {revision}\n")
}

/// The kept library of that revision.
pub(crate) fn open(data_dir: &Path, name: &Name, revision: Digest) -> Option<KeptFile> {
    let mut file = File::open(data_dir.join(FOLDER).join(&**name)).ok()?;
    let expected = first_line(FORMAT, revision);
    let mut found = vec![0; expected.len()];
    file.read_exact(&mut found).ok()?;
    let is_exact = found == expected.as_bytes();
    (is_exact || found == first_line(1, revision).as_bytes()).then_some(KeptFile { file, is_exact })
}

/// Writes in the background, and finishes before it is dropped.
pub(super) struct LibraryWriter(Option<(mpsc::Sender<Change>, JoinHandle<()>)>);

impl LibraryWriter {
    pub fn start(data_dir: PathBuf) -> io::Result<Self> {
        let (changes, received) = mpsc::channel();
        let thread = std::thread::Builder::new().name("replug-store".into());
        let thread = thread.spawn(move || write_changes(&data_dir, &received))?;
        Ok(Self(Some((changes, thread))))
    }

    pub fn send(&self, change: Change) {
        if let Some((changes, _)) = &self.0 {
            let _ = changes.send(change);
        }
    }
}

impl Drop for LibraryWriter {
    fn drop(&mut self) {
        if let Some((changes, thread)) = self.0.take() {
            drop(changes);
            let _ = thread.join();
        }
    }
}

fn write_changes(data_dir: &Path, changes: &mpsc::Receiver<Change>) {
    let (mut pending, mut due, mut has_warned) = (BTreeMap::new(), Instant::now(), false);
    loop {
        let wait = if pending.is_empty() {
            Duration::MAX
        } else {
            due.saturating_duration_since(Instant::now())
        };
        let is_last_round = match changes.recv_timeout(wait) {
            Ok((name, library)) => {
                pending.insert(name, library);
                if Instant::now() < due {
                    continue;
                }
                false
            }
            Err(error) => error == mpsc::RecvTimeoutError::Disconnected,
        };
        pending.extend(changes.try_iter());
        pending.retain(|name, library| {
            let written = write(data_dir, name, library.as_ref());
            if let Err(error) = &written
                && !std::mem::replace(&mut has_warned, true)
            {
                tracing::warn!("{name}: cannot keep its library yet: {error}");
            }
            written.is_err()
        });
        if is_last_round {
            return;
        }
        has_warned &= !pending.is_empty();
        due = Instant::now()
            + if pending.is_empty() {
                PAUSE
            } else {
                RETRY_DELAY
            };
    }
}

fn write(data_dir: &Path, name: &Name, library: Option<&(Digest, Mmap)>) -> io::Result<()> {
    let path = data_dir.join(FOLDER).join(&**name);
    let Some((revision, bytes)) = library else {
        return match fs::remove_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        };
    };
    let content = [first_line(FORMAT, *revision).as_bytes(), bytes].concat();
    // At a restart every plugin is kept again, nearly always as it already is.
    if fs::read(&path).is_ok_and(|kept| kept == content) {
        return Ok(());
    }
    write_atomically(&path, &content, Durability::Synced)
}
