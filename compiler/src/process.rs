//! Child processes that see no secrets and never outlive their parent.

use rustix::process::{Pid, Signal, kill_process_group};
use std::ffi::OsStr;
use std::io;
use std::process::{ExitStatus, Stdio};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::{Child, Command};

/// Prefixes of the variables that hold the daemon's secrets, or that systemd addresses to it alone.
/// `LISTEN_` would be too wide: a plugin may have a `LISTEN_ADDR` of its own.
const PRIVATE_PREFIXES: [&str; 7] = [
    "CONSUL_",
    "REPLUG_",
    "NOTIFY_SOCKET",
    "WATCHDOG_",
    "LISTEN_FD",
    "LISTEN_PID",
    "CREDENTIALS_DIRECTORY",
];

/// Whether a variable of this process is kept from its children.
pub fn is_private(variable: &[u8]) -> bool {
    PRIVATE_PREFIXES
        .iter()
        .any(|prefix| variable.starts_with(prefix.as_bytes()))
}

/// A command whose environment is this process's, without its secrets.
pub fn command(program: impl AsRef<OsStr>) -> std::process::Command {
    let mut command = std::process::Command::new(program);
    for (name, _) in std::env::vars_os() {
        if is_private(name.as_encoded_bytes()) {
            command.env_remove(name);
        }
    }
    command
}

/// Runs `command` in a group of its own, and gives each line of its stdout and of its stderr.
pub(crate) async fn run(
    mut command: std::process::Command,
    stdin: Stdio,
    stdout: impl FnMut(&str),
    stderr: impl FnMut(&str),
) -> io::Result<ExitStatus> {
    let group = ProcessGroup::new()?;
    command.stdin(stdin);
    let mut child = group.spawn(command)?;
    let (stdout, stderr) = (
        for_each_line(child.stdout.take(), stdout),
        for_each_line(child.stderr.take(), stderr),
    );
    let exit = async {
        let status = child.wait().await;
        // Kill any process that a build script left running, as it would keep the pipes open.
        drop(group);
        status
    };
    tokio::join!(exit, stdout, stderr).0
}

/// A line ends with a line feed, or with a carriage return as cargo's progress bar does.
async fn for_each_line(pipe: Option<impl AsyncRead + Unpin>, mut on_line: impl FnMut(&str)) {
    /// The longest line that is read whole. `cargo metadata` answers in one line.
    const MAX_LINE_LENGTH: usize = 256 << 20;
    let is_end = |byte: &u8| matches!(byte, b'\n' | b'\r');
    let (mut pipe, mut line) = (pipe.expect("the output is piped"), Vec::new());
    let mut buffer = vec![0; 16 << 10];
    while let Ok(length @ 1..) = pipe.read(&mut buffer).await {
        for part in buffer[..length].split_inclusive(is_end) {
            line.extend_from_slice(part);
            if part.last().is_some_and(is_end) || line.len() > MAX_LINE_LENGTH {
                on_line(&String::from_utf8_lossy(&line));
                line.clear();
            }
        }
    }
    if !line.is_empty() {
        on_line(&String::from_utf8_lossy(&line));
    }
}

/// A process group that is killed when this is dropped, or when this process dies in any way.
///
/// Its leader waits on a pipe that only this process holds open, and kills the group when the
/// pipe closes. `PR_SET_PDEATHSIG` would reach cargo, but not a build script that cargo started.
struct ProcessGroup {
    id: Pid,
    _leader: Child,
}

impl ProcessGroup {
    fn new() -> io::Result<Self> {
        let leader = Command::new("/bin/sh")
            .args(["-c", "read -r _; kill -9 0"])
            .env_clear()
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        let id = leader.id().and_then(|id| Pid::from_raw(id as i32));
        let id = id.expect("a child that was not awaited has an id");
        Ok(Self {
            id,
            _leader: leader,
        })
    }

    /// Starts `command` in this group, with its output piped.
    fn spawn(&self, command: std::process::Command) -> io::Result<Child> {
        Command::from(command)
            .process_group(self.id.as_raw_nonzero().get())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // The leader is not reaped before this, so the id cannot have been reused.
        let _ = kill_process_group(self.id, Signal::KILL);
    }
}
