//! The code addresses on this thread's stack, and the libraries that they lie in.

use std::ffi::{CStr, c_int, c_void};

/// Frames beyond these, the innermost, are left out.
pub(super) const MAX_FRAMES: usize = 200;

// The unwinder that Rust's own panics use. The `backtrace` crate wraps it too, but does not say
// which frame a signal interrupted, and that frame's line would come out wrong.
unsafe extern "C" {
    fn _Unwind_Backtrace(
        visit: extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        data: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIPInfo(frame: *mut c_void, was_interrupted: *mut c_int) -> usize;
}

/// Gives `each` an address within the current instruction of every frame, innermost first. It
/// allocates nothing, so a signal handler may call it.
pub(super) fn walk(each: &mut dyn FnMut(usize)) {
    const GO_ON: c_int = 0;
    const END_OF_STACK: c_int = 5;
    struct Walk<'a> {
        each: &'a mut dyn FnMut(usize),
        frames: usize,
    }
    extern "C" fn visit(frame: *mut c_void, data: *mut c_void) -> c_int {
        // SAFETY: `data` is the `Walk` below, which nothing else uses until the unwinder returns.
        let walk = unsafe { &mut *data.cast::<Walk<'_>>() };
        let mut was_interrupted = 0;
        // SAFETY: the unwinder has just given this frame, and the flag is writable.
        let address = unsafe { _Unwind_GetIPInfo(frame, &mut was_interrupted) };
        if address != 0 {
            // A return address is that of the instruction after the call.
            (walk.each)(if was_interrupted == 0 {
                address - 1
            } else {
                address
            });
        }
        walk.frames += 1;
        if walk.frames < MAX_FRAMES {
            GO_ON
        } else {
            END_OF_STACK
        }
    }
    let mut walk = Walk { each, frames: 0 };
    // SAFETY: `visit` takes its data for the `Walk` that it is, which outlives the call.
    unsafe { _Unwind_Backtrace(visit, (&raw mut walk).cast()) };
}

/// A library or executable in this process.
pub(in crate::runner) struct Module {
    /// Where it is loaded. An address less this is the one that its file knows.
    pub base: usize,
    pub path: String,
}

impl Module {
    /// The caller keeps the code at `address` loaded, as a frame on its own stack does.
    pub fn containing(address: usize) -> Option<Self> {
        // SAFETY: the struct holds only raw pointers, which may be null.
        let mut found: libc::Dl_info = unsafe { std::mem::zeroed() };
        // SAFETY: the address is only compared, and `found` is writable.
        let is_found = unsafe { libc::dladdr(address as *const c_void, &mut found) } != 0;
        if !is_found || found.dli_fname.is_null() {
            return None;
        }
        // SAFETY: it is the loader's C string, which lives while the module stays loaded.
        let path = unsafe { CStr::from_ptr(found.dli_fname) };
        Some(Self {
            base: found.dli_fbase.addr(),
            path: path.to_string_lossy().into_owned(),
        })
    }
}
