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

    /// Reads `path` once: one plugin's file or crate, or else a directory of plugins.
    #[doc(hidden)]
    pub fn read(path: &Path, limits: SourceLimits) -> io::Result<Listing> {
        let is_one = !path.metadata()?.is_dir() || path.join("Cargo.toml").exists();
        let named = match path.file_name() {
            Some(_) => path.to_owned(),
            None => path.canonicalize()?,
        };
        let (directory, mut names) = match (named.parent(), named.file_name()) {
            (Some(parent), Some(name)) if is_one => {
                (Self::new(parent), vec![name.to_string_lossy().into_owned()])
            }
            _ => {
                let directory = Self::new(path);
                let mut names = Disk::new(&directory.root).list("")?;
                names.retain(|name| gather::may_be_plugin(name));
                (directory, names)
            }
        };
        names.sort();
        let mut listing = Listing::default();
        for name in names {
            let mut disk = Disk::new(&directory.root);
            listing.extend(&gather::gather(&mut disk, &name, &directory.origin, limits));
        }
        Ok(listing)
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
