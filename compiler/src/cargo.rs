//! Runs cargo in a workspace and reads what it says.

use crate::layout::{Layout, PROFILE};
use crate::messages::{MOST_TEXT, Messages};
use crate::shortcut::Invocation;
use crate::toolchain::Toolchain;
use crate::{BuildError, Progress, TARGET, process};
use cargo_metadata::diagnostic::DiagnosticLevel;
use cargo_metadata::{Message, Metadata, MetadataCommand, PackageId};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Would move cargo's output, change its format or defeat incremental builds.
const OVERRIDDEN: [&str; 5] = [
    "CARGO_BUILD_TARGET",
    "CARGO_INCREMENTAL",
    "CARGO_BUILD_INCREMENTAL",
    "CARGO_MAKEFLAGS",
    "RUSTC_WORKSPACE_WRAPPER",
];

pub(crate) struct Cargo<'a> {
    pub toolchain: &'a Toolchain,
    pub root: &'a Path,
    pub layout: &'a Layout<'a>,
    pub progress: Progress<'a>,
}

/// A finished compilation.
pub(crate) struct Compiled {
    pub library: PathBuf,
    pub warnings: String,
    /// How cargo ran rustc, if it did.
    pub invocation: Option<Invocation>,
}

impl Cargo<'_> {
    /// Resolves and downloads the dependencies, from what is already here if the registry is away.
    pub async fn resolve(&self) -> Result<Metadata, BuildError> {
        match self.metadata(&[]).await {
            Err(online) if online.is_passing => {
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
        let mut command = self.command("build");
        command.args(["--profile", PROFILE, "--lib", "--message-format=json"]);
        for package in packages {
            command.args(["--package", &package.repr]);
        }
        self.run(command, |_| {}).await.map(drop)
    }

    pub async fn compile_plugin(&self) -> Result<Compiled, BuildError> {
        let mut command = self.command("rustc");
        if self.layout.surroundings.is_some() {
            command.arg("-vv");
        }
        let wrapped = replug_sdk::abi::WRAPPED.map(|name| format!(",--wrap={name}")).concat();
        command
            .args(["--profile", PROFILE, "--lib", "--crate-type=cdylib"])
            .args(["--message-format=json-diagnostic-rendered-ansi", "--"])
            // -Bsymbolic: a plugin calls its own functions, whatever its host exports.
            .arg(format!("-Clink-arg=-Wl,-Bsymbolic{wrapped}"))
            .arg(format!("--remap-path-prefix={}=", self.layout.top));
        let manifest = self.root.join(&self.layout.manifest);
        let mut library = None;
        let mut messages = Messages::default();
        let ran = self.run(command, |line| match serde_json::from_str(line) {
            // With -vv come the warnings of other people's crates.
            Ok(Message::CompilerMessage(said))
                if said.message.level == DiagnosticLevel::Error
                    || said.package_id.repr.starts_with("path+") =>
            {
                messages.add(said.message, self.layout)
            }
            Ok(Message::CompilerArtifact(made)) if made.manifest_path == manifest => {
                let mut files = made.filenames.into_iter();
                library = files.find(|file| file.extension() == Some("so"));
            }
            _ => {}
        });
        let mut invocation = None;
        let ran = ran.await.map(|last| invocation = last);
        let warnings = messages.conclude(ran)?;
        let library = library.ok_or_else(|| BuildError::new("cargo made no shared library"))?;
        Ok(Compiled { library: library.into(), warnings, invocation })
    }

    async fn metadata(&self, flags: &[&str]) -> Result<Metadata, BuildError> {
        let mut command = self.command("metadata");
        command.args(["--format-version=1", "--filter-platform", TARGET]).args(flags);
        let mut json = String::new();
        self.run(command, |line| json.push_str(line)).await?;
        MetadataCommand::parse(json)
            .map_err(|error| BuildError::new(format!("cannot read cargo's metadata: {error}")))
    }

    fn command(&self, subcommand: &str) -> Command {
        let mut command = process::command(&self.toolchain.cargo);
        for name in OVERRIDDEN {
            command.env_remove(name);
        }
        // A fetch holds a lock that every cargo needs, so give up early. The daemon tries again.
        for (name, value) in [("CARGO_NET_RETRY", "1"), ("CARGO_HTTP_TIMEOUT", "10")] {
            if std::env::var_os(name).is_none() {
                command.env(name, value);
            }
        }
        command
            .current_dir(self.root)
            .env("RUSTC", &self.toolchain.rustc)
            .env("CARGO_TARGET_DIR", self.root.join("target"))
            .env("CARGO_BUILD_BUILD_DIR", self.root.join("target"))
            .env("CARGO_TERM_PROGRESS_WHEN", "never")
            .args([subcommand, "--color=never", "--manifest-path", &self.layout.manifest]);
        command
    }

    /// Gives each line of stdout to `output`. On failure the error is what stderr said.
    async fn run(
        &self,
        command: Command,
        output: impl FnMut(&str),
    ) -> Result<Option<Invocation>, BuildError> {
        let (mut said, mut invocation) = (String::new(), None);
        let errors = |line: &str| match status(line) {
            Some(status) if status.starts_with("Running") => invocation = Invocation::parse(line),
            Some(status) if status.starts_with("Fresh") || status.starts_with("Dirty") => {}
            Some(status) => (self.progress)(status),
            None if said.len() < MOST_TEXT => said.push_str(line),
            None => {}
        };
        let ran = process::run(command, output, errors).await;
        match ran.map_err(|error| BuildError::passing(format!("cannot run cargo: {error}")))? {
            status if status.success() => Ok(invocation),
            status if status.code().is_none() => {
                Err(BuildError::passing(format!("cargo was killed ({status})")))
            }
            _ => Err(BuildError::from_output(&self.layout.translate(&said), Vec::new())),
        }
    }
}

/// The gist of one of cargo's status lines, whose verb is right-aligned in twelve columns.
fn status(line: &str) -> Option<&str> {
    let (verb, rest) = line.split_at_checked(12)?;
    let mut letters = verb.trim_start().chars();
    let is_verb = letters.next()?.is_ascii_uppercase() && letters.all(|c| c.is_ascii_lowercase());
    (is_verb && rest.starts_with(' ')).then(|| line.split(" (").next().unwrap_or(line).trim())
}
