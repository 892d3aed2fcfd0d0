//! A program and all that it starts, none of which outlives the daemon.
//!
//! They are a session rather than a process group, as `timeout` and job control make new groups.

use rustix::process::{Pid, Signal, getpgid, kill_process_group, setsid};
use std::collections::BTreeSet;
use std::fs;
use std::io::{self, PipeWriter, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;
use tokio::process::{Child, Command};

/// It reads the session's id from a pipe that only the daemon holds open, and acts when that closes.
/// `PR_SET_PDEATHSIG` would reach the program, but not what that starts.
const WATCHDOG: &str = r#"
trap '' HUP INT TERM
while read -r line; do session=$line; done
kill -s KILL -- "-${session:?}"
for file in /proc/[0-9]*/stat; do
    read -r line <"$file" || continue
    set -- ${line##*) }
    [ "$4" = "$session" ] && kill -s KILL -- "-$3"
done
[ "$SOCKET" ] && rm -f -- "$SOCKET"
"#;

/// Dropping it kills them all.
pub(super) struct Session {
    pub leader: Child,
    pub id: Pid,
    socket: Option<PathBuf>,
    /// It comes before its pipe, so that it is killed before that closes.
    _watchdog: Option<Child>,
    _pipe: PipeWriter,
}

impl Session {
    /// `socket` is a file that the program will make, and that is to go with it. This must be called
    /// within the runtime, and may block.
    pub fn spawn(mut command: Command, socket: Option<PathBuf>) -> io::Result<Self> {
        let (reader, pipe) = io::pipe()?;
        let watchdog = Command::new("/bin/sh")
            .args(["-c", WATCHDOG])
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .envs(socket.iter().map(|socket| ("SOCKET", socket)))
            .process_group(0)
            .stdin(reader.try_clone()?)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn();
        let watchdog = match watchdog {
            // An image with no shell can still run programs.
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            spawned => Some(spawned?),
        };
        let descriptor = pipe.as_raw_fd();
        // The program sends its id itself, so there is no moment at which it runs unwatched.
        // SAFETY: between fork and exec this formats a number on the stack and makes two system calls,
        // none of which allocates or locks. `pipe` outlives every start of `command`.
        unsafe {
            command.pre_exec(move || {
                let mut line = io::Cursor::new([0; 16]);
                writeln!(line, "{}", setsid()?.as_raw_nonzero())?;
                let length = line.position() as usize;
                libc::write(descriptor, line.get_ref().as_ptr().cast(), length);
                Ok(())
            });
        }
        let leader = spawn_when_free(&mut command)?;
        let id = leader.id().and_then(|id| Pid::from_raw(id as i32));
        Ok(Self {
            id: id.expect("a child that was not awaited has an id"),
            leader,
            socket,
            _watchdog: watchdog,
            _pipe: pipe,
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        signal(self.id, Signal::KILL);
        if let Some(socket) = &self.socket {
            let _ = fs::remove_file(socket);
        }
    }
}

/// Signals each of its process groups once.
pub(super) fn signal(session: Pid, signal: Signal) {
    let groups = members(session).filter_map(|member| getpgid(Some(member)).ok());
    let groups = BTreeSet::from_iter(groups.chain([session]).map(Pid::as_raw_pid));
    for group in groups.into_iter().filter_map(Pid::from_raw) {
        // It fails only if they have all ended.
        let _ = kill_process_group(group, signal);
    }
}

/// The leader comes first, unless it has been reaped.
pub(super) fn members(session: Pid) -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let all = entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    let all = std::iter::once(session).chain(all.filter(move |pid| *pid != session));
    all.filter(move |pid| has(session, *pid))
}

pub(super) fn has(session: Pid, pid: Pid) -> bool {
    // SAFETY: it takes and gives only numbers. rustix's own cannot give the session of a kernel
    // thread, which is 0.
    unsafe { libc::getsid(pid.as_raw_pid()) == session.as_raw_pid() }
}

/// A process that has exited stays in its session until it is reaped, but has no command line.
#[cfg(feature = "servers")]
pub(super) fn is_running(pid: Pid) -> bool {
    fs::read(format!("/proc/{}/cmdline", pid.as_raw_pid())).is_ok_and(|line| !line.is_empty())
}

/// A child that another thread forked while the program was written holds it open for a moment.
fn spawn_when_free(command: &mut Command) -> io::Result<Child> {
    for _ in 0..100 {
        match command.spawn() {
            Err(error) if error.kind() == io::ErrorKind::ExecutableFileBusy => {
                std::thread::sleep(Duration::from_millis(10))
            }
            spawned => return spawned,
        }
    }
    command.spawn()
}
