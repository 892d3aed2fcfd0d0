//! Links a plugin's dependencies once, into a shared library, so that an edit links only the plugin.
//!
//! rustc compiles the plugin as it always does, and then runs its linker. That is the `stand_in`,
//! which hands the `command` to this process and waits. Here the command is split in two: the
//! dependencies' archives become a `shared` library, and the rest becomes a plugin that leaves their
//! symbols undefined. A worker loads one after the other.
//!
//! Two libraries are the same program as one only if nothing but Rust's own symbols joins them, which
//! `symbols` checks. On any doubt the stand-in runs rustc's command as it is, which links statically.
//! So does a plugin with a `#[global_allocator]`, as its dependencies then do not link without it.

mod command;
pub(crate) mod shared;
pub(crate) mod stand_in;
mod symbols;

use crate::cache::Cache;
use crate::cargo::Cargo;
use crate::workspace::Record;
use crate::{files, process};
use command::LinkCommand;
use replug_watcher::Digest;
use serde::{Deserialize, Serialize};
use shared::SharedLibrary;
use stand_in::StandIn;
use std::collections::BTreeSet;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::{fs, io};
use symbols::Ties;

/// A plugin's library, and the one that must be loaded before it.
pub(crate) struct Linked {
    pub library: Vec<u8>,
    pub shared: Arc<SharedLibrary>,
}

/// Why a plugin is linked statically.
#[derive(Debug, thiserror::Error)]
enum Doubt {
    /// The same archives would give the same result.
    #[error("{0}")]
    Lasting(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What linking one set of dependencies came to. It is stored, so that this is tried only once.
#[derive(Serialize, Deserialize)]
struct Attempt {
    inputs: Digest,
    outcome: Result<(Digest, Ties), String>,
}

pub(crate) struct Linker<'a> {
    pub cache: &'a Cache,
    pub cargo: &'a Cargo<'a>,
    /// The crates that are linked into the plugin, and are not shared.
    pub own_crates: &'a BTreeSet<String>,
}

impl Linker<'_> {
    /// Runs `compile`, and links for its rustc. There is no [`Linked`] if rustc's own command did that.
    pub async fn during<T>(
        &self,
        compile: impl Future<Output = T>,
    ) -> io::Result<(T, Option<Linked>)> {
        let mut stand_in = StandIn::open(self.cargo.workspace.root())?;
        let mut linked = None;
        let serve = async {
            loop {
                let words = stand_in.next_command().await?;
                let outcome = self.link(words).await;
                if let Err(doubt) = &outcome {
                    tracing::debug!(
                        "{} is linked statically: {doubt}",
                        self.cargo.layout.shown_manifest
                    );
                }
                linked = outcome.ok();
                stand_in.answer(linked.is_some()).await?;
            }
        };
        let compiled = tokio::select! {
            compiled = compile => compiled,
            failed = serve => return failed,
        };
        Ok((compiled, linked))
    }

    async fn link(&self, words: Vec<String>) -> Result<Linked, Doubt> {
        let command = LinkCommand::parse(words, self.own_crates)?;
        let (shared, ties) = self.dependencies(&command).await?;
        let output = self.cargo.workspace.target().join("replug-plugin.so");
        self.run(&command.program, command.for_plugin(), &output)
            .await?;
        let library = fs::read(&output)?;
        ties.check_plugin(&library)?;
        symbols::check_imports(&library, shared.bytes())?;
        // A library from an earlier, static link must not make cargo take the plugin for built.
        files::remove(Path::new(&command.output))?;
        Ok(Linked { library, shared })
    }

    /// The dependencies' library, from the last build if they are unchanged.
    async fn dependencies(
        &self,
        command: &LinkCommand,
    ) -> Result<(Arc<SharedLibrary>, Ties), Doubt> {
        let inputs = command.shared_inputs()?;
        let last: Option<Attempt> = self.cargo.workspace.read_record(Record::SharedLibrary);
        if let Some(last) = last.filter(|last| last.inputs == inputs) {
            let (digest, ties) = last.outcome.map_err(Doubt::Lasting)?;
            if let Some(shared) = self.cache.shared_library(digest) {
                return Ok((shared, ties));
            }
        }
        (self.cargo.progress)("Linking the dependencies");
        let linked = self.link_dependencies(command).await;
        let outcome = match &linked {
            Ok((shared, ties)) => Ok((shared.digest(), ties.clone())),
            Err(Doubt::Lasting(why)) => Err(why.clone()),
            Err(Doubt::Io(_)) => return linked,
        };
        self.cargo
            .workspace
            .write_record(Record::SharedLibrary, &Attempt { inputs, outcome })?;
        linked
    }

    async fn link_dependencies(
        &self,
        command: &LinkCommand,
    ) -> Result<(Arc<SharedLibrary>, Ties), Doubt> {
        let mut ties = Ties::default();
        for archive in command.shared_archives() {
            ties.add_archive(archive, &fs::read(archive)?)?;
        }
        let target = self.cargo.workspace.target();
        let (exports, output) = (
            target.join("replug-exports"),
            target.join("replug-shared.so"),
        );
        fs::write(&exports, symbols::EXPORTS)?;
        let trace = self
            .run(
                &command.program,
                command.for_dependencies(&exports),
                &output,
            )
            .await?;
        command::check_trace(&trace)?;
        let library = fs::read(&output)?;
        files::remove(&output)?;
        ties.add_imports(&library)?;
        Ok((self.cache.store_shared_library(&library)?, ties))
    }

    /// Runs the linker, and gives its stdout.
    async fn run(
        &self,
        program: &str,
        arguments: Vec<String>,
        output: &Path,
    ) -> Result<String, Doubt> {
        let mut command = self.cargo.base_command(program);
        command.args(arguments).arg("-o").arg(output);
        command.current_dir(&self.cargo.layout.path_map.cargo_root);
        let (mut stdout, mut stderr) = (String::new(), String::new());
        let on_stderr = |line: &str| {
            if stderr.len() < 2000 {
                stderr.push_str(line);
            }
        };
        let status = process::run(
            command,
            Stdio::null(),
            |line| stdout.push_str(line),
            on_stderr,
        )
        .await?;
        if status.success() {
            Ok(stdout)
        } else if status.code().is_none() || crate::shortage::Shortage::in_output(&stderr).is_some()
        {
            Err(io::Error::other(stderr).into())
        } else {
            Err(Doubt::Lasting(stderr))
        }
    }
}
