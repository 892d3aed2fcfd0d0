//! A worker's handler for fatal signals. It writes a report for `crash` to read, and then lets the
//! signal do what it would have done.
//!
//! The heap may be damaged and any lock may be held, so the handler allocates nothing and takes
//! none of Rust's locks. A report is two lines, so that the first survives if a damaged stack ends
//! the process during the walk.

use super::crash::{ACTIVITY, STACK};
use super::stack::{self, MAX_FRAMES};
use replug_sdk::abi::{Op, Request};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

const FATAL: [c_int; 5] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGABRT,
];

/// The size of a [`SignalStack`]. The one that Rust gives a thread is too small for the unwinder.
pub(in crate::runner) const SIGNAL_STACK: usize = 64 << 10;

/// A write of up to `PIPE_BUF` bytes is not mixed with another thread's output.
const MAX_LINE: usize = libc::PIPE_BUF;
const _: () = assert!(STACK.len() + 2 + MAX_FRAMES * " ffffffffffffffff".len() <= MAX_LINE);

struct Setup {
    /// A copy of stderr, which the plugin may redirect.
    output: OwnedFd,
    /// A child that the plugin forks has the handler too, but its crash is not the worker's.
    process: u32,
    /// The action that each of `FATAL` had before.
    previous: [libc::sigaction; FATAL.len()],
}

static SETUP: OnceLock<Setup> = OnceLock::new();
/// Where the plugin's library is loaded.
static BASE: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The operation and name of the request that this thread is serving.
    static SERVING: Cell<Option<(Op, *const [u8])>> = const { Cell::new(None) };
}

/// Call it before the plugin is loaded, so that a handler of the plugin's own comes first.
pub(in crate::runner) fn install() -> io::Result<()> {
    // The unwinder sets itself up on its first use, which must not be in the handler.
    stack::walk(&mut |_| {});
    let previous = FATAL.map(|signal| {
        let mut action = default_action();
        // SAFETY: this changes nothing, and `action` is writable.
        unsafe { libc::sigaction(signal, ptr::null(), &mut action) };
        action
    });
    let output = io::stderr().as_fd().try_clone_to_owned()?;
    SETUP.get_or_init(|| Setup {
        output,
        process: std::process::id(),
        previous,
    });
    let mut action = default_action();
    action.sa_sigaction = handle as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
    for signal in FATAL {
        // SAFETY: `handle` has the signature that SA_SIGINFO asks for, and is fit for a signal.
        if unsafe { libc::sigaction(signal, &action, ptr::null_mut()) } != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

pub(in crate::runner) fn set_library_base(base: usize) {
    BASE.store(base, Ordering::Relaxed);
}

/// Runs `serve`, and names `request` if this thread crashes meanwhile.
pub(in crate::runner) fn serving<T>(request: &Request<'_>, serve: impl FnOnce() -> T) -> T {
    struct Forget;
    impl Drop for Forget {
        fn drop(&mut self) {
            SERVING.set(None);
        }
    }
    SERVING.set(Some((request.op, request.name.get())));
    let _forget = Forget;
    serve()
}

fn default_action() -> libc::sigaction {
    // SAFETY: all zeroes are SIG_DFL, with no flags and an empty mask.
    unsafe { std::mem::zeroed() }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let mut next = default_action();
    // SAFETY: the kernel passes valid information. A plugin's handler that passes the signal on
    // gives the same, or null.
    let is_fault = unsafe { info.as_ref() }.is_some_and(|info| info.si_code > 0);
    if let Some(setup) = SETUP.get() {
        if setup.process == std::process::id() {
            report(&setup.output);
        }
        // A fault happens again when this returns. Rust's handler then names a stack overflow.
        if is_fault && let Some(index) = FATAL.iter().position(|fatal| *fatal == signal) {
            next = setup.previous[index];
        }
    }
    // SAFETY: both calls are async-signal-safe, and `next` is the default or was in force before.
    unsafe {
        libc::sigaction(signal, &next, ptr::null_mut());
        if !is_fault {
            libc::raise(signal);
        }
    }
}

fn report(output: &OwnedFd) {
    write_line(output, ACTIVITY, |line| {
        let _ = match SERVING.get() {
            Some((op @ (Op::CALL | Op::WEB | Op::SCHEDULED), name)) => {
                // SAFETY: `serving` has not returned on this thread, so the request is alive.
                let name = str::from_utf8(unsafe { &*name }).unwrap_or("?");
                match op {
                    Op::CALL => write!(line, "in the command `{name}`"),
                    Op::WEB if name.is_empty() => write!(line, "in its router"),
                    Op::WEB => write!(line, "in the route `{name}`"),
                    _ => write!(line, "in the scheduled `{name}`"),
                }
            }
            Some((Op::EVENT, _)) => write!(line, "in a subscriber"),
            Some((Op::INIT, _)) => write!(line, "in #[init]"),
            Some((Op::SHUTDOWN, _)) => write!(line, "in #[shutdown]"),
            Some((Op::HEALTH, _)) => write!(line, "in #[health]"),
            Some((Op::SAVE | Op::SAVE_ONE | Op::RESTORE | Op::RESTORE_ONE, _)) => {
                write!(line, "while handing over its state")
            }
            Some(_) => write!(line, "while loading"),
            None => write!(line, "on a background thread"),
        };
    });
    let base = BASE.load(Ordering::Relaxed);
    write_line(output, STACK, |line| {
        stack::walk(&mut |address| {
            let _ = write!(line, " {:x}", address.wrapping_sub(base));
        });
    });
}

/// Writes `marker` and what `fill` adds. Errors are ignored, as there is nobody left to tell.
fn write_line(output: &OwnedFd, marker: &str, fill: impl FnOnce(&mut &mut [u8])) {
    let mut buffer = [b'\n'; MAX_LINE];
    // The first line break ends any line that the plugin had begun.
    let mut room = &mut buffer[1..MAX_LINE - 1];
    let _ = room.write_all(marker.as_bytes());
    fill(&mut room);
    let length = MAX_LINE - room.len();
    let _ = rustix::io::retry_on_intr(|| rustix::io::write(output, &buffer[..length]));
}

/// Gives this thread's signal handlers a stack, so that they can run after its own has overflowed.
pub(in crate::runner) struct SignalStack {
    _memory: Vec<u8>,
    previous: libc::stack_t,
}

impl SignalStack {
    pub fn install() -> Self {
        let mut memory = Vec::<u8>::with_capacity(SIGNAL_STACK);
        let new = libc::stack_t {
            ss_sp: memory.as_mut_ptr().cast(),
            ss_flags: 0,
            ss_size: SIGNAL_STACK,
        };
        let mut previous = libc::stack_t {
            ss_flags: libc::SS_DISABLE,
            ..new
        };
        // SAFETY: the memory is used for nothing else, and `drop` withdraws it before freeing it.
        // That runs on this thread, since the pointer in `previous` makes the value not `Send`.
        unsafe { libc::sigaltstack(&new, &mut previous) };
        Self {
            _memory: memory,
            previous,
        }
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        // SAFETY: the previous stack is none, or Rust's, which lives until the thread ends.
        unsafe { libc::sigaltstack(&self.previous, ptr::null_mut()) };
    }
}
