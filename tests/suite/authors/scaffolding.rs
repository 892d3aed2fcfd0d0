//! `replug new --crate` in a cargo workspace, and on a one-file plugin.

use replug_tests::*;
use serde_json::{Value, json};

const SDK_PATCH: &str = "[patch.crates-io]\nreplug-sdk = { path = \".replug/sdk\" }\n";
const GLOB: &str = "[workspace]\nresolver = \"3\"\nmembers = [\"plugins/*\"]\n";

fn workspace(root: &str) -> Project {
    let project = Project::new();
    project.write("Cargo.toml", root);
    project
}

fn library(project: &Project, folder: &str, name: &str, code: &str) {
    project.write(&format!("{folder}/Cargo.toml"), manifest(name, ""));
    project.write(&format!("{folder}/src/lib.rs"), code);
}

/// Runs `new --crate`, and gives what it said on stderr.
#[track_caller]
fn new_crate(project: &Project, name: &str) -> String {
    project.replug(&["new", name, "--crate"]).fails(0)
}

#[track_caller]
fn cargo(project: &Project, folder: &str, arguments: &str) -> String {
    let target = project.cache.with_file_name("test-crates");
    project.shell(&format!(
        "cd {folder}; CARGO_TARGET_DIR={target:?} cargo {arguments}"
    ))
}

/// Cargo must find the project's workspace from its root and from `member`, with one SDK, in `sdk`.
#[track_caller]
fn assert_member(project: &Project, member: &str, sdk: &str) {
    let path = |path: &str| {
        json!(
            project
                .path(path)
                .join("Cargo.toml")
                .canonicalize()
                .unwrap()
        )
    };
    for folder in [".", member] {
        let printed = cargo(project, folder, "metadata --format-version 1");
        let metadata: Value = serde_json::from_str(&printed).unwrap();
        assert_eq!(
            metadata["workspace_root"],
            json!(project.path("").canonicalize().unwrap())
        );
        let packages = metadata["packages"].as_array().unwrap();
        let own = packages
            .iter()
            .find(|package| package["manifest_path"] == path(member));
        assert!(
            metadata["workspace_members"]
                .as_array()
                .unwrap()
                .contains(&own.unwrap()["id"])
        );
        let sdks = packages
            .iter()
            .filter(|package| package["name"] == "replug-sdk");
        assert_eq!(
            Vec::from_iter(sdks.map(|package| &package["manifest_path"])),
            [&path(sdk)]
        );
    }
}

fn files(project: &Project) -> String {
    project
        .shell("find . -type f | LC_ALL=C sort | xargs sha256sum; find . -type d | LC_ALL=C sort")
}

#[test]
fn a_new_crate_joins_the_workspace_and_is_tested_and_served_there() {
    let project = workspace(GLOB);
    new_crate(&project, "hello");
    assert_eq!(project.read("Cargo.toml"), format!("{GLOB}\n{SDK_PATCH}"));
    assert_eq!(project.shell("ls -A plugins/hello"), "Cargo.toml\nsrc");
    assert_contains(cargo(&project, ".", "tree"), "replug-sdk");
    for folder in [".", "plugins/hello"] {
        assert_contains(cargo(&project, folder, "test --lib"), "1 passed");
    }
    assert_eq!(
        project.start(&[]).call("hello", "greet", r#"["you"]"#).ok(),
        "Hello, you!"
    );

    // As after a clone of a repository that ignores the copy.
    project.shell("rm -r .replug");
    new_crate(&project, "hello");
    new_crate(&project, "second");
    assert_eq!(project.read("Cargo.toml"), format!("{GLOB}\n{SDK_PATCH}"));
    assert_member(&project, "plugins/second", ".replug/sdk");
}

#[test]
fn the_root_manifest_changes_only_where_it_must() {
    let package = manifest("root", "");
    let listed = "\u{FEFF}# Ours\r\n[workspace]\r\nmembers  = [\r\n\t'app', # first\r\n]\r\n\r\n\
                  [patch.crates-io] # forks\r\n\r\n[profile.dev]\r\ndebug=1\r\n";
    let sdk_line = "replug-sdk = { path = \".replug/sdk\" }";
    for (before, after) in [
        (
            listed.to_owned(),
            listed
                .replace("first\r\n", "first\r\n\t\"plugins/hello\",\r\n")
                .replace("forks\r\n", &format!("forks\r\n{sdk_line}\r\n")),
        ),
        (
            format!("{package}[workspace]\n"),
            format!("{package}[workspace]\nmembers = [\"plugins/hello\"]\n\n{SDK_PATCH}"),
        ),
        (
            "workspace.members = ['./plugins/h[a-e]*/']\n".into(),
            format!("workspace.members = ['./plugins/h[a-e]*/']\n\n{SDK_PATCH}"),
        ),
        (
            "[workspace]\nmembers = ['a*']\n# 'old'\n".into(),
            format!("[workspace]\nmembers = ['a*', \"plugins/hello\"]\n# 'old'\n\n{SDK_PATCH}"),
        ),
        (
            "[workspace]\nmembers = ['*/*']\nexclude = ['app']\n".into(),
            format!(
                "[workspace]\nmembers = ['*/*']\nexclude = ['app', \".replug\"]\n\n{SDK_PATCH}"
            ),
        ),
    ] {
        let project = workspace(&before);
        project.write("src/lib.rs", "");
        library(&project, "app", "app", "");
        new_crate(&project, "hello");
        assert_eq!(project.read("Cargo.toml"), after);
        assert_member(&project, "plugins/hello", ".replug/sdk");
    }
}

#[test]
fn a_crate_stands_alone_if_it_is_excluded_or_under_a_mere_package() {
    for root in [
        format!("{GLOB}exclude = ['plugins']\n"),
        manifest("root", ""),
    ] {
        let project = workspace(&root);
        project.write("src/lib.rs", "");
        new_crate(&project, "hello");
        new_crate(&project, "hello");
        assert_eq!(project.read("Cargo.toml"), root);
        assert_contains(
            cargo(&project, "plugins/hello", "tree"),
            "plugins/hello/.replug/sdk",
        );
    }
}

#[test]
fn the_sdk_that_a_workspace_has_is_used() {
    for (root, config) in [
        (
            format!("{GLOB}[patch.crates-io]\nsdk = {{ path = 'sdk', package = 'replug-sdk' }}\n"),
            "",
        ),
        (
            format!("{GLOB}[workspace.dependencies]\nreplug-sdk = {{ path = 'sdk' }}\n"),
            "",
        ),
        ("[workspace]\nmembers = ['plugins/*', 'sdk']\n".into(), ""),
        (GLOB.into(), "patch.crates-io.replug-sdk.path = 'sdk'"),
    ] {
        let project = workspace(&root);
        project.write(".cargo/config.toml", config);
        copy_tree(&repository().join("sdk"), &project.path("sdk"));
        new_crate(&project, "hello");
        assert_eq!(project.read("Cargo.toml"), root);
        assert_member(&project, "plugins/hello", "sdk");

        project.save(
            "old/Cargo.toml",
            manifest("old", "[dependencies]\nreplug-sdk = '0.1'"),
        );
        project.save("old/src/lib.rs", answering(1));
        new_crate(&project, "old");
        assert_member(&project, "plugins/old", "sdk");
        assert!(!project.path(".replug").exists());
    }
}

#[test]
fn a_package_name_that_is_taken_is_avoided() {
    let project = workspace(&manifest(
        "plugin-a-b",
        "[dev-dependencies]\nplugin-a-b-2.path = 'x'\n[workspace]",
    ));
    project.write("src/lib.rs", "");
    library(&project, "x", "plugin-a-b-2", "");
    new_crate(&project, "a.b");
    new_crate(&project, "a-b");
    assert_contains(
        project.read("plugins/a-b/Cargo.toml"),
        "name = \"plugin-a-b-4\"",
    );
    assert_member(&project, "plugins/a.b", ".replug/sdk");

    library(&project, "plugins/twin", "plugin-a-b", "");
    assert_contains(
        project.replug(&["new", "twin", "--crate"]).fails(1),
        "named plugin-a-b already",
    );
}

#[test]
fn a_crate_that_was_made_to_stand_alone_becomes_a_member() {
    for root in [GLOB, "[workspace]\n"] {
        let project = Project::new();
        new_crate(&project, "hello");
        let standalone = project.read("plugins/hello/Cargo.toml");
        project.write("Cargo.toml", root);
        project.save("hello.minisig", "");
        assert_contains(
            new_crate(&project, "hello"),
            "plugins/hello.minisig no longer applies",
        );
        let removed = "\n# Not a member of any workspace around it.\n[workspace]\n";
        assert_eq!(
            project.read("plugins/hello/Cargo.toml") + removed,
            standalone
        );
        assert_member(&project, "plugins/hello", ".replug/sdk");
    }
}

#[test]
fn a_member_that_depends_on_its_own_copy_of_the_sdk_keeps_it() {
    let project = Project::new();
    new_crate(&project, "p");
    project.save(
        "p/Cargo.toml",
        manifest("p", "[dependencies]\nreplug-sdk.path = '.replug/sdk'"),
    );
    project.write("Cargo.toml", GLOB);
    new_crate(&project, "p");
    assert_eq!(project.read("Cargo.toml"), GLOB);
    assert_member(&project, "plugins/p", "plugins/p/.replug/sdk");
}

#[test]
fn a_crate_that_is_a_workspace_by_choice_stays_one() {
    let project = workspace("[workspace]\n");
    let own = manifest("p", "[dependencies]\nreplug-sdk = '0.1'\n[workspace]");
    project.save("p/Cargo.toml", &own);
    project.save("p/src/lib.rs", answering(1));
    new_crate(&project, "p");
    assert_eq!(project.read("plugins/p/Cargo.toml"), own);
    assert_eq!(project.read("Cargo.toml"), "[workspace]\n");
    assert_contains(
        cargo(&project, "plugins/p", "tree"),
        "plugins/p/.replug/sdk",
    );
}

#[test]
fn a_running_plugin_is_converted_with_one_update_and_keeps_its_state() {
    let code = plugin(
        r#"#[state] static HITS: State<i64> = State::new();
        #[derive(serde::Serialize)] struct Unused;
        #[command] fn get() -> serde_json::Value {
            log::info!("hit");
            *HITS.lock() += shared::STEP;
            (*HITS.lock()).into()
        }"#,
    );
    for root in [None, Some("[workspace]\n")] {
        let project = root.map_or_else(Project::new, workspace);
        project.save(
            "p.rs",
            format!("---\ndependencies.shared.path = '_shared'\n---\n{code}"),
        );
        library(
            &project,
            "plugins/_shared",
            "shared",
            "pub const STEP: i64 = 1;",
        );
        let daemon = project.start(&[]);
        let events = daemon.events();
        assert_eq!(daemon.ask("p").ok(), 1);
        new_crate(&project, "p");
        events.first("update", "p");
        daemon.sync(&project, &events);
        assert_eq!(events.about("p"), ["building", "update"]);
        assert_eq!(daemon.ask("p").ok(), 2);
        assert_eq!(project.read("plugins/p/src/lib.rs"), code);
        assert_eq!(project.shell("LC_ALL=C ls -A plugins"), "_shared\np");
        cargo(&project, "plugins/p", "test --lib");
    }
}

#[test]
fn frontmatter_becomes_a_manifest_with_its_comments_and_new_paths() {
    let source = r#"#!/usr/bin/env cargo
---
# What it needs
[dependencies]
log = "0.4.20" # café
near = { path = "./_near" } # beside it

[target.'cfg(unix)'.dev-dependencies.far]
path = "/opt/far"

[package.metadata.replug]
include = ["data/*.txt", "../proto/**"]
menus = [{ id = "m", caption = "M", arguments = { path = "stays" } }]

[[package.metadata.replug.pages]]
file = "page.html"

[patch.crates-io]
heck.path = "../forks/heck"
---
const A: &str = "é";
const B: &str = include_str!("data/b.txt");
"#;
    let expected = r#"[package]
name = "plugin-p"
edition = "2024"

# What it needs
[dependencies]
log = "0.4.20" # café
near = { path = "../_near" } # beside it
replug-sdk = "0.1"
serde = { features = ["derive"], version = "1" }
serde_json = "1"

[target.'cfg(unix)'.dev-dependencies.far]
path = "/opt/far"

[package.metadata.replug]
include = ["../data/*.txt", "../../proto/**"]
menus = [{ id = "m", caption = "M", arguments = { path = "stays" } }]

[[package.metadata.replug.pages]]
file = "../page.html"

[patch.crates-io]
heck.path = "../../forks/heck"

# Not a member of any workspace around it.
[workspace]
"#;
    for (saved, ending) in as_people_save(source)
        .into_iter()
        .zip(["\n", "\r\n", "\r\n", "\r\n"])
    {
        let project = Project::with("p.rs", saved);
        project.save("p.rs.minisig", "");
        let said = new_crate(&project, "plugins/p.rs");
        assert_eq!(
            project.read("plugins/p/Cargo.toml"),
            expected.replace('\n', ending)
        );
        let code = source.rsplit_once("---\n").unwrap().1;
        assert_eq!(
            project.read("plugins/p/src/lib.rs"),
            code.replace('\n', ending)
        );
        assert_contains(
            &said,
            "plugins/p/src/lib.rs:2: the code moved two folders down",
        );
        assert_contains(&said, "plugins/p.rs.minisig no longer applies");
    }
}

const PATCHING: &str = "---\n[dependencies]\nheck = '0.5'\n\
    # Until it is mended\n[patch.crates-io]\nheck = { path = '../forks/heck' }\n---\nfn f() {}\n";

#[test]
fn a_converted_plugins_patch_moves_to_the_workspaces_root() {
    let project = workspace(GLOB);
    project.write(
        "forks/heck/Cargo.toml",
        manifest("heck", "").replace("0.1.0", "0.5.0"),
    );
    project.write("forks/heck/src/lib.rs", "");
    for name in ["p", "q"] {
        project.save(&format!("{name}.rs"), PATCHING);
        assert_contains(new_crate(&project, name), "applies to all members");
    }
    assert_contains(project.read("plugins/p/Cargo.toml"), "# Until it is mended");
    let tree = cargo(&project, "plugins/p", "tree 2>&1");
    assert_contains(&tree, "forks/heck)");
    assert!(!tree.contains("warning"), "{tree}");
    assert_member(&project, "plugins/q", ".replug/sdk");
}

#[test]
fn a_conversion_that_fails_changes_nothing() {
    let inheriting = b"---\npackage.version.workspace = true\n---\nfn f() {}";
    for (source, (path, content), cause) in [
        (&b"// caf\xE9"[..], ("other", ""), "Latin-1"),
        (
            b"---\n[package]\nfn f() {}",
            ("other", ""),
            "plugins/p.rs:1 first: this frontmatter never",
        ),
        (
            b"---\n\nversion =\n---\n",
            ("other", ""),
            "mend plugins/p.rs:3",
        ),
        (
            b"---\ndependencies = 1\n---\n",
            ("other", ""),
            "`dependencies` must be a table",
        ),
        (
            b"fn f() {}",
            ("plugins/p/notes.txt", ""),
            "plugins/p exists",
        ),
        (b"fn f() {}", ("Cargo.toml", "[workspace"), "Cargo.toml:1"),
        (b"fn f() {}", (".replug", "a file"), "cannot write"),
        (
            inheriting,
            ("Cargo.toml", "workspace.exclude = ['plugins']"),
            "in no workspace",
        ),
        (
            PATCHING.as_bytes(),
            (
                "Cargo.toml",
                "[workspace]\n[patch.crates-io]\nheck.path = 'another'",
            ),
            "remove one of them",
        ),
    ] {
        let project = workspace("[workspace]\n");
        project.save("p.rs", source);
        project.write(path, content);
        let before = files(&project);
        assert_contains(project.replug(&["new", "p", "--crate"]).fails(1), cause);
        assert_eq!(files(&project), before, "{cause}");
    }
}

#[test]
fn a_conversion_is_undone_if_the_old_file_cannot_be_removed() {
    let project = workspace("[workspace]\n");
    project.save("p.rs", answering(1));
    // A mount point cannot be removed, even by root.
    let script = r#"mount --bind plugins/p.rs plugins/p.rs && exec "$0" new p --crate"#;
    let ran = run(project
        .command("unshare")
        .args(["-Urm", "sh", "-c", script])
        .arg(&project.binary));
    assert_contains(ran.fails(1), "cannot remove plugins/p.rs");
    assert_eq!(project.read("Cargo.toml"), "[workspace]\n");
    assert_eq!(project.shell("ls -A plugins"), "p.rs");
}
