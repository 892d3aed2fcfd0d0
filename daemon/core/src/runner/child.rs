//! What a child process prints, and how it ended.

use rustix::process::{Pid, Signal, kill_process_group};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

/// Longer lines are given in pieces.
const MAX_LINE: u64 = 8 << 10;

/// Gives each line that is not empty to `each`, until the end of `output`.
pub(super) async fn lines(output: impl AsyncRead + Unpin, mut each: impl FnMut(&str)) {
    let (mut reader, mut line) = (BufReader::with_capacity(1024, output), Vec::new());
    while let Ok(1..) = (&mut reader)
        .take(MAX_LINE)
        .read_until(b'\n', &mut line)
        .await
    {
        if !line.trim_ascii_end().is_empty() {
            each(&String::from_utf8_lossy(line.trim_ascii_end()));
        }
        line.clear();
        // A child that prints without pause must not keep this thread from other work.
        tokio::task::consume_budget().await;
    }
}

pub(super) fn describe(status: ExitStatus) -> String {
    let signal = match status.signal() {
        None => return format!("exited with code {}", status.code().unwrap_or(-1)),
        Some(libc::SIGSEGV) => "SIGSEGV".into(),
        Some(libc::SIGABRT) => "SIGABRT".into(),
        Some(libc::SIGBUS) => "SIGBUS".into(),
        Some(libc::SIGILL) => "SIGILL".into(),
        Some(libc::SIGFPE) => "SIGFPE".into(),
        Some(libc::SIGKILL) => "SIGKILL".into(),
        Some(other) => format!("signal {other}"),
    };
    format!("was killed by {signal}")
}

/// Kills a child with all that it started, if it leads its own process group.
pub(super) fn kill_group(leader: Option<Pid>) {
    if let Some(leader) = leader {
        // It fails only if they have all ended.
        let _ = kill_process_group(leader, Signal::KILL);
    }
}
