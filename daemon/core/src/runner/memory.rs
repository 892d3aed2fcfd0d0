//! Has the C library's allocator give memory back after a peak.

/// Has each large block returned to the system as soon as it is freed. glibc would otherwise learn
/// from the first such block to keep them, up to 64 MiB for each of its arenas.
///
/// This changes the whole process, so only replug's own programs call it.
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    for option in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: both are valid options, and `mallopt` takes the allocator's lock.
        unsafe { libc::mallopt(option, 2 << 20) };
    }
}

/// Returns the free pages between blocks that are still in use. It takes some milliseconds.
pub(crate) fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only touches memory that has been freed, under the allocator's locks.
    unsafe {
        libc::malloc_trim(0)
    };
}
