//! What a child process prints, and how it ended.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

/// Longer lines are given in pieces.
const LONGEST_LINE: u64 = 8 << 10;

/// Gives each line that is not empty to `each`, until the end of `output`.
pub(super) async fn lines(output: impl AsyncRead + Unpin, mut each: impl FnMut(&str)) {
    let (mut reader, mut line) = (BufReader::with_capacity(1024, output), Vec::new());
    while let Ok(1..) = (&mut reader).take(LONGEST_LINE).read_until(b'\n', &mut line).await {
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
