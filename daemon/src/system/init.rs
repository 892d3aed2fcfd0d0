//! Does the duties of PID 1, for a container that has no init.
//!
//! PID 1 must reap every orphan, but `waitpid(-1)` in the daemon would also take the exit statuses
//! of workers and compilers from the code that waits for them. So PID 1 forks, and the parent does
//! nothing but reap and pass signals on.

use super::dispositions;
use rustix::process::{Pid, WaitOptions, getpid, set_child_subreaper, wait};
use std::io;

/// As PID 1 this returns only in the child, with every signal blocked.
///
/// # Safety
///
/// The process must have only one thread.
pub(super) unsafe fn fork_if_pid_1() -> io::Result<()> {
    if !getpid().is_init() {
        // This flag survives exec, and would bring orphans here too. Only an old kernel refuses.
        let _ = set_child_subreaper(None);
        return Ok(());
    }
    // The kernel discards a signal for which PID 1 has no handler, unless it is blocked.
    let blocked = dispositions::block_all();
    // SAFETY: there is no other thread, so the child inherits no lock that is held.
    let forked = unsafe { libc::fork() };
    if forked < 0 {
        return Err(io::Error::last_os_error());
    }
    match Pid::from_raw(forked) {
        Some(child) => supervise(child, &blocked),
        None => Ok(()),
    }
}

fn supervise(child: Pid, blocked: &libc::sigset_t) -> ! {
    loop {
        let mut signal = 0;
        // SAFETY: both pointers come from references.
        if unsafe { libc::sigwait(blocked, &mut signal) } != 0 {
            continue;
        }
        if signal == libc::SIGCHLD {
            reap(child);
        } else {
            // SAFETY: this touches no memory. The child is not reaped yet, so the id is still its.
            unsafe { libc::kill(child.as_raw_pid(), signal) };
        }
    }
}

/// Reaps every process that has ended. If `child` has, this exits with its status.
fn reap(child: Pid) {
    while let Ok(Some((ended, status))) = wait(WaitOptions::NOHANG) {
        if ended == child {
            // PID 1 cannot die of a signal, so it reports one as a shell does.
            let killed = status.terminating_signal().map(|signal| 128 + signal);
            std::process::exit(status.exit_status().or(killed).unwrap_or(1));
        }
    }
}
