//! A directory as a source.

mod disk;
mod scanner;
mod watches;

use crate::gather::{self, Tree};
use crate::{Feed, Listing, Source, SourceLimits, Watching};
use disk::Disk;
use scanner::{Message, Scanner};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

/// A directory of plugins, watched through file events, or by polling where those fail.
#[derive(Clone, Debug)]
pub struct Directory {
    /// Absolute, with its links left in, as they may be swapped.
    root: PathBuf,
    /// The path as given, to put before file names in messages.
    origin: String,
    poll: bool,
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
        }
    }

    /// Polls from the start, for a mount that sends no events and is not known for it.
    pub fn poll(mut self, poll: bool) -> Self {
        self.poll = poll;
        self
    }

    /// Whether `path` is one plugin's file or crate, rather than a directory of plugins.
    #[doc(hidden)]
    pub fn is_one_plugin(path: &Path) -> bool {
        !path.is_dir() || path.join("Cargo.toml").exists()
    }

    /// Reads `path` once, whichever of the two it is.
    #[doc(hidden)]
    pub fn read(path: &Path, limits: SourceLimits) -> io::Result<Listing> {
        let resolved = path.canonicalize()?;
        let named = if path.file_name().is_some() { path } else { &resolved };
        match (named.parent(), named.file_name()) {
            (Some(parent), Some(name)) if Self::is_one_plugin(path) => {
                Ok(Self::new(parent).gather(vec![name.to_string_lossy().into_owned()], limits))
            }
            _ => Self::read_folder(path, limits),
        }
    }

    /// Reads a directory of plugins once.
    #[doc(hidden)]
    pub fn read_folder(path: &Path, limits: SourceLimits) -> io::Result<Listing> {
        let directory = Self::new(path);
        let mut names = Disk::new(&directory.root).list("")?;
        names.retain(|name| gather::may_be_plugin(name));
        names.sort();
        Ok(directory.gather(names, limits))
    }

    fn gather(&self, names: Vec<String>, limits: SourceLimits) -> Listing {
        let mut listing = Listing::default();
        for name in names {
            listing.extend(&gather::gather(
                &mut Disk::new(&self.root),
                &name,
                &self.origin,
                limits,
            ));
        }
        listing
    }
}

impl Source for Directory {
    fn id(&self) -> String {
        self.root.to_string_lossy().into_owned()
    }

    fn watch(&self, feed: Feed) -> Watching {
        struct StopOnDrop(mpsc::Sender<Message>);
        impl Drop for StopOnDrop {
            fn drop(&mut self) {
                let _ = self.0.send(Message::Stop);
            }
        }
        let directory = self.clone();
        Box::pin(async move {
            let (sender, messages) = mpsc::channel();
            let _stop = StopOnDrop(sender.clone());
            let scanner = Scanner::new(directory, feed.clone(), sender);
            let thread = std::thread::Builder::new().name("replug-watch".into());
            if let Err(error) = thread.spawn(move || scanner.run(&messages)) {
                feed.unavailable(format!("cannot start a thread to watch it: {error}"));
            }
            std::future::pending().await
        })
    }
}
