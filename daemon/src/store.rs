//! The data directory: its lock, and the last good version of each plugin.
//!
//! Format 1: the file `format` holds `1`; `lock` names the process that holds it; `last-good/NAME`
//! is one line of JSON that says where the version came from, followed by its bundle;
//! `source-HASH` is the last index at which a Consul prefix had keys.

use crate::{Digest, Name, Snapshot, StartError};
use replug_compiler::write_atomically;
use replug_watcher::{SourceLimits, bundle};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const FORMAT: &str = "1";
/// A killed daemon's lock can outlast it by the moment that its children take to start or die.
const LOCK_PATIENCE: Duration = Duration::from_millis(300);

/// A snapshot, and where it was found.
#[derive(Clone, Debug)]
pub(crate) struct Sourced {
    pub snapshot: Snapshot,
    pub source: Arc<str>,
    pub place: Arc<str>,
}

#[derive(Serialize, Deserialize)]
struct Provenance {
    source: Arc<str>,
    place: Arc<str>,
    origin: String,
}

type Change = (Name, Option<Sourced>);

/// The last good versions. Changes reach the disk in the background, and before this is dropped.
#[derive(Default)]
pub(crate) struct Store {
    folder: Option<PathBuf>,
    last_good: BTreeMap<Name, Sourced>,
    writer: Option<(mpsc::Sender<Change>, JoinHandle<()>)>,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self, StartError> {
        let unusable = |error: io::Error| {
            let shown = folder.display();
            StartError(format!("cannot use the data directory {shown}: {error}; choose another"))
        };
        let versions = folder.join("last-good");
        DirBuilder::new().recursive(true).mode(0o700).create(&versions).map_err(unusable)?;
        let lock = lock(&folder.join("lock")).map_err(unusable)?;
        check_format(&folder.join("format")).map_err(unusable)?;
        let last_good = read_all(&versions).map_err(unusable)?;
        let (changes, received) = mpsc::channel();
        let thread = std::thread::Builder::new().name("replug-store".into());
        let writer = thread.spawn(move || {
            write_changes(&versions, &received);
            // Closing would not unlock while a child that is being started shares the file.
            let _ = lock.unlock();
        });
        Ok(Self {
            folder: Some(folder.to_owned()),
            last_good,
            writer: Some((changes, writer.map_err(unusable)?)),
        })
    }

    /// The file in which a source may keep a fact of its own.
    pub fn memo(&self, source: &str) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(format!("source-{}", Digest::of(source).short())))
    }

    pub fn last_good(&self) -> &BTreeMap<Name, Sourced> {
        &self.last_good
    }

    pub fn set(&mut self, name: &Name, version: Option<Sourced>) {
        let essence = |v: &Sourced| (v.snapshot.revision(), v.source.clone(), v.place.clone());
        if self.last_good.get(name).map(essence) == version.as_ref().map(essence) {
            return;
        }
        match version.clone() {
            Some(version) => self.last_good.insert(name.clone(), version),
            None => self.last_good.remove(name),
        };
        if let Some((changes, _)) = &self.writer {
            let _ = changes.send((name.clone(), version));
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Some((changes, writer)) = self.writer.take() {
            drop(changes);
            let _ = writer.join();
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
            Err(TryLockError::WouldBlock) if started.elapsed() > LOCK_PATIENCE => {
                let holder = fs::read_to_string(path).unwrap_or_default();
                let holder = crate::text::one_line(holder.trim());
                return Err(io::Error::other(format!(
                    "replug (pid {holder}) is using it; stop that"
                )));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    // The number is only for that message, and a full disk must not prevent a start.
    let _ = file.set_len(0).and_then(|()| writeln!(file, "{}", std::process::id()));
    Ok(file)
}

fn check_format(path: &Path) -> io::Result<()> {
    match fs::read_to_string(path) {
        Ok(format) if format.trim() == FORMAT => Ok(()),
        Ok(_) => Err(io::Error::other("a newer replug wrote it; upgrade replug")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            write_atomically(path, format!("{FORMAT}\n").as_bytes(), true)
        }
        Err(error) => Err(error),
    }
}

fn read_all(folder: &Path) -> io::Result<BTreeMap<Name, Sourced>> {
    let mut all = BTreeMap::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        match entry.file_name().to_string_lossy() {
            // Left by a daemon that was killed while writing.
            name if name.starts_with(".tmp") => drop(fs::remove_file(entry.path())),
            name => match name
                .parse()
                .map_err(|_| "it is not named for a plugin".to_owned())
                .and_then(|name| Ok((name, read(&entry.path())?)))
            {
                Ok((name, version)) => drop(all.insert(name, version)),
                Err(error) => tracing::warn!("ignoring {}: {error}", entry.path().display()),
            },
        }
    }
    Ok(all)
}

fn read(path: &Path) -> Result<Sourced, String> {
    let bytes = fs::read(path).map_err(|error| error.to_string())?;
    let mut halves = bytes.splitn(2, |byte| *byte == b'\n');
    let Provenance { source, place, origin } =
        serde_json::from_slice(halves.next().unwrap_or_default()).map_err(|e| e.to_string())?;
    let snapshot =
        bundle::decode(halves.next().unwrap_or_default(), SourceLimits::NONE)?.with_origin(&origin);
    Ok(Sourced { snapshot, source, place })
}

/// Writes until the store is dropped. What cannot be written is tried again.
fn write_changes(folder: &Path, changes: &mpsc::Receiver<Change>) {
    let mut pending = BTreeMap::new();
    let mut is_open = true;
    while is_open {
        let patience = if pending.is_empty() { Duration::MAX } else { Duration::from_secs(5) };
        let first = changes.recv_timeout(patience);
        is_open = !matches!(first, Err(mpsc::RecvTimeoutError::Disconnected));
        let is_retry = first.is_err();
        pending.extend(first.into_iter().chain(changes.try_iter()));
        pending.retain(|name: &Name, version| {
            let written = write(folder.join(&**name), version.as_ref());
            if let (Err(error), false) = (&written, is_retry) {
                tracing::warn!("{name}: cannot record its last good version yet: {error}");
            }
            written.is_err()
        });
    }
}

fn write(path: PathBuf, version: Option<&Sourced>) -> io::Result<()> {
    let Some(Sourced { snapshot, source, place }) = version else {
        return if path.exists() { fs::remove_file(path) } else { Ok(()) };
    };
    let mut bytes = serde_json::to_vec(&Provenance {
        source: source.clone(),
        place: place.clone(),
        origin: snapshot.origin().to_owned(),
    })?;
    bytes.push(b'\n');
    bytes.extend(bundle::encode(snapshot));
    write_atomically(&path, &bytes, true)
}
