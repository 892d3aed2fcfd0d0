//! The structure that docs/architecture.md describes: the layers, and the files that it names.

use replug_tests::*;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. A module may use those in later rows, and none in its own row.
const CORE: &[&[&str]] = &[
    &["api"],
    &["control"],
    &["dispatch"],
    &["runner", "bus", "storage"],
    &["telemetry"],
    &["model"],
];
const SERVICE: &[&[&str]] = &[&["cli"], &["http"], &["fleet"], &["system"], &["config"]];

/// A module's path from the crate root.
type Module = Vec<String>;

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

/// The paths that begin with `crate::` or `super::` in a module's code, from the crate root.
fn paths_used(module: &Module, code: &str) -> Vec<Module> {
    let code = code.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = code
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"));
    let words =
        lines.flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c)));
    let mut paths = Vec::new();
    for word in words.filter(|word| word.starts_with("crate::") || word.starts_with("super::")) {
        let mut path = module.clone();
        for part in word.split("::") {
            match part {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                _ => path.push(part.to_owned()),
            }
        }
        paths.push(path);
    }
    paths
}

/// Each way in which the crate at `source` breaks its layers.
fn violations(source: &Path, layers: &[&[&str]]) -> Vec<String> {
    let row = |name: &String| layers.iter().position(|row| row.contains(&name.as_str()));
    let is_folder = |module: &[String]| source.join(module.join("/")).is_dir();
    let mut found = Vec::new();
    let mut folders_used = BTreeMap::<Module, BTreeSet<Module>>::new();
    for file in rust_files(source) {
        let name = file.strip_prefix(source).unwrap().to_str().unwrap();
        if ["lib.rs", "main.rs"].contains(&name) {
            continue;
        }
        let parts = name.trim_end_matches(".rs").split('/');
        let module = Module::from_iter(parts.filter(|part| *part != "mod").map(String::from));
        let Some(own_row) = row(&module[0]) else {
            found.push(format!("{name} is in no layer"));
            continue;
        };
        for path in paths_used(&module, &fs::read_to_string(&file).unwrap()) {
            match row(&path[0]) {
                None => found.push(format!("{name} imports from the crate root")),
                Some(used_row) if used_row <= own_row && path[0] != module[0] => {
                    found.push(format!("{name} uses {}, which is not below it", path[0]));
                }
                Some(_) => {}
            }
            let parting = module.iter().zip(&path).position(|(own, used)| own != used);
            if let Some(depth) = parting
                && is_folder(&module[..=depth])
                && is_folder(&path[..=depth])
            {
                folders_used
                    .entry(module[..=depth].to_vec())
                    .or_default()
                    .insert(path[..=depth].to_vec());
            }
        }
    }
    for (folder, used) in &folders_used {
        let mut reached = used.clone();
        for _ in 0..folders_used.len() {
            let further = reached.iter().filter_map(|next| folders_used.get(next));
            reached.extend(Vec::from_iter(further.flatten().cloned()));
        }
        if reached.contains(folder) {
            found.push(format!("{}/ is in a circle", folder.join("/")));
        }
    }
    found.sort();
    found
}

#[test]
fn each_layer_uses_only_those_below_it() {
    for (source, layers) in [("daemon/core/src", CORE), ("daemon/src", SERVICE)] {
        assert_eq!(
            violations(&repository().join(source), layers),
            [""; 0],
            "in {source}"
        );
    }
}

#[test]
fn the_check_of_the_layers_finds_each_kind_of_violation() {
    let project = Project::new();
    project.write(
        "src/high/a/mod.rs",
        "use super::b::B;\nuse crate::low::Low;",
    );
    project.write("src/high/b/mod.rs", "fn f(_: crate::high::a::A) {}");
    project.write(
        "src/low.rs",
        "use crate::{High, Other};\n// use crate::high::a;",
    );
    project.write("src/low/up.rs", "use crate::high::High;");
    project.write("src/loose.rs", "");
    assert_eq!(
        violations(&project.path("src"), &[&["high"], &["low"]]),
        [
            "high/ is in a circle",
            "high/a/ is in a circle",
            "high/b/ is in a circle",
            "loose.rs is in no layer",
            "low.rs imports from the crate root",
            "low/ is in a circle",
            "low/up.rs uses high, which is not below it",
        ]
    );
}

#[test]
fn the_architecture_names_only_files_and_types_that_exist() {
    let page = fs::read_to_string(repository().join("docs/architecture.md")).unwrap();
    let crates = [
        "daemon",
        "watcher",
        "compiler",
        "sdk",
        "plugins",
        "tests/suite",
    ];
    let files = Vec::from_iter(
        crates
            .iter()
            .flat_map(|name| rust_files(&repository().join(name))),
    );
    let code = String::from_iter(files.iter().map(|file| fs::read_to_string(file).unwrap()));
    let words = BTreeSet::from_iter(code.split(|c: char| !c.is_alphanumeric() && c != '_'));
    let (mut checked, mut missing) = (0, Vec::new());
    for quoted in page.split('`').skip(1).step_by(2) {
        let exists = if quoted.ends_with(".rs") {
            files.iter().any(|file| file.ends_with(quoted))
        } else if quoted.starts_with(char::is_uppercase)
            && !quoted.contains([' ', '=', '.', '('])
            && quoted.contains(char::is_lowercase)
        {
            quoted.split("::").all(|word| words.contains(word))
        } else {
            continue;
        };
        checked += 1;
        if !exists {
            missing.push(quoted);
        }
    }
    assert_eq!(missing, [""; 0]);
    assert!(checked > 50, "only {checked} names were found");
}
