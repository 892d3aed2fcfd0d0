//! The processes of a group.

use rustix::process::Pid;
use std::fs;

/// The leader comes first, whether or not it has ended.
pub(super) fn of(group: Pid) -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let all = entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    let others = all.filter(move |pid| *pid != group && is_in(group, *pid));
    std::iter::once(group).chain(others)
}

pub(super) fn is_in(group: Pid, pid: Pid) -> bool {
    // SAFETY: it takes and gives only numbers. rustix's own cannot give the group of a kernel
    // thread, which is 0.
    unsafe { libc::getpgid(pid.as_raw_nonzero().get()) == group.as_raw_nonzero().get() }
}

/// One that has exited stays in its group until it is reaped, but has no command line.
pub(super) fn is_running(pid: Pid) -> bool {
    fs::read(format!("/proc/{}/cmdline", pid.as_raw_nonzero())).is_ok_and(|line| !line.is_empty())
}
