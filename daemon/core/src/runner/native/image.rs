//! A private, immutable copy of a plugin's code, so that what was checked is what is loaded.

use crate::model::error::LoadError;
use memmap2::{Mmap, MmapOptions};
use replug_compiler::SharedLibrary;
use replug_watcher::sealed;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// A sealed file in memory.
pub(crate) struct Image {
    file: Arc<OwnedFd>,
    was_loaded: AtomicBool,
    needs: Option<Arc<SharedLibrary>>,
}

impl Image {
    pub fn new(name: &str, bytes: &[u8]) -> io::Result<Self> {
        sealed::create(name, bytes).map(Self::from)
    }

    /// For a sealed file that others have too, and may have loaded.
    pub fn shared(file: Arc<OwnedFd>) -> Self {
        Self {
            file,
            was_loaded: true.into(),
            needs: None,
        }
    }

    pub fn needing(self, needs: Option<Arc<SharedLibrary>>) -> Self {
        Self { needs, ..self }
    }

    /// The library that a worker must load before this one.
    pub fn dependencies(&self) -> Option<Self> {
        Some(Self::shared(self.needs.as_ref()?.file()))
    }

    /// This image, or if it has been loaded into this process before, a copy. Loading the same file
    /// again could give the old mapping, with its statics as they were left.
    pub fn for_loading(self: &Arc<Self>, name: &str) -> io::Result<Arc<Self>> {
        if self.was_loaded.swap(true, Ordering::SeqCst) {
            return Ok(Arc::new(Self::new(name, &self.bytes()?)?));
        }
        Ok(self.clone())
    }

    /// Unique for as long as this image lives. `dlopen` of a path that is still loaded gives the
    /// old code, so the image must outlive its mapping.
    ///
    /// A debugger opens this path too, and would find its own files under `/proc/self`. The link
    /// gives this process's number in `/proc`, which in a PID namespace may differ from its id.
    pub fn path(&self) -> String {
        let process = std::fs::read_link("/proc/self").unwrap_or_else(|_| "self".into());
        format!("/proc/{}/fd/{}", process.display(), self.file.as_raw_fd())
    }

    pub fn bytes(&self) -> io::Result<Mmap> {
        // SAFETY: the file is sealed, so nothing can change or shorten it while it is mapped.
        unsafe { MmapOptions::new().map_copy_read_only(&*self.file) }
    }
}

pub(crate) fn cannot_copy(error: io::Error) -> LoadError {
    LoadError::transient(format!("cannot copy the code into memory: {error}"))
}

impl From<OwnedFd> for Image {
    fn from(file: OwnedFd) -> Self {
        Self {
            file: Arc::new(file),
            was_loaded: false.into(),
            needs: None,
        }
    }
}

impl AsFd for Image {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
