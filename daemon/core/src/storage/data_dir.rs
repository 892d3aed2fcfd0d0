//! The data directory: its lock, and the last good version of each plugin.
//!
//! Format 1: the file `format` holds `1`; `lock` names the process that holds it; `last-good/NAME`
//! is one line of JSON that says where the version came from, followed by its bundle;
//! `settings/` and `plugins/` hold each plugin's settings and own files;
//! `previous/NAME`, in the same form, is the version to go back to during a probation or a trial;
//! the modules beside this one describe `last-good-built/`, `state/`, `starting/`, `on-probation/`
//! and `rejected/`;
//! `running/` holds the executables' private copies, and files that are being written;
//! `.replug-own-folder` keeps it out of any source that it lies in;
//! `signed/NAME` is the time of the newest signature accepted;
//! `source-HASH` is a source's memo: the last index at which a Consul prefix had keys, or which
//! folders of a directory were read.

use super::libraries::{self, LibraryWriter};
use super::rejection::Rejection;
use crate::model::error::{StartError, StartErrorKind};
use memmap2::Mmap;
use replug_compiler::{Durability, write_atomically};
use replug_watcher::text::one_line;
use replug_watcher::{Digest, Name, OWN_FOLDER_MARK, Snapshot, SourceLimits, bundle, files};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub(crate) const SCRATCH: &str = "running";
const LAST_GOOD: &str = "last-good";
const PREVIOUS: &str = "previous";
const REJECTED: &str = "rejected";
const FORMAT: &str = "1";
/// A killed daemon's lock can outlast it by the moment that its children take to start or die.
const LOCK_TIMEOUT: Duration = Duration::from_millis(300);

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

/// A file by its folder and its plugin, and what it is to hold. `None` removes it.
type Change = ((&'static str, Name), Option<Content>);

enum Content {
    Version(Sourced),
    Rejection(Rejection),
}

/// Changes to the last good versions reach the disk in the background, and before this is dropped.
/// The default has no directory, and keeps them in memory alone.
#[derive(Default)]
pub(crate) struct DataDir {
    folder: Option<PathBuf>,
    existed: bool,
    last_good: BTreeMap<Name, Sourced>,
    /// The files of last good versions that an I/O error has kept from being read so far.
    unread: BTreeMap<Name, PathBuf>,
    signed: BTreeMap<Name, u64>,
    /// As they were when it was opened.
    previous: BTreeMap<Name, Sourced>,
    rejections: BTreeMap<Name, Rejection>,
    writer: Option<(mpsc::Sender<Change>, JoinHandle<()>)>,
    libraries: Option<LibraryWriter>,
}

impl DataDir {
    pub fn open(folder: &Path) -> Result<Self, StartError> {
        let unusable = |error: io::Error| {
            let shown = folder.display();
            let kind = match error.kind() {
                io::ErrorKind::ResourceBusy => StartErrorKind::DataDirInUse,
                _ => StartErrorKind::DataDir,
            };
            StartError::new(
                kind,
                format!("cannot use the data directory {shown}: {error}; choose another"),
            )
        };
        let versions = folder.join(LAST_GOOD);
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&versions)
            .map_err(unusable)?;
        let lock = lock(&folder.join("lock")).map_err(unusable)?;
        let existed = folder.join("format").exists();
        check_format(&folder.join("format")).map_err(unusable)?;
        // It may lie within a source. A full disk must not prevent a start.
        let _ = File::create_new(folder.join(OWN_FOLDER_MARK));
        // What a killed daemon left.
        let _ = fs::remove_dir_all(folder.join(SCRATCH));
        let mut last_good = BTreeMap::new();
        let mut unread = BTreeMap::new();
        for (name, path) in named_files(&versions).map_err(unusable)? {
            match read(&path) {
                Ok(version) => drop(last_good.insert(name, version)),
                Err(error) if error.raw_os_error().is_some() => {
                    let shown = path.display();
                    tracing::warn!("cannot read {shown}: {error}; it will be tried again");
                    unread.insert(name, path);
                }
                Err(error) => tracing::warn!("ignoring {}: {error}", path.display()),
            }
        }
        // This removes what a killed daemon was writing there.
        let _ = named_files(&folder.join(libraries::FOLDER));
        let libraries = LibraryWriter::start(folder.to_owned()).map_err(unusable)?;
        let signed = read_signed(&folder.join("signed")).map_err(unusable)?;
        let previous = read_each(&folder.join(PREVIOUS), read).map_err(unusable)?;
        let read_rejection = |path: &Path| Rejection::decode(&fs::read(path)?);
        let rejections = read_each(&folder.join(REJECTED), read_rejection).map_err(unusable)?;
        let (root, (changes, received)) = (folder.to_owned(), mpsc::channel());
        let thread = std::thread::Builder::new().name("replug-store".into());
        let writer = thread.spawn(move || {
            write_changes(&root, &received);
            // Closing would not unlock while a child that is being started shares the file.
            let _ = lock.unlock();
        });
        Ok(Self {
            folder: Some(folder.to_owned()),
            existed,
            last_good,
            unread,
            signed,
            previous,
            rejections,
            writer: Some((changes, writer.map_err(unusable)?)),
            libraries: Some(libraries),
        })
    }

    /// Whether replug had used it before it was opened.
    pub fn existed(&self) -> bool {
        self.existed
    }

    /// The file in which a source may keep a fact of its own.
    pub fn memo(&self, source: &str) -> Option<PathBuf> {
        Some(
            self.folder
                .as_ref()?
                .join(format!("source-{}", Digest::of(source).short())),
        )
    }

    pub fn last_good(&self) -> &BTreeMap<Name, Sourced> {
        &self.last_good
    }

    /// Whether there are last good versions that could not be read yet.
    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Tries again to read those. True if there are more last good versions now.
    pub fn read_unread(&mut self) -> bool {
        let known = self.last_good.len();
        self.unread.retain(|name, path| match read(path) {
            Ok(version) => {
                tracing::info!("{} can be read again", path.display());
                self.last_good.insert(name.clone(), version);
                false
            }
            Err(error) if error.raw_os_error().is_some() => {
                !matches!(files::exists(path), Ok(false))
            }
            Err(error) => {
                tracing::warn!("ignoring {}: {error}", path.display());
                false
            }
        });
        self.last_good.len() > known
    }

    pub fn set_last_good(&mut self, name: &Name, mut version: Sourced) {
        fn stored_fields(
            Sourced {
                snapshot,
                source,
                place,
            }: &Sourced,
        ) -> impl PartialEq {
            (snapshot.revision(), snapshot.signature(), source, place)
        }
        self.unread.remove(name);
        // A signature that cannot be read just now must not erase the one that is stored.
        if version.snapshot.signature_error().is_some()
            && let Some(old) = self.last_good.get(name)
            && old.snapshot.revision() == version.snapshot.revision()
        {
            let signature = old.snapshot.signature();
            version.snapshot = version.snapshot.with_signature(signature);
        }
        // Even an equal one is replaced, so that it shares its files with the source's snapshot.
        let old = self.last_good.insert(name.clone(), version.clone());
        if old.is_none_or(|old| stored_fields(&old) != stored_fields(&version)) {
            self.write(LAST_GOOD, name, Some(Content::Version(version)));
        }
    }

    /// Makes a canary's candidate the last good version for this run only, or with `None`, undoes that
    /// where there was none before. After a restart the node has the stable version.
    pub fn set_last_good_for_now(&mut self, name: &Name, version: Option<Sourced>) {
        match version {
            Some(version) => self.last_good.insert(name.clone(), version),
            None => self.last_good.remove(name),
        };
    }

    /// Stores what was set only for now.
    pub fn store_last_good(&mut self, name: &Name) {
        self.unread.remove(name);
        self.write(
            LAST_GOOD,
            name,
            self.last_good.get(name).cloned().map(Content::Version),
        );
    }

    /// The previous versions of the plugins that were on probation when the last run ended.
    pub fn take_previous(&mut self) -> BTreeMap<Name, Sourced> {
        std::mem::take(&mut self.previous)
    }

    pub fn set_previous(&self, name: &Name, version: Option<Sourced>) {
        self.write(PREVIOUS, name, version.map(Content::Version));
    }

    pub fn rejection(&self, name: &Name) -> Option<&Rejection> {
        self.rejections.get(name)
    }

    pub fn reject(&mut self, name: &Name, rejection: Rejection) {
        self.rejections.insert(name.clone(), rejection.clone());
        self.write(REJECTED, name, Some(Content::Rejection(rejection)));
    }

    /// True if it had one.
    pub fn clear_rejection(&mut self, name: &Name) -> bool {
        let had_one = self.rejections.remove(name).is_some();
        if had_one {
            self.write(REJECTED, name, None);
        }
        had_one
    }

    /// Keeps what was built from the last good version, which has this `revision`.
    pub fn keep_library(&self, name: &Name, revision: Digest, library: Mmap) {
        if let Some(libraries) = &self.libraries {
            libraries.send((name.clone(), Some((revision, library))));
        }
    }

    pub fn retain_last_good(&mut self, keep: impl Fn(&Name) -> bool) {
        for (name, _) in Vec::from_iter(self.last_good.extract_if(.., |name, _| !keep(name))) {
            if let Some(libraries) = &self.libraries {
                libraries.send((name.clone(), None));
            }
            self.write(LAST_GOOD, &name, None);
        }
        for (name, _) in Vec::from_iter(self.rejections.extract_if(.., |name, _| !keep(name))) {
            self.write(REJECTED, &name, None);
        }
    }

    /// The time of the newest signature that was accepted. A plugin's removal does not erase this.
    pub fn newest_signature(&self, name: &Name) -> Option<u64> {
        self.signed.get(name).copied()
    }

    /// Notes a signature's time, on disk before anything is built from it.
    pub fn record_signature(&mut self, name: &Name, time: u64) {
        let is_known = self.signed.insert(name.clone(), time) == Some(time);
        let Some(folder) = self.folder.as_ref().filter(|_| !is_known) else {
            return;
        };
        let path = folder.join("signed").join(&**name);
        if let Err(error) =
            write_atomically(&path, format!("{time}\n").as_bytes(), Durability::Synced)
        {
            tracing::warn!(
                "{name}: after a restart a downgrade may go unnoticed: cannot record its \
                 signature: {error}"
            );
        }
    }

    fn write(&self, folder: &'static str, name: &Name, content: Option<Content>) {
        if let Some((changes, _)) = &self.writer {
            let _ = changes.send(((folder, name.clone()), content));
        }
    }
}

impl Drop for DataDir {
    fn drop(&mut self) {
        // First, as the other writer holds the lock.
        self.libraries = None;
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

/// The files in `folder` that are named for a plugin.
fn named_files(folder: &Path) -> io::Result<Vec<(Name, PathBuf)>> {
    let mut files = Vec::new();
    if !files::exists(folder)? {
        return Ok(files);
    }
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        match entry.file_name().to_string_lossy() {
            // Left by a daemon that was killed while writing.
            name if name.starts_with(".tmp") => drop(fs::remove_file(entry.path())),
            name => files.extend(name.parse().ok().map(|name| (name, entry.path()))),
        }
    }
    Ok(files)
}

/// What cannot be read is left out: the plugin is then only not on probation, or is tried again.
fn read_each<T>(
    folder: &Path,
    read: impl Fn(&Path) -> io::Result<T>,
) -> io::Result<BTreeMap<Name, T>> {
    let mut all = BTreeMap::new();
    for (name, path) in named_files(folder)? {
        match read(&path) {
            Ok(found) => drop(all.insert(name, found)),
            Err(error) => tracing::warn!("ignoring {}: {error}", path.display()),
        }
    }
    Ok(all)
}

fn read_signed(folder: &Path) -> io::Result<BTreeMap<Name, u64>> {
    let read = |(name, path): (Name, PathBuf)| {
        let damaged = |_| io::Error::other(format!("{} is damaged; delete it", path.display()));
        Ok((
            name,
            fs::read_to_string(&path)?.trim().parse().map_err(damaged)?,
        ))
    };
    named_files(folder)?.into_iter().map(read).collect()
}

fn read(path: &Path) -> io::Result<Sourced> {
    let bytes = fs::read(path)?;
    let mut halves = bytes.splitn(2, |byte| *byte == b'\n');
    let Provenance {
        source,
        place,
        origin,
    } = serde_json::from_slice(halves.next().unwrap_or_default())?;
    let snapshot = bundle::decode(halves.next().unwrap_or_default(), SourceLimits::NONE)
        .map_err(io::Error::other)?;
    Ok(Sourced {
        snapshot: snapshot.with_origin(&origin),
        source,
        place,
    })
}

/// Writes until the `DataDir` is dropped. What cannot be written is tried again.
fn write_changes(root: &Path, changes: &mpsc::Receiver<Change>) {
    let mut pending = BTreeMap::new();
    let mut is_open = true;
    while is_open {
        let timeout = if pending.is_empty() {
            Duration::MAX
        } else {
            Duration::from_secs(5)
        };
        let first = changes.recv_timeout(timeout);
        is_open = !matches!(first, Err(mpsc::RecvTimeoutError::Disconnected));
        let is_retry = first.is_err();
        pending.extend(first.into_iter().chain(changes.try_iter()));
        pending.retain(|(folder, name): &(&str, Name), content| {
            let written = write(&root.join(folder).join(&**name), content.as_ref());
            if let Err(error) = &written
                && !is_retry
            {
                tracing::warn!("{name}: cannot record its last good version yet: {error}");
            }
            written.is_err()
        });
    }
}

fn write(path: &Path, content: Option<&Content>) -> io::Result<()> {
    let bytes = match content {
        None if path.try_exists()? => return fs::remove_file(path),
        None => return Ok(()),
        Some(Content::Rejection(rejection)) => serde_json::to_vec(rejection)?,
        Some(Content::Version(Sourced {
            snapshot,
            source,
            place,
        })) => {
            let provenance = Provenance {
                source: source.clone(),
                place: place.clone(),
                origin: snapshot.origin().to_owned(),
            };
            let bundle = bundle::encode(snapshot);
            snapshot.main_file().1.release_pages();
            [serde_json::to_vec(&provenance)?, vec![b'\n'], bundle].concat()
        }
    };
    write_atomically(path, &bytes, Durability::Synced)
}
