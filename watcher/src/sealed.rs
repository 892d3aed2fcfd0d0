//! Files in memory that nothing can change. They have no path, so even SIGKILL leaves nothing behind.

use memmap2::{Mmap, MmapOptions, UncheckedAdvice};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::sync::Arc;

/// A sealed file with this content, from which code can be loaded. `name` is its plugin's.
pub fn create(name: &str, bytes: &[u8]) -> io::Result<OwnedFd> {
    let label = format!("replug-{name}");
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    // Kernels before 6.3 do not know EXEC; later ones can be set to require it.
    let created = memfd_create(&label, flags | MemfdFlags::EXEC);
    let mut file = File::from(created.or_else(|_| memfd_create(&label, flags))?);
    file.write_all(bytes)?;
    let seals = SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL;
    fcntl_add_seals(&file, seals)?;
    Ok(file.into())
}

/// A library that is both read and loaded. Its reader and its workers share these pages, so a node
/// holds it only once.
pub struct Library {
    /// For loading it.
    pub file: Arc<OwnedFd>,
    /// For reading it.
    pub bytes: Mmap,
}

impl Library {
    /// As [`create`].
    pub fn new(name: &str, bytes: &[u8]) -> io::Result<Self> {
        let file = Arc::new(create(name, bytes)?);
        // SAFETY: the file is sealed, so nothing can change or shorten it while it is mapped.
        let bytes = unsafe { MmapOptions::new().map_copy_read_only(&*file) }?;
        Ok(Self { file, bytes })
    }

    /// Takes its pages out of this process until they are read again.
    pub fn release_pages(&self) {
        // SAFETY: the mapping has never been written to and the file is sealed, so whoever still
        // borrows its bytes reads the same ones again.
        let _ = unsafe { self.bytes.unchecked_advise(UncheckedAdvice::DontNeed) };
    }
}
