//! Compiles and links the plugin's own code, in the quickest way that is still valid.

use super::tools::Tools;
use crate::cargo::{Cargo, Compiled, StdDebugInfo};
use crate::error::BuildError;
use crate::job::{Linkage, Profile};
use crate::limiter::Step;
use crate::link::shared::SharedLibrary;
use crate::link::{Linked, Linker};
use crate::replay::Invocation;
use crate::workspace::Record;
use replug_watcher::Digest;
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;

/// What compiling and linking the plugin gives.
pub(super) struct Output {
    pub library: Vec<u8>,
    pub shared: Option<Arc<SharedLibrary>>,
    pub warnings: String,
}

impl Output {
    fn new(compiled: Compiled, linked: Option<Linked>) -> Result<Self, BuildError> {
        let (library, shared) = match (linked, compiled.library) {
            (Some(linked), _) => (linked.library, Some(linked.shared)),
            (None, Some(path)) => (fs::read(path)?, None),
            (None, None) => return Err(BuildError::new("cargo made no shared library")),
        };
        Ok(Self {
            library,
            shared,
            warnings: compiled.warnings,
        })
    }
}

pub(super) struct PluginStep<'a> {
    pub tools: Tools<'a>,
    /// The folder of the pool that the dependencies are from.
    pub pool: &'a Path,
    /// The crates that are never put into a shared library.
    pub own_crates: &'a BTreeSet<String>,
}

impl PluginStep<'_> {
    /// Compiles the plugin's own code, by replaying the last rustc command if that is still valid.
    pub async fn run(&self) -> Result<Output, BuildError> {
        let context = self.rustc_context();
        let last: Option<(Digest, Invocation)> =
            self.tools.workspace.read_record(Record::Invocation);
        match last.filter(|(valid_in, _)| Some(*valid_in) == context) {
            Some((_, invocation)) => {
                let replay = async |cargo: &Cargo<'_>| invocation.run(cargo).await.transpose();
                if let (Some(compiled), linked) = self.linking_step(replay).await? {
                    return Output::new(compiled, linked);
                }
            }
            None => self.tools.workspace.remove_record(Record::Invocation)?,
        }
        let (mut compiled, linked) = self.compile_with_cargo().await?;
        if let Some(replayable) = context.zip(compiled.invocation.take()) {
            self.tools
                .workspace
                .write_record(Record::Invocation, &replayable)?;
        }
        Output::new(compiled, linked)
    }

    /// A digest of everything that a rustc command depends on, except the plugin's own code.
    /// `None` if the command cannot be replayed.
    fn rustc_context(&self) -> Option<Digest> {
        let files = self.tools.layout.without_own_code()?;
        let (pool, resolution) = (self.pool.display(), self.tools.layout.resolution);
        let variables = self
            .tools
            .settings
            .inherited_variables(&self.tools.layout.configs);
        Some(Digest::of(format!(
            "{pool} {resolution} {files} {variables}"
        )))
    }

    /// Links with the linker script, or without it if the linker rejects it. Not every linker
    /// supports scripts, and the only way to find out is to try.
    async fn compile_with_cargo(&self) -> Result<(Compiled, Option<Linked>), BuildError> {
        let refused = self.tools.workspace.read_record(Record::RefusedScript)
            == Some(self.tools.layout.resolution);
        if self.tools.job.profile != Profile::Dev && !refused {
            let slim = async |cargo: &Cargo<'_>| cargo.compile_plugin(StdDebugInfo::Discard).await;
            match self.linking_step(slim).await {
                Err(error)
                    if !error.is_transient
                        && error.blames(&self.tools.layout.linker_script)
                        && self.tools.is_intact() =>
                {
                    self.tools
                        .workspace
                        .write_record(Record::RefusedScript, &self.tools.layout.resolution)?;
                }
                outcome => return outcome,
            }
        }
        let whole = async |cargo: &Cargo<'_>| cargo.compile_plugin(StdDebugInfo::Keep).await;
        self.linking_step(whole).await
    }

    /// A step in which rustc links the plugin, or has a [`Linker`] do that.
    async fn linking_step<T>(
        &self,
        compile: impl AsyncFnOnce(&Cargo<'_>) -> Result<T, BuildError>,
    ) -> Result<(T, Option<Linked>), BuildError> {
        let (cache, linkage) = (
            &self.tools.compiler.cache,
            self.tools.job.effective_linkage(),
        );
        self.tools
            .run(Step::Plugin, async |cargo| {
                if linkage == Linkage::Standalone {
                    return Ok((compile(&cargo).await?, None));
                }
                let linker = Linker {
                    cache,
                    cargo: &cargo,
                    own_crates: self.own_crates,
                };
                let (compiled, linked) = linker.during(compile(&cargo)).await?;
                Ok((compiled?, linked))
            })
            .await
    }
}
