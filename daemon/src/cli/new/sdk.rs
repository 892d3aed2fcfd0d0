//! Lets cargo and editors find the SDK, which no registry has, through a patch to a local copy.

use super::cargo_toml::{CargoToml, inline};
use super::workspace::Workspace;
use crate::cli::output::note;
use anyhow::{Context, Result};
use replug_watcher::package::{self, SDK};
use std::fs;
use std::path::Path;
use toml::{Table, Value, toml};

const COPY: &str = ".replug/sdk";
const CONFIG: &str = ".cargo/config.toml";

const PATCH: &str = r#"[patch.crates-io]
replug-sdk = { path = ".replug/sdk" }
"#;

const COMMENT: &str = "\
# Lets cargo and editors find the SDK. The daemon uses its own copy instead of this patch, and
# follows the rest of this file.
";

/// How a new crate depends on the SDK.
pub(super) fn dependency(workspace: Option<&Workspace>) -> Value {
    let Some(workspace) = workspace else {
        return "0.1".into();
    };
    if workspace
        .manifest
        .get(&["workspace", "dependencies", SDK])
        .is_some()
    {
        return toml! { workspace = true }.into();
    }
    let path = workspace.packages().remove(SDK);
    match path.and_then(|path| pathdiff::diff_paths(path, &workspace.member)) {
        Some(path) => Table::from_iter([("path".into(), (*path.to_string_lossy()).into())]).into(),
        None => "0.1".into(),
    }
}

/// How `manifest` depends on the SDK, under any key.
pub(super) fn declared(manifest: &CargoToml) -> Option<(&str, &Value)> {
    let mut all = manifest.get(&["dependencies"])?.as_table()?.iter();
    all.find(|(key, value)| package::is_sdk(key, value))
        .map(|(key, value)| (key.as_str(), value))
}

/// For a crate outside any workspace: a copy in it, and a patch in its cargo config. A config of
/// the user's is left alone.
pub(super) fn add_to_crate(folder: &Path) -> Result<()> {
    unpack(folder)?;
    let config = folder.join(CONFIG);
    if !config.exists() {
        crate::cli::output::replace_file(&config, [COMMENT, PATCH].concat())?;
    } else if !replug_watcher::text::read(&config)
        .map_err(anyhow::Error::msg)?
        .contains(SDK)
    {
        note!("warning: add this to {}:\n{PATCH}", config.display());
    }
    Ok(())
}

/// For a member: a copy at the root, and a patch in the root's manifest, unless cargo finds the
/// SDK already. A copy from an earlier run is renewed.
pub(super) fn add_to_workspace(workspace: &mut Workspace, member: &CargoToml) -> Result<()> {
    let shared = workspace
        .manifest
        .get(&["workspace", "dependencies", SDK])
        .cloned();
    let inherited = match declared(member) {
        Some((_, own)) if package::is_inherited(own) => shared.as_ref(),
        Some((_, own)) if source_of(own).is_some() => return Ok(()),
        _ => None,
    };
    let config = CargoToml::read(&workspace.root.join(CONFIG)).ok();
    let patch = patch_in(&workspace.manifest).or_else(|| patch_in(config.as_ref()?));
    let source = match inherited.and_then(source_of).or(patch) {
        Some(source) => source,
        None => {
            let source = provided_source(workspace, shared.as_ref());
            let patches = workspace.manifest.table(&["patch", "crates-io"])?;
            patches.insert(SDK, inline(&source.clone().into())?);
            source
        }
    };
    if !is_our_copy(&source) {
        return Ok(());
    }
    // A glob such as `*` would take the copy's folders for members.
    if [".replug", COPY]
        .iter()
        .any(|folder| workspace.covers(&workspace.root.join(folder)))
    {
        workspace
            .manifest
            .push(&["workspace"], "exclude", ".replug")?;
    }
    unpack(&workspace.root)
}

/// The SDK that the other members use, if any, as two packages of one name would clash.
fn provided_source(workspace: &Workspace, shared: Option<&Value>) -> Table {
    shared.and_then(source_of).unwrap_or_else(|| {
        let member = workspace.packages().remove(SDK);
        let path = member.map_or(COPY.into(), |folder| workspace.relative(&folder));
        toml! { path = path }
    })
}

/// Where a dependency comes from, unless that is crates.io.
fn source_of(dependency: &Value) -> Option<Table> {
    let mut source = dependency.as_table()?.clone();
    source.retain(|key, _| ["path", "git", "branch", "tag", "rev", "registry"].contains(&key));
    Some(source).filter(|source| !source.is_empty())
}

fn patch_in(manifest: &CargoToml) -> Option<Table> {
    let mut patches = manifest.get(&["patch", "crates-io"])?.as_table()?.iter();
    source_of(patches.find(|(key, patch)| package::is_sdk(key, patch))?.1)
}

fn is_our_copy(source: &Table) -> bool {
    let path = source.get("path").and_then(Value::as_str);
    path.is_some_and(|path| replug_watcher::paths::join("", path) == COPY)
}

/// Removes what [`add_to_crate`] wrote from a crate that has become a member, since its patch
/// would win over the root's whenever cargo runs in the crate. A config with more in it stays.
pub(super) fn remove_from_crate(folder: &Path, member: &CargoToml) -> Result<()> {
    // A crate that names its own copy as a path dependency still needs it.
    if declared(member)
        .and_then(|(_, own)| source_of(own))
        .is_some_and(|own| is_our_copy(&own))
    {
        return unpack(folder);
    }
    let Ok(config) = CargoToml::read(&folder.join(CONFIG)) else {
        return Ok(());
    };
    if !patch_in(&config).is_some_and(|patch| is_our_copy(&patch)) {
        return Ok(());
    }
    if config.values != PATCH.parse::<Table>()? {
        return unpack(folder);
    }
    fs::remove_file(&config.path)
        .with_context(|| format!("cannot remove {}", config.path.display()))?;
    // Nothing uses these any more, so one that is missing or not empty does no harm.
    let _ = fs::remove_dir_all(folder.join(COPY));
    let _ = fs::remove_dir(folder.join(".replug"));
    let _ = fs::remove_dir(folder.join(".cargo"));
    Ok(())
}

fn unpack(folder: &Path) -> Result<()> {
    let copy = folder.join(COPY);
    replug_compiler::sdk::unpack(&copy).with_context(|| format!("cannot write {}", copy.display()))
}
