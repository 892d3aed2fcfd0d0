//! The private copy of an executable, and one bounded run of it. No shell is involved.

use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::executables::Executables;
use crate::model::limits::Bounds;
use crate::runner::child;
use crate::runner::interface::Launch;
use replug_watcher::Name;
use rustix::process::{Pid, Resource, Rlimit, Signal, set_parent_process_death_signal, setrlimit};
use std::ffi::OsStr;
use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::runtime::Handle;

/// What one run may write to the log. The rest is read and dropped.
const MAX_STDERR: u64 = 256 << 10;
const MAX_NEIGHBOURS: usize = 1000;
/// How long output is waited for that only a process outside the group can still write.
const LAST_OUTPUT_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct PrivateCopy {
    launch: Launch,
    folder: TempDir,
    path: PathBuf,
    runtime: Handle,
}

impl PrivateCopy {
    pub fn install(launch: Launch, rules: &Executables) -> Result<Self, LoadError> {
        let (entry, file) = launch.snapshot.main_file();
        check_interpreter(file.bytes())?;
        let copy = || {
            fs::create_dir_all(&launch.scratch)?;
            let mut builder = tempfile::Builder::new();
            let folder = builder
                .prefix("replug-")
                .permissions(PermissionsExt::from_mode(0o700))
                .tempdir_in(&launch.scratch)?;
            let path = folder.path().join(&entry);
            fs::File::options()
                .write(true)
                .create_new(true)
                .mode(0o500)
                .open(&path)?
                .write_all(file.bytes())?;
            io::Result::Ok((folder, path))
        };
        let (folder, path) = copy().map_err(|error| {
            LoadError::transient(format!(
                "cannot copy it to {}: {error}",
                launch.scratch.display()
            ))
        })?;
        // Scripts look for their helpers beside themselves, but no signature or pin covers those.
        if !launch.run_config.is_verified && !rules.is_lone_program {
            link_neighbours(
                &launch.start_dir.join(launch.snapshot.origin()),
                folder.path(),
            );
        }
        Ok(Self {
            launch,
            folder,
            path,
            runtime: Handle::current(),
        })
    }

    pub fn name(&self) -> &Name {
        &self.launch.name
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn log(&self, line: &str) {
        self.launch.host.printed(line);
    }

    /// Gives its stdout. Whatever it started is killed when it ends, or when it overruns.
    pub fn run(
        &self,
        arguments: &[String],
        input: &[u8],
        bounds: Bounds,
    ) -> Result<Vec<u8>, CallError> {
        let _runtime = self.runtime.enter();
        let mut child = self
            .spawn(arguments)
            .map_err(|error| match error.raw_os_error() {
                Some(libc::E2BIG) => CallError::new(
                    ErrorCode::TooLarge,
                    "the arguments are too long for a command line",
                ),
                _ => CallError::new(ErrorCode::PluginError, format!("it cannot be run: {error}")),
            })?;
        let group = child.id().and_then(|id| Pid::from_raw(id as i32));
        let kill = || child::kill_group(group);
        let (mut stdin, mut stdout, mut stderr) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (mut output, mut last_said, mut status) = (Vec::new(), String::new(), None);
        let feed = async {
            // It need not read.
            let _ = stdin.take()?.write_all(input).await;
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
        pollster::block_on(async {
            let mut pipes = std::pin::pin!(async { tokio::join!(feed, read, listen) });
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

    fn spawn(&self, arguments: &[String]) -> io::Result<Child> {
        let mut command = Command::from(replug_compiler::process::command(&self.path));
        command
            .args(arguments)
            .envs(&self.launch.run_config.env)
            .process_group(0);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let max_memory = self.launch.run_config.max_memory;
        // SAFETY: between fork and exec this makes two system calls, and neither allocates or locks.
        unsafe {
            command.pre_exec(move || {
                // The thread that starts it waits for it, so this fires only if the daemon dies.
                set_parent_process_death_signal(Some(Signal::KILL))?;
                let cap = max_memory.map(|bytes| Rlimit {
                    current: Some(bytes),
                    maximum: Some(bytes),
                });
                Ok(cap.map_or(Ok(()), |cap| setrlimit(Resource::Data, cap))?)
            });
        }
        // A child that another thread forked while the copy was written holds it open for a moment.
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
}

/// The kernel's own errors here mislead, and the C library would hand a file without `#!` to a shell.
fn check_interpreter(file: &[u8]) -> Result<(), LoadError> {
    let first_line = file.split(|byte| *byte == b'\n').next().unwrap_or_default();
    let Some(command) = first_line.strip_prefix(b"#!") else {
        if file.starts_with(b"\x7fELF") {
            return replug_compiler::check_machine(file).map_err(LoadError::permanent);
        }
        return Err(LoadError::permanent(
            "it is no program and does not begin with #!: add a first line such as #!/bin/sh, in \
             UTF-8 with no byte-order mark",
        ));
    };
    let interpreter = command
        .split(u8::is_ascii_whitespace)
        .find(|word| !word.is_empty())
        .unwrap_or_default();
    let interpreter = Path::new(OsStr::from_bytes(interpreter));
    if command.ends_with(b"\r") {
        Err(LoadError::permanent(
            "its #! line ends in a carriage return: save it with LF line endings",
        ))
    } else if !interpreter.is_file() {
        Err(LoadError::transient(format!(
            "its interpreter {interpreter:?} does not exist: install it, or mend the #! line"
        )))
    } else {
        Ok(())
    }
}

fn link_neighbours(original: &Path, copy: &Path) {
    let neighbours = original
        .canonicalize()
        .and_then(fs::read_dir)
        .into_iter()
        .flatten()
        .flatten();
    for neighbour in neighbours.take(MAX_NEIGHBOURS) {
        // This fails for the executable itself, whose copy must stay.
        let _ = std::os::unix::fs::symlink(neighbour.path(), copy.join(neighbour.file_name()));
    }
}

pub(super) fn excerpt(output: &[u8]) -> String {
    String::from_utf8_lossy(&output[..output.len().min(200)]).into_owned()
}
