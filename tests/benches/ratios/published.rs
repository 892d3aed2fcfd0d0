//! Published crates as plugins: their own source, and a module of commands that use all of it.

use replug_tests::*;
use std::collections::BTreeMap;
use std::path::Path;

pub struct Published {
    pub name: &'static str,
    version: &'static str,
    /// The rest of its manifest, without its optional dependencies.
    pub manifest: &'static str,
    /// They name the crate as `subject`.
    pub commands: &'static str,
}

/// About 2,200 lines in nine modules.
pub const SEMVER: Published = Published {
    name: "semver",
    version: "1.0.27",
    manifest: "edition = '2018'\n[features]\ndefault = ['std']\nstd = []\nserde = []",
    commands: r#"
use replug_sdk::prelude::*;
use subject::{Comparator, Version, VersionReq};

#[command]
fn get(x: u64, y: u64) -> u64 {
    x + y
}

#[command]
fn describe(version: &str) -> Result<String> {
    let version = Version::parse(version)?;
    Ok(format!("{} {:?}", version, version))
}

#[command]
fn best(requirement: &str, versions: Vec<String>) -> Result<Option<String>> {
    let requirement = VersionReq::parse(requirement)?;
    let versions = versions.iter().map(|text| Version::parse(text));
    let mut versions = versions.collect::<std::result::Result<Vec<_>, _>>()?;
    versions.sort();
    versions.dedup();
    Ok(versions.iter().rev().find(|one| requirement.matches(one)).map(Version::to_string))
}

#[command]
fn normalize(requirement: &str, comparator: &str) -> Result<String> {
    Ok(format!("{} {}", VersionReq::parse(requirement)?, Comparator::parse(comparator)?))
}
"#,
};

/// About 4,700 lines in fourteen modules, with large macros and `impl` blocks.
pub const JSON: Published = Published {
    name: "json",
    version: "0.12.4",
    manifest: "edition = '2018'",
    commands: r#"
use replug_sdk::prelude::*;

#[command]
fn get(x: u64, y: u64) -> u64 {
    x + y
}

#[command]
fn reformat(text: &str, indent: u16) -> Result<String> {
    let value = subject::parse(text)?;
    Ok(if indent == 0 { value.dump() } else { value.pretty(indent) })
}

#[command]
fn merge(base: &str, patch: &str) -> Result<String> {
    let (mut base, patch) = (subject::parse(base)?, subject::parse(patch)?);
    for (key, value) in patch.entries() {
        if value.is_null() {
            base.remove(key);
        } else {
            base.insert(key, value.clone())?;
        }
    }
    Ok(base.to_string())
}

#[command]
fn sum(text: &str, key: &str) -> Result<f64> {
    let list = subject::parse(text)?;
    Ok(list.members().filter_map(|member| member[key].as_f64()).sum())
}

#[command]
fn are_equal(first: &str, second: &str) -> Result<bool> {
    Ok(subject::parse(first)? == subject::parse(second)?)
}
"#,
};

impl Published {
    /// Has cargo download it, and gives the files under `src/`.
    pub fn fetch(&self) -> BTreeMap<String, String> {
        let project = Project::new();
        let dependency = format!("[dependencies]\n{} = '={}'", self.name, self.version);
        project.write("Cargo.toml", manifest("fetch", &dependency));
        project.write("src/lib.rs", "");
        let metadata = run(project
            .command("cargo")
            .args(["metadata", "--format-version=1"]))
        .json();
        let mut packages = metadata["packages"].as_array().unwrap().iter();
        let package = packages
            .find(|package| package["name"] == self.name)
            .unwrap();
        let folder = Path::new(package["manifest_path"].as_str().unwrap())
            .parent()
            .unwrap();
        let listed = run(project
            .command("find")
            .current_dir(folder)
            .args(["src", "-name", "*.rs"]))
        .ok();
        let read = |path: &str| {
            (
                path.into(),
                std::fs::read_to_string(folder.join(path)).unwrap(),
            )
        };
        listed.lines().map(read).collect()
    }

    /// Its files, with the commands as one more module.
    pub fn as_plugin(&self) -> BTreeMap<String, String> {
        let mut files = self.fetch();
        *files.get_mut("src/lib.rs").unwrap() += "\nmod commands;\n";
        files.insert(
            "src/commands.rs".into(),
            self.commands.replace("subject", "crate"),
        );
        files
    }
}
