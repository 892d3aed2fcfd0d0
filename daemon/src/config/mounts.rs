//! Where plugins' routes are on the web listener, if not under their names.

use replug_core::Name;

/// The longest first. A path has no closing slash, so the root is empty.
#[derive(Clone, Default)]
pub struct Mounts(Vec<(String, Name)>);

impl Mounts {
    pub fn add(&mut self, plugin: Name, written: &str) -> Result<(), String> {
        let path = written.trim_end_matches('/');
        let is_plain = |segment: &str| {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._~".contains(c);
            !matches!(segment, "" | "." | "..") && segment.chars().all(is_allowed)
        };
        if !written.starts_with('/') || !path.split('/').skip(1).all(is_plain) {
            return Err(format!(
                "{written:?} is not a path to mount at: write one such as / or /api/v2, of letters, digits and -._~"
            ));
        }
        if let Some((_, other)) = self.0.iter().find(|(taken, _)| taken == path) {
            return Err(format!(
                "{other} is mounted at {written} already: choose another path"
            ));
        }
        let place = self
            .0
            .partition_point(|(other, _)| other.len() > path.len());
        self.0.insert(place, (path.into(), plugin));
        Ok(())
    }

    /// The longest mount that `path` is at or below, and its plugin.
    pub fn find(&self, path: &str) -> Option<(&str, &Name)> {
        let is_below = |mount: &str| {
            path.strip_prefix(mount)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let (mount, plugin) = self.0.iter().find(|(mount, _)| is_below(mount))?;
        Some((mount, plugin))
    }

    /// Whether this plugin has a mount, and so is not under its name.
    pub fn has(&self, plugin: &str) -> bool {
        self.0.iter().any(|(_, mounted)| **mounted == *plugin)
    }
}
