//! Runs cargo in a workspace and reads what it says.

use crate::layout::{Layout, PROFILE};
use crate::process::{self, Group};
use crate::toolchain::Toolchain;
use crate::{BuildError, Diagnostic, Progress, TARGET};
use cargo_metadata::diagnostic::{self, DiagnosticLevel, DiagnosticSpan};
use cargo_metadata::{Message, Metadata, MetadataCommand, PackageId};
use std::path::{Path, PathBuf};
use std::process::Command;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

/// The most of a build's diagnostics, and of cargo's own messages, that is kept.
const MOST_TEXT: usize = 256 << 10;
/// The longest line that is read whole. `cargo metadata` answers in one line.
const LONGEST_LINE: u64 = 256 << 20;

/// Would move cargo's output, change its format or defeat incremental builds.
const OVERRIDDEN: [&str; 5] = [
    "CARGO_BUILD_TARGET",
    "CARGO_INCREMENTAL",
    "CARGO_BUILD_INCREMENTAL",
    "CARGO_MAKEFLAGS",
    "RUSTC_WORKSPACE_WRAPPER",
];

/// A macro cannot see a crate's dependencies, so it cannot say this itself.
const RUNTIME_HELP: &str = "help: an `async fn` needs a runtime: add to [dependencies] \
                            tokio = { version = \"1\", features = [\"rt-multi-thread\"] }\n\n";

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
        self.run(command, |_| {}).await
    }

    pub async fn compile_plugin(&self) -> Result<Compiled, BuildError> {
        let mut command = self.command("rustc");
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
            Ok(Message::CompilerMessage(said)) => messages.add(said.message, self.layout),
            Ok(Message::CompilerArtifact(made)) if made.manifest_path == manifest => {
                let mut files = made.filenames.into_iter();
                library = files.find(|file| file.extension() == Some("so"));
            }
            _ => {}
        });
        let ran = ran.await;
        let warnings = messages.conclude(ran)?;
        let library = library.ok_or_else(|| BuildError::new("cargo made no shared library"))?;
        Ok(Compiled { library: library.into(), warnings })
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
    async fn run(&self, command: Command, output: impl FnMut(&str)) -> Result<(), BuildError> {
        let unstarted = |error| BuildError::passing(format!("cannot run cargo: {error}"));
        let group = Group::new().map_err(unstarted)?;
        let mut child = group.spawn(command).map_err(unstarted)?;
        let mut said = String::new();
        let stdout = lines(child.stdout.take(), output);
        let stderr = lines(child.stderr.take(), |line| match status(line) {
            Some(status) => (self.progress)(status),
            None if said.len() < MOST_TEXT => said.push_str(line),
            None => {}
        });
        let exit = async {
            let status = child.wait().await;
            // What a build script left running would keep the pipes open.
            drop(group);
            status
        };
        match tokio::join!(exit, stdout, stderr).0.map_err(unstarted)? {
            status if status.success() => Ok(()),
            status if status.code().is_none() => {
                Err(BuildError::passing(format!("cargo was killed ({status})")))
            }
            _ => Err(BuildError::from_output(&self.layout.translate(&said), Vec::new())),
        }
    }
}

async fn lines(pipe: Option<impl AsyncRead + Unpin>, mut each: impl FnMut(&str)) {
    let mut reader = BufReader::new(pipe.expect("the output is piped"));
    let mut line = Vec::new();
    while let Ok(1..) = (&mut reader).take(LONGEST_LINE).read_until(b'\n', &mut line).await {
        each(&String::from_utf8_lossy(&line));
        line.clear();
    }
}

/// The gist of one of cargo's status lines, whose verb is right-aligned in twelve columns.
fn status(line: &str) -> Option<&str> {
    let (verb, rest) = line.split_at_checked(12)?;
    let mut letters = verb.trim_start().chars();
    let is_verb = letters.next()?.is_ascii_uppercase() && letters.all(|c| c.is_ascii_lowercase());
    (is_verb && rest.starts_with(' ')).then(|| line.split(" (").next().unwrap_or(line).trim())
}

/// The compiler's messages, with the user's file names.
#[derive(Default)]
struct Messages {
    errors: String,
    warnings: String,
    diagnostics: Vec<Diagnostic>,
}

impl Messages {
    fn add(&mut self, said: diagnostic::Diagnostic, layout: &Layout<'_>) {
        let is_error = matches!(said.level, DiagnosticLevel::Error | DiagnosticLevel::Ice);
        let text = if is_error { &mut self.errors } else { &mut self.warnings };
        if text.len() > MOST_TEXT || said.level == DiagnosticLevel::FailureNote {
            return;
        }
        let all = said.spans.iter().chain(said.children.iter().flat_map(|child| &child.spans));
        let mut rendered = said.rendered.clone().unwrap_or_default();
        for span in all.flat_map(expansions) {
            if let Some(path) = layout.original(&span.file_name) {
                // The place follows an arrow and, in colour, an escape sequence.
                for lead in ["> \x1b[0m", ": \x1b[0m", "> "] {
                    let written = format!("{lead}{}:", span.file_name);
                    rendered =
                        rendered.replace(&written, &format!("{lead}{}:", layout.shown(path)));
                }
            }
        }
        text.push_str(&layout.translate(&rendered));
        let needs_runtime =
            said.message.contains("`tokio`") || said.message.contains("`new_multi_thread`");
        if is_error && needs_runtime && !text.contains(RUNTIME_HELP) {
            text.push_str(RUNTIME_HELP);
        }
        let primary = said.spans.iter().filter(|span| span.is_primary && is_error);
        let mut places = primary.flat_map(expansions);
        self.diagnostics.extend(places.find_map(|span| {
            Some(Diagnostic {
                message: said.message.clone(),
                file: layout.original(&span.file_name)?.to_owned(),
                line: span.line_start,
                column: span.column_start,
            })
        }));
    }

    /// The warnings of a build that succeeded, or the best account of one that did not.
    fn conclude(self, ran: Result<(), BuildError>) -> Result<String, BuildError> {
        match ran {
            Ok(()) => Ok(self.warnings.trim_end().to_owned()),
            Err(error) if self.errors.is_empty() => Err(error),
            Err(_) => Err(BuildError::from_output(&self.errors, self.diagnostics)),
        }
    }
}

/// A span, then the macro calls that it came from.
fn expansions(span: &DiagnosticSpan) -> impl Iterator<Item = &DiagnosticSpan> {
    std::iter::successors(Some(span), |span| Some(&span.expansion.as_ref()?.span))
}
