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
        let module = module_of(name);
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
    found.extend(
        in_circles(&folders_used)
            .iter()
            .map(|folder| format!("{folder}/ is in a circle")),
    );
    found.sort();
    found
}

/// The modules that use themselves by way of others.
fn in_circles(uses: &BTreeMap<Module, BTreeSet<Module>>) -> Vec<String> {
    let is_in_circle = |module: &&Module| {
        let (mut reached, mut unvisited) = (BTreeSet::new(), vec![*module]);
        while let Some(next) = unvisited.pop() {
            unvisited.extend(
                uses.get(next)
                    .into_iter()
                    .flatten()
                    .filter(|used| reached.insert(*used)),
            );
        }
        reached.contains(module)
    };
    uses.keys()
        .filter(is_in_circle)
        .map(|module| module.join("/"))
        .collect()
}

/// The files under `folder` of the crate at `source` that are in circles, tests aside.
fn files_in_circles(source: &Path, folder: &str) -> Vec<String> {
    let mut files = BTreeMap::new();
    for file in rust_files(&source.join(folder)) {
        let module = module_of(file.strip_prefix(source).unwrap().to_str().unwrap());
        if !module
            .iter()
            .any(|part| part == "simulation" || part == "tests")
        {
            files.insert(module, fs::read_to_string(file).unwrap());
        }
    }
    let mut uses = BTreeMap::new();
    for (module, code) in &files {
        let file_of = |path: &Module| {
            (1..=path.len())
                .rev()
                .map(|length| path[..length].to_vec())
                .find(|start| files.contains_key(start))
        };
        let mut used = BTreeSet::from_iter(paths_used(module, code).iter().filter_map(file_of));
        let is_used_child = |child: &&Module| {
            let (name, parent) = child.split_last().unwrap();
            parent == &module[..] && code.contains(&format!("use {name}::"))
        };
        used.extend(files.keys().filter(is_used_child).cloned());
        // `use super::{a, b}` reads as a use of the parent.
        used.retain(|other| {
            other != module && (!module.starts_with(other) || names_a_type_of_its_parent(code))
        });
        uses.insert(module.clone(), used);
    }
    in_circles(&uses)
}

fn names_a_type_of_its_parent(code: &str) -> bool {
    let imports = code
        .split("use super::")
        .skip(1)
        .filter_map(|rest| rest.split(';').next());
    imports
        .filter(|import| !import.contains("::"))
        .any(|import| import.contains(char::is_uppercase))
}

fn module_of(file: &str) -> Module {
    let parts = file.trim_end_matches(".rs").split('/');
    parts
        .filter(|part| *part != "mod")
        .map(String::from)
        .collect()
}

#[test]
fn no_files_of_the_central_parts_form_a_circle() {
    for (source, folder) in [
        ("daemon/core/src", "control"),
        ("daemon/core/src", "dispatch"),
        ("daemon/core/src", "storage"),
        ("compiler/src", "layout"),
    ] {
        assert_eq!(
            files_in_circles(&repository().join(source), folder),
            [""; 0]
        );
    }
    let project = Project::new();
    project.write("src/a/mod.rs", "use b::B;");
    project.write("src/a/b.rs", "use super::c::C;");
    project.write("src/a/c.rs", "use super::A;");
    project.write("src/a/d.rs", "use super::{b, c};");
    assert_eq!(
        files_in_circles(&project.path("src"), "a"),
        ["a", "a/b", "a/c"]
    );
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
