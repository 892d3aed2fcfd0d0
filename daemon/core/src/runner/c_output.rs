//! Has what a C library prints come out line by line, as what Rust prints does.

/// The C library would otherwise keep it until its buffer is full, as stdout is no terminal, and a
/// worker is ended with no chance to flush. This changes the whole process, so only replug's own
/// programs call it, before any plugin runs.
pub fn flush_c_output_by_line() {
    unsafe extern "C" {
        static stdout: *mut libc::FILE;
    }
    // SAFETY: `stdout` is the C library's own stream, which nothing has written to or replaced yet,
    // and without a buffer of ours the library allocates one.
    unsafe { libc::setvbuf(stdout, std::ptr::null_mut(), libc::_IOLBF, 0) };
}
