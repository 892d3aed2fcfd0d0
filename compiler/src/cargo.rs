//! Runs cargo in a workspace and reads what it says.

use crate::layout::Layout;
use crate::messages::{MOST_TEXT, Messages};
use crate::settings::UserSettings;
use crate::shortcut::Invocation;
use crate::toolchain::Toolchain;
use crate::{BuildError, Profile, Progress, TARGET, TestOutput, missing, process};
use cargo_metadata::{Message, Metadata, MetadataCommand, PackageId};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};

/// Would move cargo's output or defeat incremental builds.
const OVERRIDDEN: [&str; 3] = [
    "CARGO_BUILD_TARGET",
    "CARGO_INCREMENTAL",
    "CARGO_BUILD_INCREMENTAL",
];

/// A fetch holds a lock that every cargo needs, so unless the user says otherwise it is given up
/// early. The daemon tries again.
const NETWORK_DEFAULTS: [(&str, &str, &str); 2] =
    [("net", "retry", "1"), ("http", "timeout", "10")];

/// The words that begin cargo's status lines.
const VERBS: [&str; 16] = [
    "Adding",
    "Blocking",
    "Checking",
    "Compiling",
    "Dirty",
    "Downgrading",
    "Downloaded",
    "Downloading",
    "Finished",
    "Fresh",
    "Locking",
    "Removing",
    "Running",
    "Unpacking",
    "Updating",
    "Upgrading",
];

pub(crate) struct Cargo<'a> {
    pub toolchain: &'a Toolchain,
    pub settings: &'a UserSettings,
    pub root: &'a Path,
    pub layout: &'a Layout<'a>,
    pub profile: Profile,
    pub progress: Progress<'a>,
    pub jobserver: &'a jobserver::Client,
}

/// Whether to leave out the standard library's debug information with the layout's linker script.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Linking {
    WithScript,
    Plain,
}

/// A finished compilation.
pub(crate) struct Compiled {
    pub library: PathBuf,
    pub warnings: String,
    /// How cargo ran rustc, if it did.
    pub invocation: Option<Invocation>,
}

/// What cargo has written to its stderr.
#[derive(Default)]
struct Said {
    /// All but the status lines.
    text: String,
    invocation: Option<Invocation>,
}

impl Cargo<'_> {
    /// Resolves and downloads the dependencies, from what is already here if the registry is away.
    pub async fn resolve(&self) -> Result<Metadata, BuildError> {
        match self.metadata(&[]).await {
            Err(online) if online.is_transient => {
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
        let mut command = self.compiling("build");
        for package in packages {
            command.args(["--package", &package.repr]);
        }
        self.run(command, |_| {}).await.map(drop)
    }

    pub async fn compile_plugin(&self, linking: Linking) -> Result<Compiled, BuildError> {
        let mut command = self.compiling("rustc");
        if self.layout.surroundings.is_some() {
            command.arg("-vv");
        }
        let wrapped = replug_sdk::abi::WRAPPED
            .map(|name| format!(",--wrap={name}"))
            .concat();
        command
            .args(["--crate-type=cdylib", "--", "-Cstrip=none"])
            // -Bsymbolic: a plugin calls its own functions, whatever its host exports.
            .arg(format!("-Clink-arg=-Wl,-Bsymbolic{wrapped}"));
        if linking == Linking::WithScript {
            command.args([
                "-Clink-arg=-T".into(),
                format!("-Clink-arg={}", self.layout.linker_script),
            ]);
        }
        let mut library = None;
        let mut messages = Messages::default();
        let ran = self.run(command, |line| match serde_json::from_str(line) {
            Ok(Message::CompilerMessage(said)) => messages.add_from_cargo(said, self.layout),
            Ok(Message::CompilerArtifact(made)) if made.manifest_path == self.layout.manifest => {
                let mut files = made.filenames.into_iter();
                library = files.find(|file| file.extension() == Some("so"));
            }
            _ => {}
        });
        let (invocation, ran) = match ran.await {
            Ok(invocation) => (invocation, Ok(())),
            Err(error) => (None, Err(error)),
        };
        let warnings = messages.conclude(ran)?;
        let library = library.ok_or_else(|| BuildError::new("cargo made no shared library"))?;
        Ok(Compiled {
            library: library.into(),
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
        let mut command = self.compiling("test");
        command.arg("--").args(arguments);
        let (mut messages, mut said) = (Messages::default(), Said::default());
        // From then on, what comes is the tests' own output.
        let is_built = AtomicBool::new(false);
        let stdout = |line: &str| {
            if is_built.load(Ordering::Relaxed) {
                return output(TestOutput::Stdout(line));
            }
            match serde_json::from_str(line) {
                Ok(Message::CompilerMessage(said)) => messages.add_from_cargo(said, self.layout),
                Ok(Message::BuildFinished(finished)) if finished.success => {
                    output(TestOutput::Built {
                        warnings: messages.warnings(),
                    });
                    is_built.store(true, Ordering::Relaxed);
                }
                _ => {}
            }
        };
        let stderr = |line: &str| {
            let is_cargos = status(line).is_some() || line.starts_with("error: test failed");
            if !is_built.load(Ordering::Relaxed) {
                self.hear(line, &mut said);
            } else if !is_cargos {
                output(TestOutput::Stderr(line));
            }
        };
        let ran = process::run(command, stdout, stderr).await;
        match ran {
            Ok(status) if is_built.into_inner() => Ok(status.success()),
            ran => messages.conclude(self.judge(ran, &said)).map(|_| false),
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
    fn compiling(&self, subcommand: &str) -> Command {
        let mut command = self.command(subcommand);
        command.args(["--profile", self.profile.cargo_name(), "--lib"]);
        command.arg("--message-format=json-diagnostic-rendered-ansi");
        // Only a flag can override this setting.
        if self.setting("build", "target").is_some() {
            command.args(["--target", TARGET]);
        }
        command
    }

    fn command(&self, subcommand: &str) -> Command {
        let mut command = self.environment(&self.toolchain.cargo);
        for name in OVERRIDDEN {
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
        // Cargo looks for its config upward from here, as it would in the project.
        command
            .current_dir(&self.layout.folder)
            .env("RUSTC_WORKSPACE_WRAPPER", &self.layout.wrapper)
            .env("CARGO_TARGET_DIR", self.root.join("target"))
            .env("CARGO_BUILD_BUILD_DIR", self.root.join("target"))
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
    pub fn environment(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = process::command(program);
        // A rustup proxy that a build script runs must not choose another toolchain, or fetch one.
        command
            .env("RUSTUP_TOOLCHAIN", &self.toolchain.sysroot)
            .env("RUSTUP_AUTO_INSTALL", "0");
        // A repository around the cache is not the plugin's.
        command.env("GIT_CEILING_DIRECTORIES", self.root);
        self.jobserver.configure(&mut command);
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
        let mut said = Said::default();
        let ran = process::run(command, output, |line| self.hear(line, &mut said)).await;
        self.judge(ran, &said)?;
        Ok(said.invocation)
    }

    fn hear(&self, line: &str, said: &mut Said) {
        match status(line) {
            Some(status) if status.starts_with("Running") => {
                said.invocation = Invocation::parse(line)
            }
            Some(status) if status.starts_with("Fresh") || status.starts_with("Dirty") => {}
            Some(status) => (self.progress)(status),
            None if said.text.len() < MOST_TEXT => said.text.push_str(line),
            None => {}
        }
    }

    fn judge(&self, ran: std::io::Result<ExitStatus>, said: &Said) -> Result<(), BuildError> {
        match ran.map_err(|error| BuildError::transient(format!("cannot run cargo: {error}")))? {
            status if status.success() => Ok(()),
            status if status.code().is_none() => Err(BuildError::transient(format!(
                "cargo was killed ({status})"
            ))),
            _ => {
                let mut text = self.layout.translate(&said.text);
                text.extend(missing::help_for_script(self.layout, &said.text));
                Err(BuildError::from_output(&text, Vec::new()))
            }
        }
    }
}

/// The gist of one of cargo's status lines, whose verb is right-aligned in twelve columns.
fn status(line: &str) -> Option<&str> {
    let (verb, rest) = line.split_at_checked(12)?;
    let is_status = VERBS.contains(&verb.trim_start()) && rest.starts_with(' ');
    is_status.then(|| line.split(" (").next().unwrap_or(line).trim())
}

#[cfg(test)]
mod tests {
    use super::status;

    #[test]
    fn an_error_that_is_indented_like_a_status_line_is_none() {
        assert_eq!(
            status("   Compiling hex v0.4.3 (/x)\n"),
            Some("Compiling hex v0.4.3")
        );
        assert_eq!(status("  Permission denied (os error 13)\n"), None);
    }
}
