//! Builds each shape of project with cargo and with replug, from a directory and through a push,
//! and compares the answers, the cfgs and the versions of the dependencies.

use replug_tests::*;
use std::collections::BTreeSet;

const MANIFEST: &str = "plugins/p/Cargo.toml";
const WORKSPACE: &str = "[workspace]\nresolver = '2'\nmembers = ['plugins/*']\n";

/// A project with the plugin `p` in `plugins/p`.
struct Shape {
    project: Project,
    /// Where `Cargo.lock` is, from the plugin's folder.
    root: &'static str,
}

impl Shape {
    fn alone(manifest_rest: &str) -> Self {
        let shape = Self {
            project: Project::new(),
            root: ".",
        };
        shape.project.write_stand_in_sdk("sdk");
        let sdk = "[dependencies.replug-sdk]\npath = '../../sdk'";
        shape
            .file(MANIFEST, &package("p", &format!("{manifest_rest}\n{sdk}")))
            .file(
                "plugins/p/src/main.rs",
                r#"fn main() { print!("{}", p::get()) }"#,
            )
    }

    fn member(root_rest: &str, manifest_rest: &str) -> Self {
        let shape = Self {
            root: "../..",
            ..Self::alone(manifest_rest)
        };
        shape.file("Cargo.toml", &format!("{WORKSPACE}{root_rest}"))
    }

    fn file(self, path: &str, content: &str) -> Self {
        self.project.write(path, content);
        self
    }

    fn library(self, folder: &str, name: &str, top: &str, code: &str) -> Self {
        let manifest = format!("{top}\n{}", package(name, ""));
        self.file(&format!("{folder}/Cargo.toml"), &manifest)
            .file(&format!("{folder}/src/lib.rs"), code)
    }

    fn edit(self, path: &str, from: &str, to: &str) -> Self {
        let text = self.project.read(path);
        assert_contains(&text, from);
        self.file(path, &text.replace(from, to))
    }

    /// The answer is the debug form of `expression`, and what any build can differ in.
    fn answering(self, expression: &str) -> Self {
        let root = self.root;
        let code = format!(
            r#"#![allow(unexpected_cfgs)]
            #[replug_sdk::command] pub fn get() -> String {{
                let cfgs = [cfg!(debug_assertions), cfg!(feature = "extra"), cfg!(site), cfg!(test)];
                format!("{{:?}} {{cfgs:?}} {{}} {{}}", {{ {expression} }}, file!(), env!("CARGO_PKG_VERSION"))
            }}
            #[replug_sdk::command] pub fn lock() -> &'static str {{
                include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/{root}/Cargo.lock"))
            }}"#
        );
        self.file("plugins/p/src/lib.rs", &code)
    }

    fn then(self, script: &str) -> Self {
        self.project.shell(script);
        self
    }

    fn cargo(&self, arguments: &[&str]) -> Ran {
        let mut cargo = self.project.command("cargo");
        cargo
            .args(arguments)
            .current_dir(self.project.path("plugins/p"));
        // The test runner sets this, and it would override a toolchain file.
        run(cargo
            .env("CARGO_TARGET_DIR", self.project.path("built"))
            .env_remove("RUSTUP_TOOLCHAIN"))
    }

    /// Each dependency that cargo compiles, as it stands in a lock file.
    fn versions(&self) -> BTreeSet<String> {
        let tree = self
            .cargo(&["tree", "--edges=no-dev", "--prefix=none"])
            .ok();
        let entry = |line: &str| {
            let (name, version) = line.split_once(" v")?;
            Some(format!(
                "name = {name:?}\nversion = {:?}",
                version.split(' ').next()?
            ))
        };
        tree.lines()
            .filter(|line| !line.starts_with("replug-sdk"))
            .filter_map(entry)
            .collect()
    }

    /// `expected` shows that the shape tests what it is meant to. Gives replug's notes.
    #[track_caller]
    fn assert_same(mut self, expected: &str) -> String {
        let by_cargo = self.cargo(&["run", "--release", "--quiet"]).ok();
        assert!(by_cargo.starts_with(expected), "cargo gives {by_cargo}");
        let consul = Agent::dev();
        let local = self.project.start(&[]);
        self.project
            .set_env("CONSUL_HTTP_ADDR", &consul.http.address);
        // Unchecked, so that the node has to build it.
        self.project
            .replug(&["push", "plugins/p", "--no-check", "--consul", "app/plugins"])
            .ok();
        let elsewhere = consul.project();
        let node = elsewhere.start_node("a", &[]);
        for daemon in [&local, &node] {
            assert_eq!(daemon.plugin("p")["error"], serde_json::Value::Null);
            assert_eq!(daemon.ask("p").ok(), *by_cargo);
            let lock = daemon.call("p", "lock", "").ok();
            for entry in self.versions() {
                assert_contains(lock.as_str().unwrap(), &entry);
            }
        }
        local.notes()
    }

    #[track_caller]
    fn assert_both_refuse(mut self, cause: &str) {
        assert_contains(self.cargo(&["build", "--release"]).fails(101), cause);
        assert_contains(self.project.replug(&["check"]).fails(1), cause);
        let consul = Agent::dev();
        self.project
            .set_env("CONSUL_HTTP_ADDR", &consul.http.address);
        let push = self
            .project
            .replug(&["push", "plugins/p", "--consul", "app/plugins"]);
        assert_contains(push.fails(1), cause);
    }
}

fn package(name: &str, rest: &str) -> String {
    format!("[package]\nname = '{name}'\nversion = '0.1.0'\nedition = '2021'\n{rest}\n")
}

/// Tells heck 0.4.0 from 0.4.1, whose own trait of this name would make the call ambiguous.
const OLD_HECK: &str =
    "mod ours { pub trait ToTrainCase { fn n() -> u8 { 40 } } impl ToTrainCase for u8 {} }
    #[allow(unused_imports)] use {heck::*, ours::*}; <u8 as ToTrainCase>::n()";

const WITH_FEATURE: &str = "pub const ON: bool = cfg!(feature = \"on\");";

#[test]
fn a_crate_with_its_own_lock_file() {
    let notes = Shape::alone("[dependencies]\nheck = '0.4'")
        .answering(OLD_HECK)
        .then("cd plugins/p; cargo update -q heck --precise 0.4.0")
        .assert_same("40 [false, false, false, false] src/lib.rs");
    assert_eq!(notes, "");
}

#[test]
fn the_roots_lock_file_beside_a_member_with_another_version() {
    let notes = Shape::member("", "[dependencies]\nheck = '0.4'")
        .library("other", "other", "dependencies.heck = '0.5'", "")
        .edit("Cargo.toml", "'plugins/*'", "'plugins/*', 'other'")
        .answering(OLD_HECK)
        .then("cargo generate-lockfile -q; cargo update -q heck@0.4.1 --precise 0.4.0")
        .assert_same("40 [false, false, false, false] plugins/p/src/lib.rs");
    assert_eq!(notes, "");
}

#[test]
fn the_roots_patch() {
    Shape::member(
        "[patch.crates-io]\nheck.path = 'fork'\nhex.path = 'unused'",
        "[dependencies]\nheck = '0.1'",
    )
    .library("fork", "heck", "", "pub const FORK: u8 = 7;")
    .library("unused", "hex", "", "")
    .answering("heck::FORK")
    .assert_same("7");
}

#[test]
fn a_members_own_patch_counts_for_nothing() {
    let rest = "[dependencies]\nheck = '0.4'\n[patch.crates-io]\nheck.path = '../../fork'";
    let notes = Shape::member("exclude = ['fork']", rest)
        .library("fork", "heck", "", "")
        .edit("fork/Cargo.toml", "0.1.0", "0.4.9")
        .answering(r#"heck::ToSnakeCase::to_snake_case("FromRegistry")"#)
        .assert_same("\"from_registry\"");
    assert_contains(notes, "move it to the workspace's root");
}

#[test]
fn the_roots_replace() {
    Shape::member(
        "[replace]\n'heck:0.4.0'.path = 'fork'",
        "[dependencies]\nheck = '=0.4.0'",
    )
    .library(
        "fork",
        "heck",
        "features.default = []",
        "pub const FORK: u8 = 8;",
    )
    .edit("fork/Cargo.toml", "0.1.0", "0.4.0")
    .answering("heck::FORK")
    .assert_same("8");
}

#[test]
fn a_patch_in_the_config() {
    Shape::member("", "[dependencies]\nheck = '0.1'")
        .file(".cargo/config.toml", "patch.crates-io.heck.path = 'fork'")
        .library("fork", "heck", "", "pub const FORK: u8 = 9;")
        .answering("heck::FORK")
        .assert_same("9");
}

#[test]
fn the_roots_lints() {
    Shape::member(
        "[workspace.lints.rust]\nunsafe_code = 'forbid'",
        "[lints]\nworkspace = true",
    )
    .answering("unsafe { 1u8.unchecked_add(1) }")
    .assert_both_refuse("usage of an `unsafe` block");
}

#[test]
fn a_root_manifest_that_does_not_parse() {
    Shape::member("[workspace]", "")
        .answering("1")
        .assert_both_refuse("duplicate key");
}

#[test]
fn inherited_fields_and_features() {
    let root =
        "package.version = '3.2.1'\npackage.readme = 'README.md'\ndependencies.lib.path = 'lib'";
    let rest = "readme.workspace = true\n[dependencies]\nlib = { workspace = true, default-features = false }
                [features]\ndefault = ['extra']\nextra = []";
    Shape::member(root, rest)
        .edit(MANIFEST, "version = '0.1.0'", "version.workspace = true")
        .library(
            "lib",
            "lib",
            "features = { default = ['on'], on = [] }",
            WITH_FEATURE,
        )
        .answering(r#"(lib::ON, env!("CARGO_PKG_README"))"#)
        .assert_same(
            r#"(true, "../../README.md") [false, true, false, false] plugins/p/src/lib.rs 3.2.1"#,
        );
}

#[test]
fn one_package_reached_by_two_paths() {
    let rest = "[dependencies]\ntypes.workspace = true\nuser.path = '../_user'";
    Shape::member("dependencies.types.path = 'plugins/_types'", rest)
        .library(
            "plugins/_types",
            "types",
            "",
            "#[derive(Debug)] pub struct T(pub &'static str);",
        )
        .library(
            "plugins/_user",
            "user",
            "dependencies.types.path = '../_types'",
            "pub fn t() -> types::T { types::T(file!()) }",
        )
        .answering("let t: types::T = user::t(); t")
        .assert_same("T(\"plugins/_user/src/lib.rs\")");
}

#[test]
fn a_root_that_is_a_dependency() {
    Shape::member(
        &package("app", ""),
        "[dependencies]\napp.path = '../..'\nheck = '0.4'",
    )
    .file("src/lib.rs", "pub const APP: &str = file!();")
    .answering(&format!("(app::APP, {{ {OLD_HECK} }})"))
    .then("cargo update -q heck --precise 0.4.0")
    .assert_same("(\"src/lib.rs\", 40)");
}

#[test]
fn an_excluded_crate_stands_alone() {
    let shape = Shape::member(
        "exclude = ['plugins/p']\n[patch.crates-io]\nheck.path = 'fork'",
        "[dependencies]\nheck = '0.4'",
    );
    Shape { root: ".", ..shape }
        .library("fork", "heck", "", "")
        .edit("fork/Cargo.toml", "0.1.0", "0.4.9")
        .answering(r#"heck::ToSnakeCase::to_snake_case("NotPatched")"#)
        .assert_same("\"not_patched\"");
}

/// A dev-dependency asks for a feature that the library's own dependency does not.
fn with_a_dev_feature() -> Shape {
    let rest = "[dependencies]\nlib.path = '../../lib'\n[dev-dependencies]\nhex = '0.4'
                tool.path = '../../tool'\n[features]\nslow = ['hex/std']";
    Shape::member("", rest)
        .library("lib", "lib", "features.on = []", WITH_FEATURE)
        .library(
            "tool",
            "tool",
            "dependencies.lib = { path = '../lib', features = ['on'] }",
            "",
        )
        .answering("lib::ON")
}

#[test]
fn dev_dependencies_under_resolver_2() {
    with_a_dev_feature().assert_same("false");
}

#[test]
fn dev_dependencies_under_the_default_resolver() {
    with_a_dev_feature()
        .edit("Cargo.toml", "resolver = '2'", "")
        .assert_same("true");
}

#[test]
fn configs_at_two_levels_with_a_target() {
    let host = Project::new().shell("rustc --print host-tuple");
    let outer = format!(
        "build = {{ rustflags = ['--cfg', 'site'], target = '{host}' }}\nenv = {{ A = 'outer', B = 'outer' }}"
    );
    Shape::member("", "")
        .file(".cargo/config.toml", &outer)
        .file("plugins/p/.cargo/config.toml", "env.B = 'inner'")
        .answering(r#"(env!("A"), env!("B"))"#)
        .assert_same(r#"("outer", "inner") [false, false, true, false]"#);
}

#[test]
fn the_roots_profile() {
    let notes = Shape::member(
        "[profile.release]\ndebug-assertions = true\nopt-level = 1\npanic = 'abort'",
        "",
    )
    .file(
        "plugins/p/build.rs",
        r#"fn main() { for name in ["OPT_LEVEL", "PROFILE", "DEBUG"] {
            println!("cargo::rustc-env={name}={}", std::env::var(name).unwrap()) } }"#,
    )
    .answering(r#"(env!("OPT_LEVEL"), env!("PROFILE"), env!("DEBUG"))"#)
    .assert_same(r#"("1", "release", "false") [true, "#);
    assert_contains(notes, "panic = \"abort\" in Cargo.toml is not followed");
}

#[test]
fn a_toolchain_file() {
    Shape::member("", "")
        .file("rust-toolchain.toml", "[toolchain]\nchannel = 'nightly'")
        .answering("core::intrinsics::likely(true)")
        .edit(
            "plugins/p/src/lib.rs",
            "#![allow(",
            "#![feature(core_intrinsics)] #![allow(internal_features, ",
        )
        .assert_same("true");
}

#[test]
fn a_git_dependency_at_its_locked_commit() {
    let shape = Shape::member("exclude = ['remote']", "").library(
        "remote",
        "remote",
        "",
        "pub const V: u8 = 1;",
    );
    let dependency = format!(
        "[dependencies]\nremote.git = 'file://{}'\n[dependencies.",
        shape.project.path("remote").display()
    );
    shape.project.commit("remote");
    let shape = shape
        .edit(MANIFEST, "[dependencies.", &dependency)
        .answering("remote::V")
        .then("cargo generate-lockfile -q");
    let shape = shape.edit("remote/src/lib.rs", "1", "2");
    shape.project.commit("remote");
    shape.assert_same("1");
}

#[test]
fn a_macro_and_a_script_that_read_included_files() {
    let reading = r#"#[proc_macro] pub fn text(_: proc_macro::TokenStream) -> proc_macro::TokenStream {
        format!("{:?}", std::fs::read_to_string(".sqlx/query.json").unwrap()).parse().unwrap() }"#;
    let rest = "metadata.replug.include = ['../../proto/**/*.proto', '../../.sqlx', '.env']\n[dependencies]\nread.path = '../../read'";
    let script = r#"fn main() { for (name, path) in [("P", "../../proto/v1/a.proto"), ("E", ".env")] {
        println!("cargo::rustc-env={name}={}", std::fs::read_to_string(path).unwrap_or_default()) } }"#;
    let notes = Shape::member("", rest)
        .library("read", "read", "lib.proc-macro = true", reading)
        .file("plugins/p/build.rs", script)
        .file("plugins/p/.env", "env")
        .file("proto/v1/a.proto", "proto")
        .file(".sqlx/query.json", "sqlx")
        .answering(r#"(env!("P"), env!("E"), read::text!())"#)
        .assert_same(r#"("proto", "env", "sqlx")"#);
    assert_eq!(notes, "");
}

#[test]
fn vendored_dependencies_that_are_not_included() {
    let notes = Shape::member("", "[dependencies]\nheck = '0.4'")
        .answering(OLD_HECK)
        .then("cargo update -q heck --precise 0.4.0; mkdir .cargo; cargo vendor > config; mv config .cargo/config.toml")
        .assert_same("40");
    assert_contains(notes, r#"include = ["../../vendor"]"#);
}

#[test]
fn a_profile_for_all_dependencies_covers_those_by_path_that_are_no_members() {
    // Both shapes have the same profile, and so share their compiled dependencies.
    let profile = "[profile.release.package.'*']\ndebug-assertions = true\nopt-level = 0\n\
                   [profile.release.package.'named@0.1.0']\ndebug-assertions = false\n";
    let dependencies = "[dependencies]\ninner.path = '../../inner'\nouter.path = '../../outer'\nnamed.path = '../../named'";
    let with_libraries = |shape: Shape| {
        let libraries = ["inner", "outer", "named"].into_iter();
        let code = "pub const ON: bool = cfg!(debug_assertions);";
        let shape = libraries.fold(shape, |shape, name| shape.library(name, name, "", code));
        shape.answering("(inner::ON, outer::ON, named::ON)")
    };
    with_libraries(Shape::member(
        &format!("exclude = ['outer', 'named']\n{profile}"),
        dependencies,
    ))
    .assert_same("(false, true, false)");
    with_libraries(Shape::alone(&format!("{profile}{dependencies}")))
        .assert_same("(true, true, false)");
}
