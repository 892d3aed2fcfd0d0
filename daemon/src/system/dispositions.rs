//! Which signals the process ignores or blocks. Both pass through exec, to it and to its children.
//!
//! rustix has no stable interface for either, so this calls the C library.

use libc::{c_int, sighandler_t, sigset_t};
use std::ptr::{null, null_mut};

pub(super) fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeroes are a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Keeps ignored signals from harming this process or reaching its children as ignored.
///
/// A handler that does nothing is as good as ignoring, but exec resets it to the default action.
pub(super) fn reset() {
    extern "C" fn do_nothing(_: c_int) {}
    let do_nothing = do_nothing as extern "C" fn(c_int) as sighandler_t;
    for signal in (1..=libc::SIGRTMAX()).filter(|signal| is_ignored(*signal)) {
        match signal {
            // Rust ignores this one itself, and restores it in each child.
            libc::SIGPIPE => {}
            // With a handler, the read or write that raised one of these would raise it for ever.
            libc::SIGTTIN | libc::SIGTTOU => {}
            // So would a faulty instruction.
            libc::SIGSEGV | libc::SIGBUS | libc::SIGILL | libc::SIGFPE => {
                set_action(signal, libc::SIG_DFL)
            }
            // While this is ignored, the kernel discards the exit status of every child.
            libc::SIGCHLD => set_action(signal, libc::SIG_DFL),
            _ => set_action(signal, do_nothing),
        }
    }
    // A write past the limit on file size then fails with an error, rather than kill the process.
    set_action(libc::SIGXFSZ, do_nothing);
}

fn set_action(signal: c_int, action: sighandler_t) {
    // SAFETY: `reset` passes only the default action or an empty function, which is safe to run at
    // any point. `signal` has interrupted system calls restarted.
    unsafe { libc::signal(signal, action) };
}

/// Blocks every signal in this thread, and returns that set.
pub(super) fn block_all() -> sigset_t {
    // SAFETY: all zeroes are a valid set, and each pointer is null or comes from a reference.
    unsafe {
        let mut all = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, null_mut());
        all
    }
}

/// Unblocks every signal in this thread, and so in the threads and processes that it starts.
pub(super) fn unblock_all() {
    // SAFETY: all zeroes are a valid set, and each pointer is null or comes from a reference.
    unsafe {
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, null_mut());
    }
}
