//! Reads which toolchain a project asks for in its `rust-toolchain` file.

use crate::error::BuildError;
use replug_watcher::project::Project;
use replug_watcher::{Snapshot, package, paths, text};

/// What a project's toolchain file asks for.
pub(crate) struct ToolchainRequest {
    /// As rustup names it, or an absolute path.
    pub channel: String,
    /// The file, as a person would name it.
    pub file: String,
}

impl ToolchainRequest {
    /// `None` if the snapshot has no toolchain file, or that names no toolchain.
    pub fn of(snapshot: &Snapshot) -> Result<Option<Self>, BuildError> {
        let project = Project::of(snapshot).map_err(|error| BuildError::new(error.to_string()))?;
        let Some(path) = project.and_then(|project| project.toolchain) else {
            return Ok(None);
        };
        let bytes = snapshot
            .file(&path)
            .expect("a project has the files that it names")
            .bytes();
        let file = paths::show(snapshot.origin(), &path);
        // A legacy `rust-toolchain` file holds only the channel's name.
        let line = text::decode(bytes).ok().map(|text| text.trim().to_owned());
        let channel = match line.filter(|line| !path.ends_with(".toml") && !line.contains('\n')) {
            Some(line) => line,
            None => {
                let parsed = package::parse(&path, bytes);
                let table = parsed.map_err(|e| BuildError::unreadable(snapshot.origin(), e))?;
                let field = |key| table.get("toolchain")?.get(key)?.as_str();
                let Some(channel) = field("channel").or(field("path")) else {
                    return Ok(None);
                };
                channel.trim().to_owned()
            }
        };
        if !channel.starts_with(|first: char| first.is_ascii_alphanumeric() || first == '/') {
            return Err(BuildError::new(format!(
                "{file}: {channel:?} is no toolchain: write one such as channel = \"stable\""
            )));
        }
        Ok(Some(Self { channel, file }))
    }
}
