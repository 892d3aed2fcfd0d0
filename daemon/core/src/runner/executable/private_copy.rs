//! The private copy of an executable, and the command that runs it. No shell is involved.

use crate::model::error::LoadError;
use crate::model::executables::Executables;
use crate::runner::interface::Launch;
use replug_watcher::Name;
use rustix::process::{Resource, Rlimit, setrlimit};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use tempfile::TempDir;
use tokio::process::Command;
use tokio::runtime::Handle;

const MAX_NEIGHBOURS: usize = 1000;

pub(in crate::runner) struct PrivateCopy {
    launch: Launch,
    folder: TempDir,
    /// The start of its command line: the copy, unless a goplugin config says more.
    words: Vec<OsString>,
    pub(super) runtime: Handle,
}

impl PrivateCopy {
    pub fn install(launch: Launch, rules: &Executables) -> Result<Self, LoadError> {
        let (entry, file) = launch.snapshot.main_file();
        if rules
            .listed
            .as_ref()
            .is_none_or(|listed| listed.runs_by_itself())
        {
            check_interpreter(file.bytes())?;
        }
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
            words: match &rules.listed {
                Some(listed) => listed.command_line(&path),
                None => vec![path.into()],
            },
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

    pub fn launch(&self) -> &Launch {
        &self.launch
    }

    /// What runs it, with its variables and its limit on memory.
    pub fn command(&self) -> Command {
        let mut command = Command::from(replug_compiler::process::command(&self.words[0]));
        command
            .args(&self.words[1..])
            .envs(&self.launch.run_config.env);
        if let Some(bytes) = self.launch.run_config.max_memory {
            let cap = Rlimit {
                current: Some(bytes),
                maximum: Some(bytes),
            };
            // SAFETY: between fork and exec this makes one system call, which neither allocates nor
            // locks.
            unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Data, cap)?)) };
        }
        command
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

pub(in crate::runner) fn excerpt(output: &[u8]) -> String {
    String::from_utf8_lossy(&output[..output.len().min(200)]).into_owned()
}
