//! The record of the project around a plugin: which files of its snapshot decide the build.
//!
//! It is itself a file of the snapshot, so digests and signatures cover it. A snapshot without one
//! is built as a package on its own, whatever other files it holds.

use crate::paths;
use crate::snapshot::Snapshot;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// Its path in a snapshot. Format 1 is one line of JSON: `format`, and the fields of [`Project`].
pub const FILE: &str = ".replug-project";

/// The format that this replug writes, and the newest that it reads.
pub const FORMAT: u32 = 1;

const MAX_PATH: usize = 4096;

/// The files around a plugin that affect its build, by their paths in the snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Project {
    /// The names of the folders that lead down to the source's top, as far up as the project goes.
    pub top: String,
    /// The folder of the workspace's root, unless the plugin is its own.
    pub workspace: Option<String>,
    /// Cargo's config files. An earlier one overrides a later one.
    pub configs: Vec<String>,
    /// The file that names the toolchain.
    pub toolchain: Option<String>,
    /// The packages that are patched, but that the lock file shows the plugin not to use.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub unused_patches: BTreeSet<String>,
}

/// Why a snapshot's project record cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum ProjectError {
    /// It does not parse, or names files that the snapshot lacks.
    #[error("its {FILE} is damaged: push the plugin again")]
    Damaged,
    /// A later release wrote it.
    #[error("a newer replug has read this plugin's project: upgrade replug")]
    NewerFormat,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

impl Project {
    /// Reads and validates the record in `snapshot`, which is untrusted.
    pub fn of(snapshot: &Snapshot) -> Result<Option<Self>, ProjectError> {
        let Some(file) = snapshot.file(FILE) else {
            return Ok(None);
        };

        let versioned: Versioned<serde_json::Value> =
            serde_json::from_slice(file.bytes()).map_err(|_| ProjectError::Damaged)?;
        if versioned.format != FORMAT {
            return Err(ProjectError::NewerFormat);
        }
        let project: Self =
            serde_json::from_value(versioned.content).map_err(|_| ProjectError::Damaged)?;
        let is_valid = (project.top.is_empty() || paths::is_inside(&project.top))
            && project.top.len() <= MAX_PATH
            && project.top.split('/').count() <= paths::MAX_PARENTS
            && project.configs.len() <= snapshot.files().len()
            && project
                .files()
                .iter()
                .all(|path| snapshot.file(path).is_some());
        if is_valid {
            Ok(Some(project))
        } else {
            Err(ProjectError::Damaged)
        }
    }

    /// The files that it points to.
    pub fn files(&self) -> Vec<String> {
        let root = self
            .workspace
            .iter()
            .map(|folder| paths::join(folder, "Cargo.toml"));
        root.chain(self.configs.iter().chain(&self.toolchain).cloned())
            .collect()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let json = serde_json::to_string(&Versioned {
            format: FORMAT,
            content: self,
        });
        format!("{}\n", json.expect("it is plain data")).into_bytes()
    }
}
