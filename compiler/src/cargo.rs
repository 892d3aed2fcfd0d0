//! Runs cargo in a workspace and parses its output.

use crate::artifact::TARGET;
use crate::error::BuildError;
use crate::job::{Profile, Progress, TestOutput};
use crate::layout::Layout;
use crate::messages::{MAX_MESSAGE_BYTES, RustcMessages};
use crate::progress::{self, status};
use crate::replay::Invocation;
use crate::settings::{self, UserSettings};
use crate::toolchain::Toolchain;
use crate::workspace::Workspace;
use crate::{dotenv, files, missing, process};
use cargo_metadata::{Message as CargoMessage, Metadata, MetadataCommand, PackageId};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

/// Variables that are removed, because they would move cargo's output or defeat incremental builds.
const REMOVED_VARIABLES: [&str; 3] = [
    "CARGO_BUILD_TARGET",
    "CARGO_INCREMENTAL",
    "CARGO_BUILD_INCREMENTAL",
];

/// Short network timeouts, unless the user has set others. A download holds a lock that every cargo
/// needs, so it is better to fail early and let the daemon retry.
const NETWORK_DEFAULTS: [(&str, &str, &str); 2] =
    [("net", "retry", "1"), ("http", "timeout", "10")];

pub(crate) struct Cargo<'a> {
    pub toolchain: &'a Toolchain,
    pub settings: &'a UserSettings,
    pub workspace: &'a Workspace,
    pub layout: &'a Layout<'a>,
    pub profile: Profile,
    pub dotenv: &'a BTreeMap<String, String>,
    pub progress: Progress<'a>,
    pub jobserver: &'a jobserver::Client,
}

/// Whether to leave out the standard library's debug information with the layout's linker script.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StdDebugInfo {
    Discard,
    Keep,
}

/// A finished compilation.
pub(crate) struct Compiled {
    /// Where rustc was to put the library.
    pub library: Option<PathBuf>,
    pub warnings: String,
    /// How cargo ran rustc, if it did.
    pub invocation: Option<Invocation>,
}

/// What cargo has written to its stderr.
#[derive(Default)]
struct CargoStderr {
    /// All but the status lines.
    text: String,
    invocation: Option<Invocation>,
    /// Whether it has drawn its progress bar, which it does only after half a second.
    has_bar: bool,
}

impl Cargo<'_> {
    /// Resolves and downloads the dependencies. If the registry is unreachable, it retries offline.
    pub async fn resolve(&self) -> Result<Metadata, BuildError> {
        match self.metadata(&[]).await {
            Err(online) if online.is_transient && online.shortage().is_none() => {
                self.metadata(&["--offline"]).await.map_err(|_| BuildError {
                    rendered: format!(
                        "cannot fetch the dependencies: check the network and the registry, or \
                         vendor them\n{}",
                        online.rendered
                    ),
                    ..online
                })
            }
            resolved => resolved,
        }
    }

    /// Compiles dependencies alone, with the features that the plugin gives them.
    pub async fn compile_dependencies(&self, packages: &[&PackageId]) -> Result<(), BuildError> {
        let mut command = self.compile_command("build");
        command.args(progress::BAR_FLAGS);
        for package in packages {
            command.args(["--package", &package.repr]);
        }
        self.run(command, |_| {}).await.map(drop)
    }

    pub async fn compile_plugin(
        &self,
        std_debug_info: StdDebugInfo,
    ) -> Result<Compiled, BuildError> {
        let mut command = self.compile_command("rustc");
        command.args(progress::BAR_FLAGS);
        if self.layout.without_own_code().is_some() {
            command.arg("-vv");
        }
        let wrapped = replug_sdk::abi::WRAPPED
            .map(|name| format!(",--wrap={name}"))
            .concat();
        command
            .args(["--crate-type=cdylib", "--", "-Cstrip=none"])
            // -Bsymbolic: a plugin calls its own functions, whatever its host exports. `replay` and
            // `link` know the plugin's own command by how this flag is written.
            .arg(format!("-Clink-arg=-Wl,-Bsymbolic{wrapped}"));
        if std_debug_info == StdDebugInfo::Discard {
            command.args([
                "-Clink-arg=-T".into(),
                format!("-Clink-arg={}", self.layout.linker_script),
            ]);
        }
        let mut library = None;
        let mut messages = RustcMessages::default();
        let outcome = self.run(command, |line| match serde_json::from_str(line) {
            Ok(CargoMessage::CompilerMessage(message)) => {
                messages.add_from_cargo(message, self.layout)
            }
            Ok(CargoMessage::CompilerArtifact(artifact))
                if artifact.manifest_path == self.layout.manifest =>
            {
                let mut files = artifact.filenames.into_iter();
                library = files.find(|file| file.extension() == Some("so"));
            }
            _ => {}
        });
        let (invocation, outcome) = match outcome.await {
            Ok(invocation) => (invocation, Ok(())),
            Err(error) => (None, Err(error)),
        };
        let warnings = messages.finish(outcome)?;
        Ok(Compiled {
            library: library.map(Into::into),
            warnings,
            invocation,
        })
    }

    /// Builds the unit tests and runs them with `arguments`. True if they pass.
    pub async fn test(
        &self,
        arguments: &[String],
        output: &(dyn Fn(TestOutput<'_>) + Send + Sync),
    ) -> Result<bool, BuildError> {
        let mut command = self.compile_command("test");
        command.arg("--").args(arguments);
        let (mut messages, mut stderr) = (RustcMessages::default(), CargoStderr::default());
        // Once this is set, the output is the tests' own and no longer cargo's.
        let is_built = AtomicBool::new(false);
        let on_stdout = |line: &str| {
            if is_built.load(Ordering::Relaxed) {
                return output(TestOutput::Stdout(line));
            }
            match serde_json::from_str(line) {
                Ok(CargoMessage::CompilerMessage(message)) => {
                    messages.add_from_cargo(message, self.layout)
                }
                Ok(CargoMessage::BuildFinished(finished)) if finished.success => {
                    output(TestOutput::Built {
                        warnings: messages.warnings(),
                    });
                    is_built.store(true, Ordering::Relaxed);
                }
                _ => {}
            }
        };
        let on_stderr = |line: &str| {
            let is_from_cargo = status(line).is_some() || line.starts_with("error: test failed");
            if !is_built.load(Ordering::Relaxed) {
                self.read_stderr_line(line, &mut stderr);
            } else if !is_from_cargo {
                output(TestOutput::Stderr(line));
            }
        };
        let outcome = process::run(command, Stdio::null(), on_stdout, on_stderr).await;
        match outcome {
            Ok(status) if is_built.into_inner() => Ok(status.success()),
            outcome => messages
                .finish(self.check_exit(outcome, &stderr))
                .map(|_| false),
        }
    }

    async fn metadata(&self, flags: &[&str]) -> Result<Metadata, BuildError> {
        let mut command = self.command("metadata");
        command
            .args(["--format-version=1", "--filter-platform", TARGET])
            .args(flags);
        let mut json = String::new();
        self.run(command, |line| json.push_str(line)).await?;
        MetadataCommand::parse(json)
            .map_err(|error| BuildError::new(format!("cannot read cargo's metadata: {error}")))
    }

    /// A command that compiles the library.
    fn compile_command(&self, subcommand: &str) -> Command {
        let mut command = self.command(subcommand);
        command.args(["--profile", self.profile.cargo_name(), "--lib"]);
        command.arg("--message-format=json-diagnostic-rendered-ansi");
        // A configured `build.target` can be overridden only on the command line.
        if self.setting("build", "target").is_some() {
            command.args(["--target", TARGET]);
        }
        command
    }

    fn command(&self, subcommand: &str) -> Command {
        let mut command = self.base_command(&self.toolchain.cargo);
        self.jobserver.configure(&mut command);
        for name in REMOVED_VARIABLES {
            command.env_remove(name);
        }
        for (section, key, value) in NETWORK_DEFAULTS {
            let variable = format!("CARGO_{section}_{key}").to_uppercase();
            if std::env::var_os(&variable).is_none() && self.setting(section, key).is_none() {
                command.env(variable, value);
            }
        }
        if self.settings.own_rustc().is_none() && self.setting("build", "rustc").is_none() {
            command.env("RUSTC", &self.toolchain.rustc);
        }
        if self.settings.moves_lock_file(&self.layout.configs) {
            command.env(settings::LOCK_FILE_VARIABLE, self.layout.lock_path());
        }
        // Cargo looks for its config upward from here, as it would in the project.
        command
            .current_dir(&self.layout.folder)
            .env("RUSTC_WORKSPACE_WRAPPER", &self.layout.wrapper)
            .env("CARGO_TARGET_DIR", self.workspace.target())
            .env("CARGO_BUILD_BUILD_DIR", self.workspace.target())
            .env("CARGO_TERM_PROGRESS_WHEN", "never")
            .args([
                subcommand,
                "--color=never",
                "--manifest-path",
                &self.layout.manifest,
            ]);
        command
    }

    /// A command with the variables that cargo and rustc both need.
    pub fn base_command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = process::command(program);
        command.envs(dotenv::for_build(self.dotenv, self.settings, self.layout));
        // Cargo sets this for all but its first queries. Without it, sccache does not take our
        // wrapper for a Rust compiler.
        command.env("CARGO", &self.toolchain.cargo);
        // A rustup proxy that a build script runs must not choose another toolchain, or fetch one.
        command
            .env("RUSTUP_TOOLCHAIN", &self.toolchain.sysroot)
            .env("RUSTUP_AUTO_INSTALL", "0");
        // Keep a build script's git from finding a repository above the cache, which is not the
        // plugin's.
        command.env("GIT_CEILING_DIRECTORIES", self.workspace.root());
        command
    }

    fn setting(&self, section: &str, key: &str) -> Option<&toml::Value> {
        self.settings.get(&self.layout.configs, section, key)
    }

    /// Gives each line of stdout to `output`. On failure the error is what stderr said.
    async fn run(
        &self,
        command: Command,
        output: impl FnMut(&str),
    ) -> Result<Option<Invocation>, BuildError> {
        let mut stderr = CargoStderr::default();
        let outcome = process::run(command, Stdio::null(), output, |line| {
            self.read_stderr_line(line, &mut stderr)
        })
        .await;
        self.check_exit(outcome, &stderr)?;
        Ok(stderr.invocation)
    }

    /// Reports a status line as progress, notes a rustc command, and keeps anything else for the
    /// error.
    fn read_stderr_line(&self, line: &str, stderr: &mut CargoStderr) {
        let line = progress::without_erasing(line);
        if let Some(doing) = progress::bar(line) {
            stderr.has_bar = true;
            return (self.progress)(&doing);
        }
        match status(line) {
            Some(status) if status.starts_with("Running") => {
                stderr.invocation = Invocation::parse(line)
            }
            Some(status) if status.starts_with("Fresh") || status.starts_with("Dirty") => {}
            Some(status) if stderr.has_bar && status.starts_with("Compiling") => {}
            Some(status) => (self.progress)(status),
            None if stderr.text.len() < MAX_MESSAGE_BYTES => stderr.text.push_str(line),
            None => {}
        }
    }

    /// Turns a failed run into an error, with the paths in it translated to the user's.
    fn check_exit(
        &self,
        outcome: std::io::Result<ExitStatus>,
        stderr: &CargoStderr,
    ) -> Result<(), BuildError> {
        let status = outcome.map_err(|error| {
            BuildError::transient(format!("cannot run cargo: {error}")).with_shortage()
        })?;
        if status.success() {
            return Ok(());
        }
        // Cargo caches what rustc answers to its queries, even a failure. It would repeat that at
        // every retry, long after the cause has gone.
        let _ = files::remove(&self.workspace.target().join(".rustc_info.json"));
        match status {
            status if status.code().is_none() => Err(BuildError::transient(format!(
                "cargo was killed ({status})"
            ))),
            _ => {
                let mut text = self.layout.translate(&stderr.text);
                text.extend(missing::help_for_script(self.layout, &stderr.text));
                Err(BuildError::from_output(&text, Vec::new()))
            }
        }
    }
}
