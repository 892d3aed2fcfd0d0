//! `replug new`: writes a plugin to start from, or makes a crate of a one-file plugin.

mod cargo_toml;
mod convert;
mod crates;
mod sdk;
mod workspace;

use super::output::{self, note};
use anyhow::{Context, Result, bail};
use replug_core::Name;
use std::fs;
use std::path::{Path, PathBuf};

const GREETING_CODE: &str = r#"use replug_sdk::prelude::*;

/// Greets someone.
#[command]
fn greet(name: &str) -> String {
    format!("Hello, {name}!")
}
"#;

#[derive(clap::Args)]
pub struct New {
    /// Its name, or a path that ends in one; a bare name goes into ./plugins if that exists
    #[arg(value_name = "NAME")]
    path: PathBuf,
    /// Make a crate, with unit tests and editor completion, instead of one file. It joins a cargo
    /// workspace around it. An existing NAME.rs is converted; an existing crate gets only the SDK
    #[arg(long = "crate")]
    is_crate: bool,
}

impl New {
    pub fn run(self) -> Result<()> {
        // A path such as `.` names a folder that exists.
        if self.path.file_name().is_none() {
            if !self.is_crate || !self.path.join("Cargo.toml").is_file() {
                bail!(
                    "name the new plugin, as in `replug new hello`; in a crate, `replug new . --crate` makes that ready"
                );
            }
            return adopt(&self.path.canonicalize()?);
        }
        let (folder, name) = locate(&self.path)?;
        let (root, file) = (folder.join(&*name), folder.join(format!("{name}.rs")));
        if self.is_crate && root.join("Cargo.toml").is_file() {
            return adopt(&root);
        }
        if self.is_crate && file.is_file() {
            refuse_if_taken(&root)?;
            convert::to_crate(&file, &root, &name)?;
            note!(
                "{} is now {}",
                file.display(),
                root.join("src/lib.rs").display()
            );
            return output::line(root.to_string_lossy());
        }
        prepare_destination(&self.path)?;
        if self.is_crate {
            crates::create(&root, &name)?;
            output::line(root.to_string_lossy())?;
        } else {
            output::line(write_file(&folder, &name, GREETING_CODE)?.to_string_lossy())?;
        }
        note!("while replug watches that folder, try: replug call {name} greet '[\"world\"]'");
        Ok(())
    }
}

fn adopt(folder: &Path) -> Result<()> {
    crates::adopt(folder)?;
    note!("the crate exists, so it got only what cargo needs to find the SDK");
    output::line(folder.to_string_lossy())
}

/// The folder and the name that `path` stands for.
fn locate(path: &Path) -> Result<(PathBuf, Name)> {
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    let name: Name = file.strip_suffix(".rs").unwrap_or(&file).parse()?;
    let folder = match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ if Path::new("plugins").is_dir() => Path::new("plugins"),
        _ => Path::new(""),
    };
    Ok((folder.to_owned(), name))
}

/// As [`locate`], but fails if a plugin is there already, and creates the folder.
pub fn prepare_destination(path: &Path) -> Result<(PathBuf, Name)> {
    let (folder, name) = locate(path)?;
    refuse_if_taken(&folder.join(&*name))?;
    refuse_if_taken(&folder.join(format!("{name}.rs")))?;
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok((folder, name))
}

fn refuse_if_taken(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        bail!(
            "{} exists: choose another name, or remove it first",
            path.display()
        );
    }
    Ok(())
}

pub fn write_file(folder: &Path, name: &Name, code: &str) -> Result<PathBuf> {
    let path = folder.join(format!("{name}.rs"));
    fs::write(&path, code).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

/// Warns if the file or crate at `path` was signed, now that its content has changed.
fn warn_of_signature(path: &Path) {
    let signature = path.with_added_extension("minisig");
    if signature.exists() {
        note!(
            "warning: {} no longer applies: sign the crate with `replug sign`",
            signature.display()
        );
    }
}
