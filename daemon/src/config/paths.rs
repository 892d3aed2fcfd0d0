//! Where relative paths start.

use std::path::{Path, PathBuf};

/// The working directory at the daemon's start.
///
/// An in-process plugin may change the working directory, so every path that is used after the
/// first plugin has loaded goes through this.
#[derive(Clone)]
pub struct StartDir(PathBuf);

impl StartDir {
    pub fn current() -> Self {
        // If it has been deleted, absolute paths still work, and others fail where they are used.
        Self(std::env::current_dir().unwrap_or_default())
    }

    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.join(path)
    }
}
