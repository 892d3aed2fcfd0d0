//! Gives a build the variables of the author's `.env`, and the database that one of them names.

use crate::layout::Layout;
use crate::settings::UserSettings;
use replug_watcher::{Digest, paths};
use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

/// Cargo reads no `.env`, so a variable there must not change how it builds.
const CARGOS_PREFIXES: [&str; 4] = ["CARGO", "RUSTC", "RUSTFLAGS", "RUSTUP_"];

/// A macro may read any variable without telling rustc, so a build depends on them all.
pub(crate) fn digest(dotenv: &BTreeMap<String, String>) -> Digest {
    Digest::of(format!("{dotenv:?}"))
}

/// Those of the variables that a build is to get. As under cargo, a config's `[env]` wins over them.
pub(crate) fn for_build<'a>(
    dotenv: &'a BTreeMap<String, String>,
    settings: &'a UserSettings,
    layout: &'a Layout<'_>,
) -> impl Iterator<Item = (&'a String, &'a String)> {
    dotenv.iter().filter(|(name, _)| {
        !CARGOS_PREFIXES.iter().any(|start| name.starts_with(start))
            && settings.get(&layout.configs, "env", name).is_none()
    })
}

/// Macros that check queries open `DATABASE_URL` from the workspace's root. If that is a SQLite file
/// which is no part of the plugin, this puts a link to it into the copy.
pub(crate) fn link_database(
    dotenv: &BTreeMap<String, String>,
    layout: &Layout<'_>,
) -> io::Result<()> {
    let Some(file) = dotenv.get("DATABASE_URL").and_then(|url| sqlite_file(url)) else {
        return Ok(());
    };
    let path_map = &layout.path_map;
    let link = path_map.resolve(file);
    if !paths::is_within(&link, &path_map.tree) || Path::new(&link).symlink_metadata().is_ok() {
        return Ok(());
    }
    let real = std::path::absolute(path_map.shown(&path_map.in_snapshot(&link)))?;
    fs::create_dir_all(paths::folder_of(&link))?;
    std::os::unix::fs::symlink(real, link)
}

fn sqlite_file(url: &str) -> Option<&str> {
    let rest = url
        .strip_prefix("sqlite://")
        .or(url.strip_prefix("sqlite:"))?;
    rest.split('?').next().filter(|file| *file != ":memory:")
}
