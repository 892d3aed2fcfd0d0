//! Writes a plugin crate, on its own or as a member of the workspace around it.

use super::cargo_toml::{CargoToml, inline};
use super::workspace::Workspace;
use super::{GREETING_CODE, sdk, warn_of_signature};
use crate::cli::output::note;
use anyhow::{Context, Result, bail};
use replug_core::Name;
use replug_watcher::package::SDK;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

const TESTS: &str = r#"
#[cfg(test)]
mod tests {
    #[test]
    fn greets_by_name() {
        assert_eq!(super::greet("Ada"), "Hello, Ada!");
    }
}
"#;

/// The comment above a generated empty `[workspace]`, which tells it from one that a person wrote.
const STANDALONE: &str = "# Not a member of any workspace around it.";

/// Writes the greeting example as a crate in `folder`.
pub(super) fn create(folder: &Path, name: &Name) -> Result<()> {
    let workspace = Workspace::around(folder, None)?;
    let package = package_name(name, workspace.as_ref());
    let sdk = inline(&sdk::dependency(workspace.as_ref()))?;
    let manifest = format!(
        "[package]\nname = \"{package}\"\nversion = \"0.1.0\"\nedition = \"2024\"\n\n\
         [dependencies]\nlog = \"0.4\"\nreplug-sdk = {sdk}\n\
         serde = {{ version = \"1\", features = [\"derive\"] }}\n"
    );
    let manifest = CargoToml::parse(&folder.join("Cargo.toml"), manifest.into())?;
    write(
        folder,
        manifest,
        &[GREETING_CODE, TESTS].concat(),
        workspace,
        || Ok(()),
    )
}

/// A package's name may not hold a dot or start with a digit, as a plugin's may. It must also be
/// the only one in its workspace.
pub(super) fn package_name(name: &Name, workspace: Option<&Workspace>) -> String {
    let taken = workspace.map(Workspace::packages).unwrap_or_default();
    let plain = format!("plugin-{}", name.replace('.', "-"));
    let (mut package, mut number) = (plain.clone(), 1);
    while taken.contains_key(&package.replace('_', "-")) {
        number += 1;
        package = format!("{plain}-{number}");
    }
    package
}

/// Puts a crate at `folder`, and then runs `last_step`. If anything fails, the crate is gone again
/// and the workspace's manifest is as it was.
pub(super) fn write(
    folder: &Path,
    mut manifest: CargoToml,
    code: &str,
    workspace: Option<Workspace>,
    last_step: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let unwritable = || format!("cannot write {}", folder.display());
    // A daemon ignores a name that starts with a dot, so it sees the crate whole or not at all.
    let staged = tempfile::Builder::new()
        .prefix(".replug-new-")
        .permissions(Permissions::from_mode(0o777))
        .tempdir_in(folder.parent().unwrap_or(folder))
        .with_context(unwritable)?;
    let mut text = manifest.render().trim_start().to_owned();
    if workspace.is_none() {
        sdk::add_to_crate(staged.path())?;
        fs::write(staged.path().join(".gitignore"), "/target\n").with_context(unwritable)?;
        if !manifest.root().contains_key("workspace") {
            let ending = if text.contains("\r\n") { "\r\n" } else { "\n" };
            text += &["", STANDALONE, "[workspace]", ""].join(ending);
        }
    }
    for (path, content) in [("Cargo.toml", text.as_str()), ("src/lib.rs", code)] {
        let path = staged.path().join(path);
        write_durably(&path, content).with_context(unwritable)?;
    }
    let publish = || {
        fs::rename(staged.path(), folder).with_context(unwritable)?;
        let outcome = last_step();
        if outcome.is_err() {
            // Back under its staging name, it is deleted on return.
            let _ = fs::rename(folder, staged.path());
        }
        outcome
    };
    match workspace {
        Some(workspace) => join_workspace(
            workspace,
            &CargoToml::parse(&manifest.path, text.into())?,
            publish,
        ),
        None => publish(),
    }
}

/// The only other copy of a converted plugin is about to be deleted, so this waits for the disk.
fn write_durably(path: &Path, content: &str) -> std::io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    fs::write(path, content)?;
    fs::File::open(path)?.sync_all()
}

/// Gives a crate that exists what cargo needs: the SDK, and its place in the workspace around it.
pub(super) fn adopt(folder: &Path) -> Result<()> {
    let mut manifest = CargoToml::read(&folder.join("Cargo.toml"))?;
    if manifest.get(&["package"]).is_none() {
        bail!(
            "{} has no [package]: name one of the workspace's crates",
            manifest.path.display()
        );
    }
    if sdk::declared(&manifest).is_none() {
        let dependency = sdk::dependency(workspace_to_join(folder, &manifest)?.as_ref());
        manifest
            .table(&["dependencies"])?
            .insert(SDK, inline(&dependency)?);
        manifest.save_then(|| Ok(()))?;
        note!("added {SDK} to {}", manifest.path.display());
        warn_of_signature(folder);
        manifest = CargoToml::read(&manifest.path)?;
    }
    let Some(workspace) = workspace_to_join(folder, &manifest)? else {
        return sdk::add_to_crate(folder);
    };
    let name = manifest
        .get(&["package", "name"])
        .and_then(toml::Value::as_str)
        .unwrap_or_default();
    if let Some(other) = workspace.packages().get(&name.replace('_', "-")) {
        bail!(
            "the workspace has a package named {name} already, in {}: rename the one in {}",
            other.display(),
            manifest.path.display()
        );
    }
    let was_standalone = manifest.root().remove("workspace").is_some();
    join_workspace(workspace, &manifest, || {
        manifest.save_then(|| sdk::remove_from_crate(folder, &manifest))
    })?;
    if was_standalone {
        note!(
            "removed [workspace] from {}, as it is a member",
            manifest.path.display()
        );
        warn_of_signature(folder);
        if folder.join("Cargo.lock").exists() {
            note!("warning: the workspace's Cargo.lock now applies: delete the crate's own");
        }
    }
    if manifest.get(&["patch"]).is_some() {
        note!("warning: cargo ignores a member's [patch]: move it to the workspace's manifest");
    }
    Ok(())
}

/// A crate with a `[workspace]` of its own stays apart, unless that table is empty and either
/// `replug new` wrote it or the workspace around lists the crate, which cargo refuses.
fn workspace_to_join(folder: &Path, manifest: &CargoToml) -> Result<Option<Workspace>> {
    let named = manifest
        .get(&["package", "workspace"])
        .and_then(toml::Value::as_str);
    match manifest.get(&["workspace"]) {
        None => Workspace::around(folder, named),
        Some(toml::Value::Table(own)) if own.is_empty() => {
            let is_generated = manifest.render().contains(STANDALONE);
            let around = Workspace::around(folder, None)?;
            Ok(around.filter(|workspace| is_generated || workspace.covers(&workspace.member)))
        }
        Some(_) => Ok(None),
    }
}

/// Makes the crate a member and runs `next`. If that fails, the root's manifest is put back.
fn join_workspace(
    mut workspace: Workspace,
    member: &CargoToml,
    next: impl FnOnce() -> Result<()>,
) -> Result<()> {
    workspace.add_member()?;
    sdk::add_to_workspace(&mut workspace, member)?;
    workspace.manifest.save_then(next)?;
    if workspace.manifest.is_edited() {
        note!(
            "updated the workspace in {}",
            workspace.manifest.path.display()
        );
    }
    Ok(())
}
