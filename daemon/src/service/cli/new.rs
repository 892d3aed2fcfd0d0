//! `replug new`: writes a plugin to start from.

use super::output;
use crate::Name;
use anyhow::{Context, Result, bail};
use std::fs;
use std::path::{Path, PathBuf};

const CODE: &str = r#"use replug_sdk::prelude::*;

/// Greets someone.
#[command]
fn greet(name: &str) -> String {
    format!("Hello, {name}!")
}
"#;

const TESTS: &str = r#"
#[cfg(test)]
mod tests {
    #[test]
    fn greets_by_name() {
        assert_eq!(super::greet("Ada"), "Hello, Ada!");
    }
}
"#;

const CARGO_CONFIG: &str = r#"# Lets cargo and editors find the SDK. The daemon ignores this and uses the copy that it carries.
[patch.crates-io]
replug-sdk = { path = ".replug/sdk" }
"#;

#[derive(clap::Args)]
pub struct New {
    /// Its name, or a path that ends in one; a bare name goes into ./plugins if that exists
    #[arg(value_name = "NAME")]
    path: PathBuf,
    /// Make a crate, with unit tests and editor completion, instead of one file. An existing crate
    /// gets only the SDK that those need
    #[arg(long = "crate")]
    is_crate: bool,
}

impl New {
    pub fn run(self) -> Result<()> {
        let (folder, name) = locate(&self.path)?;
        let root = folder.join(&*name);
        if self.is_crate && root.join("Cargo.toml").is_file() {
            add_sdk(&root)?;
            eprintln!("the crate exists, so only its copy of the SDK was written");
            return output::line(root.to_string_lossy());
        }
        let (folder, name) = destination(&self.path)?;
        let written = match self.is_crate {
            true => write_crate(&folder, &name),
            false => write_file(&folder, &name, CODE),
        }?;
        output::line(written.to_string_lossy())?;
        eprintln!(
            "while `replug run` watches that folder, try: replug call {name} greet '[\"world\"]'"
        );
        Ok(())
    }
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

/// The same, if no plugin is there yet.
pub fn destination(path: &Path) -> Result<(PathBuf, Name)> {
    let (folder, name) = locate(path)?;
    for taken in [folder.join(&*name), folder.join(format!("{name}.rs"))] {
        if taken.symlink_metadata().is_ok() {
            bail!("{} exists: choose another name, or remove it first", taken.display());
        }
    }
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok((folder, name))
}

pub fn write_file(folder: &Path, name: &Name, code: &str) -> Result<PathBuf> {
    let path = folder.join(format!("{name}.rs"));
    fs::write(&path, code).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

fn write_crate(folder: &Path, name: &Name) -> Result<PathBuf> {
    let root = folder.join(&**name);
    // A package's name may not hold a dot or start with a digit, as a plugin's may.
    let package = format!("plugin-{}", name.replace('.', "-"));
    let manifest = format!(
        "[package]\nname = \"{package}\"\nversion = \"0.1.0\"\nedition = \"2024\"\n\n\
         [dependencies]\nlog = \"0.4\"\nreplug-sdk = \"0.1\"\n\
         serde = {{ version = \"1\", features = [\"derive\"] }}\n\n\
         # Not a member of any workspace around it.\n[workspace]\n"
    );
    // The manifest is last: until it exists, a daemon does not take the folder for a plugin.
    let files = [
        ("src/lib.rs", &*format!("{CODE}{TESTS}")),
        (".gitignore", "/target\n"),
        ("Cargo.toml", &manifest),
    ];
    add_sdk(&root)?;
    let write = || {
        files.iter().try_for_each(|(path, content)| {
            let path = root.join(path);
            fs::create_dir_all(path.parent().unwrap_or(&root))?;
            fs::write(path, content)
        })
    };
    write().with_context(|| format!("cannot write {}", root.display()))?;
    Ok(root)
}

/// Adds or renews what cargo needs to find the SDK. A cargo config of the user's is left alone.
fn add_sdk(root: &Path) -> Result<()> {
    let config = root.join(".cargo/config.toml");
    let write = || {
        replug_compiler::sdk::unpack(&root.join(".replug/sdk"))?;
        if !config.exists() {
            fs::create_dir_all(root.join(".cargo"))?;
            fs::write(&config, CARGO_CONFIG)?;
        }
        fs::read_to_string(&config)
    };
    let found = write().with_context(|| format!("cannot write {}", root.display()))?;
    if !found.contains("replug-sdk") {
        eprintln!("warning: add this to {}:\n{CARGO_CONFIG}", config.display());
    }
    Ok(())
}
