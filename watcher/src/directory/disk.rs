//! Reads a directory as a tree, and remembers what it touched, so that a change can be noticed.

use crate::files;
use crate::gather::{IsExcluded, Node, Tree};
use crate::snapshot::File;
use crate::source::Reason;
use rustix::fs::OFlags;
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

/// The coarsest clock of a common file system. A write this soon after another can keep its stamp.
const CLOCK_TICK: Duration = Duration::from_secs(2);

/// Links may multiply folders without bound, even with no loop and no file in them.
const MAX_FOLDERS: usize = 20_000;

pub(super) struct Disk<'a> {
    root: &'a Path,
    listed: usize,
    pub trail: Trail,
}

/// The paths that one reading touched, and so where a change could alter its result.
#[derive(Default)]
pub(super) struct Trail {
    stamps: BTreeMap<PathBuf, Option<Stamp>>,
    /// Something changed so recently that its stamp proves nothing.
    pub is_recent: bool,
    pub interests: BTreeSet<Interest>,
    /// For a folder of interest, the names in it that are no part of the plugin.
    excluded: BTreeMap<PathBuf, IsExcluded>,
    /// The first I/O error that the reading met. It may have missed anything behind that.
    pub failure: Option<Reason>,
}

/// A reason to look again. Paths are free of links, as file events give them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Interest {
    /// An event on this entry.
    Entry(PathBuf),
    /// An event on anything in this folder.
    Folder(PathBuf),
}

/// A file's inode, size and times. A new stamp says that it may have changed.
/// Whether it did is decided by content alone.
#[derive(PartialEq, Eq)]
struct Stamp {
    identity: (u64, u64),
    content: Option<(u64, [i64; 4])>,
}

impl Stamp {
    fn of(metadata: &Metadata, with_content: bool) -> Self {
        let m = metadata;
        let times = [m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()];
        Self {
            identity: (m.dev(), m.ino()),
            content: with_content.then_some((m.len(), times)),
        }
    }
}

impl Trail {
    pub fn excludes(&self, path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let test = path.parent().and_then(|folder| self.excluded.get(folder));
        test.is_some_and(|is_excluded| is_excluded(&name))
    }

    pub fn is_stale(&self) -> bool {
        self.stamps.iter().any(|(path, then)| {
            let with_content = then.as_ref().is_some_and(|stamp| stamp.content.is_some());
            fs::metadata(path)
                .ok()
                .map(|now| Stamp::of(&now, with_content))
                != *then
        })
    }
}

impl<'a> Disk<'a> {
    pub fn new(root: &'a Path) -> Self {
        let trail = Trail::default();
        Self {
            root,
            listed: 0,
            trail,
        }
    }

    /// The first stamp of a path stands, as it was taken before the path was read. A folder's
    /// content counts only once it is listed, so that its neighbours' saves do not disturb it.
    fn stamp(&mut self, path: &Path, listing: bool) -> io::Result<Metadata> {
        let metadata = fs::metadata(path);
        let stamp = metadata.as_ref().ok().map(|found| {
            let with_content = listing || !(found.is_dir() || is_own_output(found));
            let changed = SystemTime::UNIX_EPOCH + Duration::from_secs(found.ctime().max(0) as u64);
            let is_old = changed.elapsed().is_ok_and(|age| age > CLOCK_TICK * 2);
            self.trail.is_recent |= with_content && !is_old;
            Stamp::of(found, with_content)
        });
        match self.trail.stamps.get_mut(path) {
            Some(Some(first)) if first.content.is_none() && listing => {
                first.content = stamp.and_then(|stamp| stamp.content);
            }
            Some(_) => {}
            None => drop(self.trail.stamps.insert(path.to_owned(), stamp)),
        }
        metadata
    }

    /// Records an error in the trail, and gives it back.
    fn note_failure(&mut self, path: &Path, error: io::Error) -> io::Error {
        if !files::means_missing(&error) && self.trail.failure.is_none() {
            self.trail.failure = Some(format!("cannot read {}: {error}", path.display()));
        }
        error
    }

    /// Resolves `path` as the kernel would, noting each link on the way and the last entry reached.
    fn trace(&mut self, path: &Path) -> PathBuf {
        let mut resolved = PathBuf::new();
        let mut rest = path.to_owned();
        let mut links = 0;
        loop {
            let mut parts = rest.components();
            let Some(part) = parts.next() else { break };
            let mut after = parts.as_path().to_owned();
            match part {
                Component::ParentDir => drop(resolved.pop()),
                Component::CurDir => {}
                part => resolved.push(part),
            }
            match fs::read_link(&resolved) {
                Ok(target) if links < 40 => {
                    links += 1;
                    self.trail
                        .interests
                        .insert(Interest::Entry(resolved.clone()));
                    resolved.pop();
                    after = target.join(after);
                }
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
                _ => break,
            }
            rest = after;
        }
        self.trail
            .interests
            .insert(Interest::Entry(resolved.clone()));
        resolved
    }
}

impl Tree for Disk<'_> {
    fn probe(&mut self, path: &str) -> io::Result<Node> {
        let path = self.root.join(path);
        self.trace(&path);
        let metadata = match self.stamp(&path, false) {
            Ok(metadata) => metadata,
            Err(error) => {
                return match Errno::from_io_error(&error) {
                    Some(Errno::NOENT | Errno::NOTDIR) if path.is_symlink() => Ok(Node::Dangling),
                    Some(Errno::NOENT | Errno::NOTDIR) => Ok(Node::Missing),
                    Some(Errno::LOOP) => Ok(Node::Unsupported("a link loop")),
                    _ => Err(self.note_failure(&path, error)),
                };
            }
        };
        Ok(match metadata.file_type() {
            _ if is_own_output(&metadata) => Node::Missing,
            kind if kind.is_file() => Node::File {
                size: metadata.len(),
                is_executable: metadata.mode() & 0o111 != 0,
            },
            kind if kind.is_dir() => Node::Folder {
                identity: Some((metadata.dev(), metadata.ino())),
            },
            kind if kind.is_fifo() => Node::Unsupported("a FIFO"),
            kind if kind.is_socket() => Node::Unsupported("a socket"),
            _ => Node::Unsupported("a device"),
        })
    }

    fn list(&mut self, path: &str) -> io::Result<Vec<String>> {
        self.listed += 1;
        if self.listed > MAX_FOLDERS {
            return Err(io::Error::other(format!(
                "a plugin may have {MAX_FOLDERS} folders"
            )));
        }
        let path = self.root.join(path);
        let resolved = self.trace(&path);
        self.stamp(&path, true)
            .map_err(|error| self.note_failure(&path, error))?;
        self.trail.interests.insert(Interest::Folder(resolved));
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        let names = fs::read_dir(&path).and_then(|all| all.map(|entry| entry.map(name)).collect());
        names.map_err(|error| self.note_failure(&path, error))
    }

    fn exclude(&mut self, path: &str, is_excluded: IsExcluded) {
        let resolved = self.trace(&self.root.join(path));
        self.trail.excluded.insert(resolved, is_excluded);
    }

    fn read(&mut self, path: &str, max_size: u64) -> io::Result<File> {
        // The file may have become a FIFO since it was probed; opening that must not hang.
        let mut options = fs::File::options();
        options
            .read(true)
            .custom_flags(OFlags::NONBLOCK.bits() as i32);
        let mut bytes = Vec::new();
        let path = self.root.join(path);
        options
            .open(&path)
            .and_then(|file| file.take(max_size).read_to_end(&mut bytes))
            .map_err(|error| self.note_failure(&path, error))?;
        Ok(File::new(bytes))
    }

    fn locate(&mut self, folder: &str) -> io::Result<String> {
        let path = self.root.join(folder);
        match path.canonicalize() {
            Ok(location) => Ok(location.to_string_lossy().into_owned()),
            Err(error) => Err(self.note_failure(&path, error)),
        }
    }
}

/// Whether this process's own output is redirected to that file.
fn is_own_output(file: &Metadata) -> bool {
    static OUTPUTS: LazyLock<Vec<(u64, u64)>> = LazyLock::new(|| {
        let outputs = [
            rustix::fs::fstat(io::stdout()),
            rustix::fs::fstat(io::stderr()),
        ];
        outputs
            .into_iter()
            .flatten()
            .map(|output| (output.st_dev, output.st_ino))
            .collect()
    });
    file.is_file() && OUTPUTS.contains(&(file.dev(), file.ino()))
}
