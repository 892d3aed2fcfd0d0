//! Turns a one-file plugin into a crate that builds the same.

use super::cargo_toml::{CargoToml, inline};
use super::workspace::Workspace;
use super::{crates, sdk, warn_of_signature};
use crate::cli::output::note;
use anyhow::{Context, Result, anyhow, bail};
use replug_core::Name;
use replug_watcher::{frontmatter, package, paths, text};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use toml::toml;
use toml_edit::{Item, TableLike, Value};

/// Moves the plugin in `file` to a crate in `folder`, which lies beside it.
pub(super) fn to_crate(file: &Path, folder: &Path, name: &Name) -> Result<()> {
    let shown = file.display();
    let bytes = fs::read(file).with_context(|| format!("cannot read {shown}"))?;
    let source = text::decode(&bytes).map_err(|why| anyhow!("cannot read {shown}: {why}"))?;
    let parts = frontmatter::split(&source)
        .map_err(|error| anyhow!("mend {shown}:{} first: {error}", error.line))?;
    let code = parts.code.trim_start_matches(['\r', '\n']);

    let mut manifest = CargoToml::parse(file, parts.manifest.into())?;
    rebase_paths(&mut manifest);
    // Read it again, to see the new paths. Of the blank lines that kept the file's line numbers,
    // one stays to set it off from `[package]`.
    let mut rebased = manifest.render().trim_start().to_owned();
    if !rebased.is_empty() {
        let newline = if source.contains("\r\n") {
            "\r\n"
        } else {
            "\n"
        };
        rebased.insert_str(0, newline);
    }
    let mut manifest = CargoToml::parse(file, rebased.into())?;
    let named = manifest
        .get(&["package", "workspace"])
        .and_then(toml::Value::as_str);
    let mut workspace = Workspace::around(folder, named)?;
    write_out_defaults(&mut manifest, name, workspace.as_ref())?;
    if let Some(workspace) = &mut workspace {
        move_patches(&mut manifest, workspace)?;
        manifest.comment_out("workspace", "A member cannot be a workspace of its own:");
    } else if package::inherits(&mut manifest.values.clone()) {
        bail!(
            "{shown} says `workspace = true`, but its crate would be in no workspace: \
             take it out of the workspace's `exclude`, or write those values out"
        );
    }
    let has_moved_patches = workspace.is_some() && manifest.get(&["patch"]).is_some();
    let has_lost_profile = workspace.is_some() && manifest.get(&["profile"]).is_some();

    crates::write(folder, manifest, code, workspace, || {
        remove_original(file, &bytes, folder)
    })?;
    if has_moved_patches {
        note!("warning: its [patch] moved to the workspace's manifest, and applies to all members");
    }
    if has_lost_profile {
        note!(
            "warning: a member's [profile] counts for nothing: move it to the workspace's manifest"
        );
    }
    warn_of_relative_paths(code, &folder.join("src/lib.rs"));
    warn_of_signature(file);
    Ok(())
}

fn remove_original(file: &Path, converted: &[u8], folder: &Path) -> Result<()> {
    let remove = || {
        if fs::read(file)? != converted {
            bail!("it was edited meanwhile: try again");
        }
        // Code that only its owner could read stays so.
        if file.metadata()?.permissions().mode() & 0o044 == 0 {
            fs::set_permissions(folder, PermissionsExt::from_mode(0o700))?;
        }
        Ok(fs::remove_file(file)?)
    };
    remove().with_context(|| format!("cannot remove {}, so it was not converted", file.display()))
}

/// Writes what the compiler assumes for a one-file plugin, and drops what it overrides.
fn write_out_defaults(
    manifest: &mut CargoToml,
    name: &Name,
    workspace: Option<&Workspace>,
) -> Result<()> {
    let mut dependencies = toml! {
        log = "0.4"
        serde = { version = "1", features = ["derive"] }
        serde_json = "1"
    };
    if sdk::declared(manifest).is_none() {
        dependencies.insert(package::SDK.into(), sdk::dependency(workspace));
    }

    // With only `[package.metadata]` written so far, the new header would land in the middle.
    if let Some(Item::Table(package)) = manifest.root().get_mut("package")
        && package.is_implicit()
    {
        package.set_position(Some(0));
    }
    let package = manifest.table(&["package"])?;
    let package_name = crates::package_name(name, workspace);
    match package.get_mut("name").and_then(Item::as_value_mut) {
        Some(value) => replace_text(value, package_name),
        None => {
            package.insert("name", toml_edit::value(package_name));
        }
    }
    if !package.contains_key("edition") {
        package.insert("edition", toml_edit::value("2024"));
    }
    package.remove("build");
    let declared = manifest.table(&["dependencies"])?;
    for (key, dependency) in &dependencies {
        if !declared.contains_key(key) {
            declared.insert(key, inline(dependency)?);
        }
    }
    manifest.comment_out("lib", "This had no effect in a one-file plugin:");
    Ok(())
}

fn move_patches(manifest: &mut CargoToml, workspace: &mut Workspace) -> Result<()> {
    let sources = manifest.get(&["patch"]).and_then(toml::Value::as_table);
    for (source, patches) in sources.into_iter().flatten() {
        for (key, patch) in patches.as_table().into_iter().flatten() {
            // The workspace has one SDK for all its members.
            if !package::is_sdk(key, patch) {
                workspace.add_patch(source, key, patch)?;
            }
        }
    }
    manifest.comment_out(
        "patch",
        "Moved to the workspace's manifest, where cargo reads it:",
    );
    Ok(())
}

/// The keys that lead to a path, where `*` is any key. Lists on the way are entered.
const PATHS: [&[&str]; 8] = [
    &["*dependencies", "*", "path"],
    &["target", "*", "*dependencies", "*", "path"],
    &["patch", "*", "*", "path"],
    &["package", "workspace"],
    &["package", "readme"],
    &["package", "license-file"],
    &["package", "metadata", "replug", "include"],
    &["package", "metadata", "replug", "pages", "file"],
];

/// The manifest moves one folder down, so each relative path in it gains a `..`.
fn rebase_paths(manifest: &mut CargoToml) {
    for keys in PATHS {
        rebase_in_table(manifest.root(), keys);
    }
}

fn rebase_in_table(table: &mut dyn TableLike, keys: &[&str]) {
    let Some((pattern, rest)) = keys.split_first() else {
        return;
    };
    let pattern = wildmatch::WildMatch::new(pattern);
    for (_, item) in table
        .iter_mut()
        .filter(|(key, _)| pattern.matches(key.get()))
    {
        match item {
            Item::Value(value) => rebase_in_value(value, rest),
            Item::Table(table) => rebase_in_table(table, rest),
            Item::ArrayOfTables(tables) => {
                for table in tables.iter_mut() {
                    rebase_in_table(table, rest);
                }
            }
            Item::None => {}
        }
    }
}

fn rebase_in_value(value: &mut Value, keys: &[&str]) {
    match value {
        Value::String(path) if keys.is_empty() => {
            let rebased = paths::join("..", path.value());
            replace_text(value, rebased);
        }
        Value::InlineTable(table) => rebase_in_table(table, keys),
        Value::Array(items) => {
            for item in items.iter_mut() {
                rebase_in_value(item, keys);
            }
        }
        _ => {}
    }
}

/// Keeps the comments around the value.
fn replace_text(value: &mut Value, text: String) {
    let decor = value.decor().clone();
    *value = text.into();
    *value.decor_mut() = decor;
}

/// Such a path can be computed or come from a macro, so it is pointed out rather than rewritten.
fn warn_of_relative_paths(code: &str, file: &Path) {
    for (index, line) in code.lines().enumerate() {
        let line = line.trim();
        let is_module_file =
            line.ends_with(';') && line.split(' ').take(2).any(|word| word == "mod");
        let names_a_file = ["include_str!", "include_bytes!", "include!", "#[path"]
            .iter()
            .any(|marker| line.contains(marker));
        let remedy = if line.starts_with("//") {
            continue;
        } else if line.contains("CARGO_MANIFEST_DIR") {
            "CARGO_MANIFEST_DIR is now the crate's folder: check the path"
        } else if names_a_file || is_module_file {
            "the code moved two folders down: put ../../ before a relative path, or move the file"
        } else {
            continue;
        };
        note!("warning: {}:{}: {remedy}", file.display(), index + 1);
    }
}
