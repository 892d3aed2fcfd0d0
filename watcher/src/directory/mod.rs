//! A directory as a source.

mod absence;
mod disk;
mod executables;
mod identity;
mod retries;
mod scanner;
mod watches;

use crate::gather::{self, GatherOptions, Gathered, Purpose, Tree};
use crate::limits::SourceLimits;
use crate::snapshot::Snapshot;
use crate::source::{Feed, Listing, Source, Watching};
use crate::{package, paths};
use absence::LastRead;
use disk::Disk;
use scanner::{Scanner, ScannerMessage};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

/// The wait before another try to start the thread that watches.
const THREAD_RETRY: Duration = Duration::from_secs(1);

/// A directory of plugins, watched through file events, or by polling where those fail.
#[derive(Clone, Debug)]
pub struct Directory {
    /// Absolute, with its links left in, as they may be swapped.
    root: PathBuf,
    /// The path as given, to put before file names in messages.
    origin: String,
    poll: bool,
    purpose: Purpose,
    /// Present if only this one entry is looked at.
    only: Option<String>,
    /// Present if it holds executables rather than Rust.
    executables: Option<executables::Filter>,
}

impl Directory {
    /// Watches `path`.
    pub fn new(path: impl AsRef<Path>) -> Self {
        let path: PathBuf = path.as_ref().components().collect();
        let origin = match path.to_string_lossy() {
            shown if shown.is_empty() || shown == "." => String::new(),
            shown => format!("{}/", shown.trim_end_matches('/')),
        };
        Self {
            root: std::path::absolute(Path::new(".").join(&path))
                .unwrap_or(path)
                .components()
                .collect(),
            origin,
            poll: false,
            purpose: Purpose::Library,
            only: None,
            executables: None,
        }
    }

    /// Watches `path`, whether it is a directory of plugins or [one plugin](Self::is_one_plugin).
    #[doc(hidden)]
    pub fn at(path: &Path) -> io::Result<Self> {
        let resolved = path.canonicalize()?;
        let named = if path.file_name().is_some() {
            path
        } else {
            &resolved
        };
        Ok(match (named.parent(), named.file_name()) {
            (Some(parent), Some(name)) if Self::is_one_plugin(path) => Self {
                only: Some(name.to_string_lossy().into_owned()),
                ..Self::new(parent)
            },
            _ => Self::new(path),
        })
    }

    /// Polls from the start, for a mount that sends no events and is not known for it.
    pub fn poll(mut self, poll: bool) -> Self {
        self.poll = poll;
        self
    }

    /// Takes its executable files for plugins, and nothing else.
    #[doc(hidden)]
    pub fn of_executables(
        mut self,
        glob: Option<&str>,
        prefix: Option<&str>,
        is_recursive: bool,
    ) -> Self {
        let (glob, prefix) = (glob.map(String::from), prefix.map(String::from));
        self.executables = Some(executables::Filter {
            glob,
            prefix,
            is_recursive,
            only: None,
        });
        self
    }

    /// Takes one of its files, as the executable `name`.
    #[doc(hidden)]
    pub fn of_one_executable(mut self, file: &str, name: &str) -> Self {
        self.executables = Some(executables::Filter {
            only: Some((file.into(), name.into())),
            ..executables::Filter::default()
        });
        self
    }

    /// Whether `path` is one plugin's file or crate, rather than a directory of plugins.
    #[doc(hidden)]
    pub fn is_one_plugin(path: &Path) -> bool {
        // The root of a workspace may be the very directory of its plugins.
        let is_package = |manifest: Vec<u8>| match package::parse("Cargo.toml", &manifest) {
            Ok(table) => table.contains_key("package") || !table.contains_key("workspace"),
            Err(_) => true,
        };
        let manifest = path.join("Cargo.toml");
        !path.is_dir() || (manifest.is_file() && std::fs::read(manifest).map_or(true, is_package))
    }

    /// Reads `path` once, whichever of the two it is.
    #[doc(hidden)]
    pub fn read(path: &Path, limits: SourceLimits, purpose: Purpose) -> io::Result<Listing> {
        let directory = Self::at(path)?;
        Self {
            purpose,
            ..directory
        }
        .read_either(limits)
    }

    /// Reads a directory of plugins once.
    #[doc(hidden)]
    pub fn read_folder(path: &Path, limits: SourceLimits) -> io::Result<Listing> {
        Self::new(path).read_either(limits)
    }

    /// Reads its entries as Rust plugins, or if there are none, as executables.
    fn read_either(self, limits: SourceLimits) -> io::Result<Listing> {
        let read = |directory: &Self| {
            let mut paths = directory.candidates(&mut Disk::new(&directory.root), "")?;
            paths.sort();
            let gathered = paths
                .iter()
                .map(|path| directory.gather(&mut Disk::new(&directory.root), path, limits));
            io::Result::Ok(directory.listing(&Vec::from_iter(gathered)))
        };
        let rust = read(&self)?;
        if !rust.plugins.is_empty() {
            return Ok(rust);
        }
        let executables = read(&self.of_executables(None, None, true))?;
        if executables.plugins.is_empty() && !rust.notes.is_empty() {
            return Ok(rust);
        }
        Ok(executables)
    }

    /// The paths in `folder` that may be plugins.
    fn candidates(&self, disk: &mut Disk<'_>, folder: &str) -> io::Result<Vec<String>> {
        if let Some(entry) = &self.only {
            // This leaves a trail, by which its return is noticed should it be deleted.
            let _ = disk.probe(entry);
            return Ok(vec![entry.clone()]);
        }
        match &self.executables {
            Some(filter) if folder.is_empty() => filter.candidates(disk, ""),
            Some(_) => Ok(Vec::new()),
            None => {
                let names = disk
                    .list(folder)?
                    .into_iter()
                    .filter(|name| gather::may_be_plugin(name));
                Ok(names.map(|name| paths::join(folder, &name)).collect())
            }
        }
    }

    fn gather(&self, disk: &mut Disk<'_>, path: &str, limits: SourceLimits) -> Gathered {
        let options = GatherOptions {
            origin: &self.origin,
            limits,
            purpose: self.purpose,
        };
        match &self.executables {
            Some(filter) => filter.gather(disk, path, options),
            None => gather::gather(disk, path, options),
        }
    }

    /// The entry that a last good version came from, and its place there. `None` if that is not
    /// among the entries that are looked at now.
    fn entry_of(
        &self,
        place: &str,
        snapshot: Snapshot,
        folders: &[String],
    ) -> Option<(String, LastRead)> {
        let (path, place) = match &self.executables {
            // An executable's place is flattened, so only its origin still names its folder.
            Some(filter) => {
                let path = paths::join(self.folder_in(snapshot.origin()), snapshot.entry());
                let place = filter.place(&path)?;
                (path, place)
            }
            None => {
                let folder = folders.iter().find(|f| *f == paths::folder_of(place))?;
                (paths::join(folder, snapshot.entry()), place.to_owned())
            }
        };
        let place = place.into();
        let is_looked_at = self.only.as_ref().is_none_or(|only| *only == path);
        (is_looked_at && paths::is_inside(&path)).then_some((path, LastRead { place, snapshot }))
    }

    /// The part of a snapshot's origin below this directory, which an earlier run may have been
    /// given by another path.
    fn folder_in<'a>(&self, origin: &'a str) -> &'a str {
        let absolute = format!("{}/", self.root.display());
        let name = format!("{}/", self.root.file_name().unwrap_or_default().display());
        origin
            .strip_prefix(&absolute)
            .or_else(|| origin.strip_prefix(&self.origin))
            .or_else(|| Some(origin.split_once(&name)?.1))
            .unwrap_or(origin)
    }

    fn listing<'a>(&self, entries: impl IntoIterator<Item = &'a Gathered>) -> Listing {
        let mut listing = Listing::default();
        for gathered in entries {
            listing.extend(gathered);
        }
        if self.executables.is_some() {
            executables::flatten(&mut listing);
        }
        listing
    }
}

impl Source for Directory {
    fn id(&self) -> String {
        if let Some(entry) = &self.only {
            return self.root.join(entry).to_string_lossy().into_owned();
        }
        let root = self.root.to_string_lossy();
        let Some(filter) = &self.executables else {
            return root.into_owned();
        };
        let mut id = format!("exec:{root}");
        if let Some((file, name)) = &filter.only {
            id += &format!(" ({file} as {name})");
        }
        if let Some(glob) = &filter.glob {
            id += &format!(" ({glob})");
        }
        if let Some(prefix) = &filter.prefix {
            id += &format!(" ({prefix}*)");
        }
        id
    }

    fn watch(&self, feed: Feed) -> Watching {
        struct StopOnDrop(mpsc::Sender<ScannerMessage>);
        impl Drop for StopOnDrop {
            fn drop(&mut self) {
                let _ = self.0.send(ScannerMessage::Stop);
            }
        }
        let directory = self.clone();
        Box::pin(async move {
            loop {
                let (sender, messages) = mpsc::channel();
                let _stop = StopOnDrop(sender.clone());
                let (directory, own_feed) = (directory.clone(), feed.clone());
                let scan = move || Scanner::new(directory, own_feed, sender).run(&messages);
                let thread = std::thread::Builder::new().name("replug-watch".into());
                match thread.spawn(scan) {
                    Ok(_) => {
                        drop(feed);
                        return std::future::pending().await;
                    }
                    Err(error) => {
                        feed.unavailable(format!("cannot start a thread to watch it: {error}"));
                        tokio::time::sleep(THREAD_RETRY).await;
                    }
                }
            }
        })
    }
}
