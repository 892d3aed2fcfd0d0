//! Has the C library's allocator give memory back after a peak.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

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

/// The same in a second, when what is being dropped now has gone. This must be called within the runtime.
pub(crate) fn trim_soon() {
    static IS_DUE: AtomicBool = AtomicBool::new(false);
    if IS_DUE.swap(true, Ordering::Relaxed) {
        return;
    }
    let due = scopeguard::guard((), |()| IS_DUE.store(false, Ordering::Relaxed));
    tokio::spawn(async move {
        tokio::time::sleep(Duration::from_secs(1)).await;
        drop(due);
        tokio::task::spawn_blocking(trim);
    });
}
