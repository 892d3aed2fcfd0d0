//! Routes to the host the C library calls that would make unloading this plugin unsafe.
//!
//! The compiler links with `--wrap` for each name in [`crate::abi::WRAPPED`], so every use in the
//! plugin, including the standard library's, lands here. Without hooks they go on to the C library.

use crate::abi::{Destructor, Hooks, ThreadMain};
use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};

unsafe extern "C" {
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
    fn pthread_key_delete(key: c_uint) -> c_int;
}

/// Set when a wrapped call goes to the C library, as one from a static constructor does before the
/// host has attached its hooks.
static BYPASSED: AtomicBool = AtomicBool::new(false);

/// Whether this plugin was linked with `--wrap`, and nothing has got past the hooks.
pub(crate) fn is_complete() -> bool {
    black_box(pthread_key_delete as *const ()) == __wrap_pthread_key_delete as *const ()
        && !BYPASSED.load(Ordering::Relaxed)
}

fn hooks() -> Option<(&'static Hooks, *const c_void)> {
    crate::connection::host().and_then(|host| Some((host.hooks?, host.data)))
}

/// The C library's own function. It is looked up by name because `__real_` symbols would leave
/// a build without `--wrap`, such as a unit test, unable to link.
fn original(name: &CStr) -> *mut c_void {
    BYPASSED.store(true, Ordering::Relaxed);
    // SAFETY: the name is a C string, and a null handle means the global scope.
    let function = unsafe { dlsym(std::ptr::null_mut(), name.as_ptr()) };
    assert!(!function.is_null(), "the C library lacks {name:?}");
    function
}

macro_rules! wrap {
    ($wrapper:ident, $name:literal, $hook:ident($($argument:ident: $ty:ty),*) -> $result:ty $(, $extra:ident)?) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $wrapper($($argument: $ty,)* $($extra: *mut c_void)?) -> $result {
            type Original = unsafe extern "C" fn($($ty,)* $($extra: *mut c_void)?) -> $result;
            // SAFETY: the caller keeps the contract of the wrapped function, which the hook shares
            // and whose signature `Original` spells out.
            unsafe {
                match hooks() {
                    Some((hooks, data)) => (hooks.$hook)(data, $($argument),*),
                    None => {
                        let function = std::mem::transmute::<*mut c_void, Original>(original($name));
                        function($($argument,)* $($extra)?)
                    }
                }
            }
        }
    };
}

wrap!(
    __wrap___cxa_thread_atexit_impl,
    c"__cxa_thread_atexit_impl",
    at_thread_exit(destructor: Destructor, object: *mut c_void) -> c_int,
    library
);
wrap!(
    __wrap_pthread_create,
    c"pthread_create",
    spawn(thread: *mut c_void, options: *const c_void, main: ThreadMain, argument: *mut c_void) -> c_int
);
wrap!(
    __wrap_pthread_key_create,
    c"pthread_key_create",
    key_create(key: *mut c_uint, destructor: Option<Destructor>) -> c_int
);
wrap!(__wrap_pthread_key_delete, c"pthread_key_delete", key_delete(key: c_uint) -> c_int);
wrap!(__wrap_pthread_getspecific, c"pthread_getspecific", key_get(key: c_uint) -> *mut c_void);
wrap!(
    __wrap_pthread_setspecific,
    c"pthread_setspecific",
    key_set(key: c_uint, value: *const c_void) -> c_int
);
