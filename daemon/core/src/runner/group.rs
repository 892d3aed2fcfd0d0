//! A program in a process group of its own, none of which outlives the daemon.

use super::child;
use rustix::process::{Pid, getpid};
use std::io::{self, PipeWriter, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;
use tokio::process::{Child, Command};

/// It reads the group's id from a pipe that only the daemon holds open, and acts when that closes.
/// `PR_SET_PDEATHSIG` would reach the program, but not what that starts.
const WATCHDOG: &str = r#"
trap '' HUP INT TERM
while read -r line; do group=$line; done
[ "$group" ] && kill -s KILL -- "-$group"
[ "$SOCKET" ] && rm -f -- "$SOCKET"
"#;

/// Dropping it kills the group.
pub(super) struct Group {
    pub leader: Child,
    pub id: Pid,
    socket: Option<PathBuf>,
    /// It comes before its pipe, so that it is killed before that closes.
    _watchdog: Option<Child>,
    _pipe: PipeWriter,
}

impl Group {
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
            command.process_group(0).pre_exec(move || {
                let mut line = io::Cursor::new([0; 16]);
                writeln!(line, "{}", getpid().as_raw_nonzero())?;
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

impl Drop for Group {
    fn drop(&mut self) {
        child::kill_group(Some(self.id));
        if let Some(socket) = &self.socket {
            let _ = std::fs::remove_file(socket);
        }
    }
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
