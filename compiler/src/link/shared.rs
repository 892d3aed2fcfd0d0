//! A library of dependencies, held in memory once for all the versions and plugins that need it.

use replug_watcher::{Digest, sealed};
use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

/// The dependencies of a plugin that does not stand alone. They are to be loaded before it, with
/// their symbols global, in a process that has no other plugin.
pub struct SharedLibrary {
    digest: Digest,
    sealed: sealed::Library,
}

impl SharedLibrary {
    /// A sealed file in memory.
    pub fn file(&self) -> Arc<OwnedFd> {
        self.sealed.file.clone()
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.sealed.bytes
    }

    pub(crate) fn digest(&self) -> Digest {
        self.digest
    }
}

/// Those that are in use. One is too large to read and check again for each edit.
#[derive(Default)]
pub(crate) struct InMemory(Mutex<HashMap<Digest, Weak<SharedLibrary>>>);

impl InMemory {
    pub fn get(&self, digest: Digest) -> Option<Arc<SharedLibrary>> {
        self.lock().get(&digest)?.upgrade()
    }

    /// `digest` is that of `bytes`.
    pub fn add(&self, digest: Digest, bytes: &[u8]) -> io::Result<Arc<SharedLibrary>> {
        if let Some(known) = self.get(digest) {
            return Ok(known);
        }
        let sealed = sealed::Library::new("dependencies", bytes)?;
        let library = Arc::new(SharedLibrary { digest, sealed });
        let mut all = self.lock();
        all.retain(|_, library| library.strong_count() > 0);
        all.insert(digest, Arc::downgrade(&library));
        Ok(library)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Digest, Weak<SharedLibrary>>> {
        self.0.lock().expect("nothing panics under this lock")
    }
}
