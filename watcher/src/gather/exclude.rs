//! What `[package.metadata.replug] exclude` keeps out of a plugin, such as its uploads.

use super::declared_list;
use crate::paths;
use glob::{MatchOptions, Pattern};
use std::sync::Arc;
use toml::Table;

const MATCHING: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

/// SQLite writes these files beside a database, and whoever excludes that means them too.
const DATABASE_SUFFIXES: [&str; 3] = ["-journal", "-shm", "-wal"];

/// The patterns of the manifests that have been read, as paths of the snapshot.
#[derive(Clone, Default)]
pub(super) struct Exclusions(Arc<Vec<Pattern>>);

impl Exclusions {
    /// Adds those of the manifest in `folder`. An error is the end of a sentence about `exclude`.
    pub fn add(&mut self, folder: &str, manifest: &Table) -> Result<(), String> {
        let texts = declared_list(manifest, "exclude");
        for text in texts.ok_or(r#"is a list of paths: write exclude = ["uploads", "*.db"]"#)? {
            let pattern = parse(folder, text).map_err(|why| format!("has {text:?}: {why}"))?;
            Arc::make_mut(&mut self.0).push(pattern);
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the entry `name` of `folder` is excluded.
    pub fn covers(&self, folder: &str, name: &str) -> bool {
        let database = DATABASE_SUFFIXES
            .iter()
            .find_map(|suffix| name.strip_suffix(suffix));
        [name].into_iter().chain(database).any(|name| {
            let path = paths::join(folder, name);
            self.0.iter().any(|one| one.matches_with(&path, MATCHING))
        })
    }
}

fn parse(folder: &str, text: &str) -> Result<Pattern, &'static str> {
    if text.starts_with('!') {
        return Err("it cannot make exceptions, but `include` can name a file");
    }
    if text.contains('\\') {
        return Err("write / between folders");
    }
    if text.contains('{') && text.contains(',') {
        return Err("braces are not expanded: write an entry for each choice");
    }
    // As in `.gitignore`, `/uploads` starts from the manifest's folder.
    let mut relative = paths::join("", text.trim_start_matches('/'));
    if relative.is_empty() {
        return Err("name a file or a folder in the package");
    }
    // `*.db` is a kind of file, wherever it is. `uploads` is one place, and not `src/uploads` too.
    if text.starts_with('*') && !relative.contains('/') {
        relative.insert_str(0, "**/");
    }
    Pattern::new(&paths::join(&Pattern::escape(folder), &relative)).map_err(|error| error.msg)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(folder: &str, list: &str) -> Result<Exclusions, String> {
        let manifest = format!("package.metadata.replug.exclude = {list}");
        let mut exclusions = Exclusions::default();
        exclusions.add(folder, &manifest.parse().unwrap())?;
        Ok(exclusions)
    }

    #[test]
    fn patterns_start_from_their_manifest() {
        let list = "['uploads/', '*.db', '/cache', './logs/*.log', '../proto/old']";
        let exclusions = of("p[1]", list).unwrap();
        for (folder, name, is_excluded) in [
            ("p[1]", "uploads", true),
            ("p[1]/src", "uploads", false),
            ("p[1]", "app.db", true),
            ("p[1]/data", "app.db-wal", true),
            ("p[1]", "app.dbx", false),
            ("other", "app.db", false),
            ("p[1]", "cache", true),
            ("p[1]/logs", "a.log", true),
            ("p[1]/logs/old", "a.log", false),
            ("proto", "old", true),
        ] {
            assert_eq!(
                exclusions.covers(folder, name),
                is_excluded,
                "{folder} {name}"
            );
        }
    }

    #[test]
    fn what_cannot_be_meant_is_refused() {
        for list in [
            "'uploads'",
            "[1]",
            "['']",
            "['.']",
            "['!a']",
            "['*.{a,b}']",
            "['a[']",
            "['a\\b']",
        ] {
            assert!(of("p", list).is_err(), "{list}");
        }
    }
}
