//! One bounded run of an executable.

use super::host_services::HostServices;
use super::private_copy::{PrivateCopy, excerpt};
use crate::model::error::{CallError, ErrorCode};
use crate::model::limits::Bounds;
use crate::runner::child;
use crate::runner::session::{self, Session};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::Signal;
use std::io;
use std::process::Stdio;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// What one run may write to the log. The rest is read and dropped.
const MAX_STDERR: u64 = 256 << 10;
/// How long output is waited for that only a process outside the session can still write.
const LAST_OUTPUT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub first: &'a [String],
    /// If it gets host services: the context of its call. Their arguments come after `first`.
    pub host_context: Option<u64>,
    pub rest: &'a [String],
    pub input: &'a [u8],
}

impl<'a> Run<'a> {
    pub fn with(arguments: &'a [String], input: &'a [u8]) -> Self {
        Self {
            first: arguments,
            host_context: None,
            rest: &[],
            input,
        }
    }
}

impl PrivateCopy {
    /// Gives its stdout. Whatever it started is killed when it ends, or when it overruns.
    pub(super) fn run(&self, run: Run<'_>, bounds: Bounds) -> Result<Vec<u8>, CallError> {
        let _runtime = self.runtime.enter();
        let (mut running, services) =
            self.spawn(run)
                .map_err(|error| match error.raw_os_error() {
                    Some(libc::E2BIG) => CallError::new(
                        ErrorCode::TooLarge,
                        "the arguments are too long for a command line",
                    ),
                    _ => {
                        CallError::new(ErrorCode::PluginError, format!("it cannot be run: {error}"))
                    }
                })?;
        let (child, id) = (&mut running.leader, running.id);
        let kill = || session::signal(id, Signal::KILL);
        let (mut stdin, mut stdout, mut stderr) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (mut output, mut last_said, mut status) = (Vec::new(), String::new(), None);
        let feed = async {
            // It need not read.
            let _ = stdin.take()?.write_all(run.input).await;
            Some(())
        };
        let read = async {
            let Some(stdout) = stdout.take() else { return };
            let _ = stdout
                .take(bounds.max_size as u64 + 1)
                .read_to_end(&mut output)
                .await;
            if output.len() > bounds.max_size {
                kill();
            }
        };
        let listen = async {
            let mut stderr = stderr.take()?;
            child::lines((&mut stderr).take(MAX_STDERR), |line| {
                self.log(line);
                line.clone_into(&mut last_said);
            })
            .await;
            tokio::io::copy(&mut stderr, &mut tokio::io::sink())
                .await
                .ok()
        };
        let mut broken = None;
        let serve = async {
            broken = services?.serve(bounds.max_size).await.err();
            // It would wait for its reply for ever.
            broken.as_ref().map(|_| kill())
        };
        pollster::block_on(async {
            let mut pipes = std::pin::pin!(async { tokio::join!(feed, read, listen, serve) });
            let mut are_closed = false;
            let ended = tokio::time::timeout(bounds.timeout, async {
                tokio::select! {
                    status = child.wait() => return status.ok(),
                    _ = &mut pipes => are_closed = true,
                }
                child.wait().await.ok()
            });
            status = ended.await.ok().flatten();
            kill();
            if !are_closed {
                let _ = tokio::time::timeout(LAST_OUTPUT_TIMEOUT, pipes).await;
            }
        });
        if let Some(message) = broken {
            return Err(CallError::new(ErrorCode::PluginError, message));
        }
        match status {
            _ if output.len() > bounds.max_size => {
                Err(CallError::answer_too_large("output", bounds.max_size))
            }
            None => Err(CallError::timeout(bounds.timeout)),
            Some(status) if status.success() => Ok(output),
            Some(status) => {
                let said = excerpt(if last_said.is_empty() {
                    output.trim_ascii()
                } else {
                    last_said.as_bytes()
                });
                let code = if status.code().is_some() {
                    ErrorCode::PluginError
                } else {
                    ErrorCode::Crash
                };
                Err(CallError::new(
                    code,
                    format!("it {}: {said}", child::describe(status)).trim_end_matches(": "),
                ))
            }
        }
    }

    fn spawn(&self, run: Run<'_>) -> io::Result<(Session, Option<HostServices>)> {
        let (mut command, mut services) = (self.command(), None);
        command.args(run.first);
        if let Some(context) = run.host_context {
            let (ours, theirs) = HostServices::open(self.launch().host.clone(), context)?;
            services = Some(ours);
            command.args(HostServices::arguments(&theirs));
            let inherit = move || {
                let keep_open = |end| Ok(fcntl_setfd(end, FdFlags::empty())?);
                theirs.iter().try_for_each(keep_open)
            };
            // SAFETY: between fork and exec this makes two system calls, and neither allocates or locks.
            unsafe { command.pre_exec(inherit) };
        }
        command
            .args(run.rest)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        Ok((Session::spawn(command, None)?, services))
    }
}
