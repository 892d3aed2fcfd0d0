//! Puts right what the process inherits from whatever started it.
//!
//! Workers, cargo and executables inherit the same things from this process in turn, so mending
//! them once here mends them for all.

use super::{dispositions, init, limits, systemd};
use rustix::fs::Mode;
use rustix::process::umask;
use std::io;
use std::os::fd::OwnedFd;

/// What the daemon needs to know about how it was started.
pub struct Inherited {
    /// The sockets that a service manager passed.
    pub sockets: Vec<OwnedFd>,
    /// SIGHUP was ignored, as `nohup` leaves it: the daemon is meant to outlive its terminal.
    pub outlives_terminal: bool,
}

impl Inherited {
    /// As PID 1, this returns in a child process.
    ///
    /// # Safety
    ///
    /// The process must have only one thread, and must not have opened any file yet.
    pub unsafe fn take() -> io::Result<Self> {
        let outlives_terminal = dispositions::is_ignored(libc::SIGHUP);
        dispositions::reset();
        limits::raise();
        mend_umask();
        // SAFETY: the caller guarantees what both need. The sockets are addressed to this process
        // id, so they are taken before the fork.
        let sockets = unsafe {
            let sockets = systemd::take_sockets()?;
            init::fork_if_pid_1()?;
            sockets
        };
        dispositions::unblock_all();
        Ok(Self {
            sockets,
            outlives_terminal,
        })
    }
}

/// replug must be able to read what it writes, and it runs some of that as code.
fn mend_umask() {
    let mut mask = umask(Mode::empty()) - Mode::RWXU;
    // A mask such as 002 shares files with a group on purpose, and stays.
    if !mask.contains(Mode::WOTH) {
        mask |= Mode::WGRP | Mode::WOTH;
    }
    umask(mask);
}
