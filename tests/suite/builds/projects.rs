//! Plugins in a larger project: what is watched and shipped, what never is, and what is said of it.

use replug_tests::*;

const ROOT: &str = "[workspace]\nresolver = '3'\nmembers = ['plugins/*']\n";

fn save_member(project: &Project, name: &str, rest: &str, answer: &str) {
    project.save(
        &format!("{name}/src/lib.rs"),
        plugin(&format!(
            "#[command] fn get() -> String {{ format!(\"{{:?}}\", {answer}) }}"
        )),
    );
    project.save(&format!("{name}/Cargo.toml"), manifest(name, rest));
}

fn write_library(project: &Project, folder: &str, name: &str, rest: &str, code: &str) {
    project.write(&format!("{folder}/src/lib.rs"), code);
    project.write(&format!("{folder}/Cargo.toml"), manifest(name, rest));
}

fn replace(project: &Project, path: &str, from: &str, to: &str) {
    assert_contains(project.read(path), from);
    project.write(path, project.read(path).replace(from, to));
}

#[test]
fn a_whole_workspace_reloads_when_any_part_changes_and_answers_the_same_on_a_node() {
    let consul = Agent::dev();
    let project = Project::new();
    project.write(
        "Cargo.toml",
        format!("{ROOT}exclude = ['remote']\n[patch.crates-io]\nheck.path = 'forks/heck'"),
    );
    project.write(".cargo/config.toml", "env.LEVEL = 'config1'");
    project.write("proto/a.proto", "proto1");
    write_library(
        &project,
        "forks/heck",
        "heck",
        "",
        "pub const V: &str = \"patch1\";",
    );
    write_library(
        &project,
        "remote",
        "remote",
        "",
        "pub const V: &str = \"git1\";",
    );
    project.commit("remote");
    let macro_code = r#"#[proc_macro] pub fn v(_: proc_macro::TokenStream) -> proc_macro::TokenStream { "\"macro1\"".parse().unwrap() }"#;
    write_library(
        &project,
        "macros",
        "macros",
        "[lib]\nproc-macro = true",
        macro_code,
    );
    // It tells cargo nothing of the file, so cargo itself would not run it again.
    project.save("p/build.rs", r#"fn main() { println!("cargo::rerun-if-changed=build.rs");
        println!("cargo::rustc-env=PROTO={}", std::fs::read_to_string("../../proto/a.proto").unwrap()) }"#);
    let rest = format!(
        "metadata.replug.include = ['../../proto/*.proto']\n[dependencies]\nheck = '0.1'\nhex = '0.4'
         macros.path = '../../macros'\nremote.git = 'file://{}'",
        project.path("remote").display()
    );
    let locked = r#"if include_str!("../../../Cargo.lock").contains("hex\"\nversion = \"0.4.2") { "lock1" } else { "lock2" }"#;
    save_member(
        &project,
        "p",
        &rest,
        &format!(r#"[env!("LEVEL"), env!("PROTO"), heck::V, remote::V, macros::v!(), {locked}]"#),
    );
    project.shell("cargo update -q hex --precise 0.4.2");

    let daemon = project.start(&[]);
    let mut expected = r#"["config1", "proto1", "patch1", "git1", "macro1", "lock1"]"#.to_owned();
    assert_eq!(daemon.ask("p").ok(), *expected);
    let mut awaits = |part: &str, named: &str| {
        expected = expected.replace(&format!("{part}1"), &format!("{part}2"));
        daemon.await_answer("p", &*expected);
        daemon.await_log(&format!("): {named} changed"));
    };
    for (part, path) in [
        ("proto", "proto/a.proto"),
        ("patch", "forks/heck/src/lib.rs"),
        ("macro", "macros/src/lib.rs"),
        ("config", ".cargo/config.toml"),
    ] {
        replace(&project, path, &format!("{part}1"), &format!("{part}2"));
        awaits(part, path);
    }
    replace(&project, "remote/src/lib.rs", "git1", "git2");
    project.commit("remote");
    project.shell("cargo update -q remote");
    awaits("git", "Cargo.lock");
    project.shell("cargo update -q hex --precise 0.4.3");
    awaits("lock", "Cargo.lock");
    assert_eq!(daemon.notes(), "");

    let (fleet, mut project) = (consul.project(), project);
    project.set_env("CONSUL_HTTP_ADDR", &consul.http.address);
    fleet.replug(&["keygen", "key"]).ok();
    let node = fleet.start_node("a", &["--trusted-key", "key.pub"]);
    fleet.await_nodes(1);
    let key = fleet.path("key").display().to_string();
    project
        .replug(&[
            "push",
            "plugins",
            "--consul",
            "app/plugins",
            "--no-check",
            "--key",
            &key,
            "--wait",
        ])
        .ok();
    assert_eq!(node.ask("p").ok(), *expected);
    assert_eq!(node.plugin("p")["serving"], daemon.plugin("p")["serving"]);

    assert_contains(
        fleet.replug(&["pull", "-o", "pulled"]).stderr,
        "pulled/_outside/p/plugins",
    );
    assert_eq!(
        fleet
            .launcher(&["pulled/_outside/p/plugins"])
            .start()
            .ask("p")
            .ok(),
        *expected
    );
}

#[test]
fn a_change_to_the_roots_lock_file_reloads_only_the_plugins_that_it_concerns() {
    let project = Project::new();
    project.write("Cargo.toml", format!("{ROOT}{}", manifest("app", "")));
    project.write("src/lib.rs", "");
    save_member(&project, "uses", "[dependencies]\nhex = '0.4'", "1");
    save_member(&project, "tests", "[dev-dependencies]\nhex = '0.4'", "2");
    save_member(
        &project,
        "rooted",
        "[dependencies]\napp.path = '../..'",
        "3",
    );
    project.shell("cargo update -q hex --precise 0.4.2");
    let daemon = project.start(&[]);
    let events = daemon.events();
    project.shell("cargo update -q hex --precise 0.4.3");
    events.first("update", "uses");
    daemon.sync(&project, &events);
    assert_eq!(
        [events.about("tests"), events.about("rooted")].concat(),
        [""; 0]
    );
}

#[test]
fn secrets_stay_out_unless_they_are_named() {
    let consul = Agent::dev();
    let project = consul.project();
    project.write("Cargo.toml", ROOT);
    project.write(".cargo/config.toml", "net.retry = 2\n[registries.ours]\nindex = 'sparse+https://example.invalid/'\ntoken = 'SECRET'");
    project.write(".cargo/credentials.toml", "registry.token = 'SECRET'");
    project.write(
        ".cargo/more.toml",
        "registry.token = 'SECRET'\nnet.retry = 3",
    );
    for path in [".env", "plugins/p/.env.local", "data/.env"] {
        project.write(path, "KEY=SECRET");
    }
    project.write("data/kept.txt", "");
    let include = "metadata.replug.include = ['../../.cargo', '../../.cargo/*', '../../.*', '.*', '../../data']";
    save_member(&project, "p", include, "1");
    project.replug(&["push", "plugins", "--no-check"]).ok();
    project.replug(&["pull", "-o", "pulled"]).ok();
    let files = project.shell("cd pulled/_outside/p; find . -type f | LC_ALL=C sort | xargs");
    assert_eq!(
        files,
        "./.cargo/config.toml ./.cargo/more.toml ./Cargo.toml ./data/kept.txt ./plugins/p/Cargo.toml ./plugins/p/src/lib.rs"
    );
    assert_eq!(project.shell("grep -rl SECRET pulled || true"), "");
    assert_contains(
        project.read("pulled/_outside/p/.cargo/config.toml"),
        "registries.ours.index",
    );

    save_member(
        &project,
        "p",
        "metadata.replug.include = ['../../.env']",
        "1",
    );
    assert_contains(
        project.replug(&["hash", "--content", "plugins/p"]).ok(),
        "  ../.env\n",
    );
}

#[test]
fn a_users_own_config_is_no_part_of_a_plugin() {
    let project = Project::with("p.rs", answering(1));
    let alone = project.replug(&["hash", "plugins/p.rs"]).ok();
    project.write(".cargo/config.toml", "net.retry = 2");
    assert_ne!(project.replug(&["hash", "plugins/p.rs"]).ok(), alone);
    project.shell("mkdir .cargo/registry");
    assert_eq!(project.replug(&["hash", "plugins/p.rs"]).ok(), alone);
}

#[test]
fn a_missing_file_is_explained_with_the_line_that_brings_it_in() {
    let project = Project::new();
    project.write(
        "Cargo.toml",
        "[workspace]\nresolver = '3'\nmembers = ['plugins/p', 'plugins/s']",
    );
    project.write("proto/size.txt", "3");
    let answer = r#"include_str!("../../../proto/size.txt")"#;
    save_member(&project, "p", "", answer);
    save_member(&project, "s", "", "1");
    project.save(
        "s/build.rs",
        r#"fn main() { std::fs::read("../../proto/size.txt").unwrap(); }"#,
    );
    project.save("one.rs", plugin("mod _helper;"));
    let daemon = project.start(&[]);
    for (name, line) in [
        ("p", "../../proto/size.txt"),
        ("s", "../../proto/size.txt"),
        ("one", "_helper.rs"),
    ] {
        let error = daemon.await_error(name, "failed", &format!("include = [{line:?}]"))["error"]
            .to_string();
        assert_contains(&error, "only a copy");
        assert!(
            !error.contains("/tree") && !error.contains(".up"),
            "{error}"
        );
    }
    daemon.await_error(
        "p",
        "failed",
        "without proto/size.txt. If that exists, add to plugins/p/Cargo.toml",
    );

    save_member(
        &project,
        "p",
        "metadata.replug.include = ['../../proto/*.txt', 'absent']",
        answer,
    );
    daemon.await_answer("p", "\"3\"");
    project.write("proto/size.txt", "4");
    daemon.await_answer("p", "\"4\"");
    assert_contains(daemon.notes(), "\"absent\", which matches nothing");
    project.save("_helper.rs", "pub const N: u8 = 5;");
    project.save(
        "one.rs",
        declaring(
            "include = ['_helper.rs']",
            "mod _helper; #[command] fn get() -> u8 { _helper::N }",
        ),
    );
    daemon.await_answer("one", 5);
    for (wrong, remedy) in [
        ("'a'", "is a list of paths"),
        ("['/etc/hosts']", "write it relative"),
        ("['a[']", "invalid range"),
    ] {
        save_member(
            &project,
            "p",
            &format!("metadata.replug.include = {wrong}"),
            "1",
        );
        daemon.await_error("p", "failed", remedy);
    }
}

#[test]
fn a_build_script_that_falls_back_without_a_word_gets_one_notice() {
    let project = Project::new();
    save_member(&project, "p", "", r#"env!("SEEN")"#);
    project.save("p/build.rs", r#"fn main() {
        let commit = std::process::Command::new("git").args(["rev-parse", "HEAD"]).output().unwrap();
        let files = [".env", "../../VERSION"].map(|path| std::fs::read(path).is_ok());
        println!("cargo::rustc-env=SEEN={files:?} {}", commit.status.success());
    }"#);
    for path in [
        "plugins/p/.env",
        "plugins/p/.sqlx/q.json",
        "plugins/p/.gitignore",
        "VERSION",
    ] {
        project.write(path, "");
    }
    project.commit("");
    let daemon = project.start(&[]);
    // The tests' cache lies in this repository, which the script must not take for its own.
    assert_eq!(daemon.ask("p").ok(), "\"[false, false] false\"");
    daemon.reload("p");
    let log = daemon.stop();
    for notice in [
        "without .git, plugins/p/.env, plugins/p/.sqlx: ",
        r#"add include = ["../../VERSION"]"#,
    ] {
        assert_eq!(log.matches(notice).count(), 1, "{notice} in {log}");
    }

    project.shell("git gc -q");
    let include = "metadata.replug.include = ['.env', '../../VERSION', '../../.git']";
    save_member(&project, "p", include, r#"env!("SEEN")"#);
    assert_eq!(project.start(&[]).ask("p").ok(), "\"[true, true] true\"");
}

#[test]
fn what_cargo_would_see_and_the_copy_lacks_is_named() {
    let project = Project::new();
    project.write("Cargo.toml", "[workspace]\nmembers = []");
    save_member(&project, "stray", "", "1");
    write_library(
        &project,
        "other/crates/linked",
        "linked",
        "[workspace]",
        &answering(2),
    );
    project.write("other/rust-toolchain.toml", "");
    project.shell("ln -s ../other/crates/linked plugins/linked");
    project.save("stray/static/.well-known/id", "");
    project.write(
        "common/mod.rs",
        r#"const _: &str = include_str!("../version");"#,
    );
    project.shell("ln -s ../../../common plugins/stray/src/common");
    project.write(
        "plugins/stray/.cargo/config.toml",
        "env.DATA = { value = '../../data', relative = true }",
    );
    let said = project.replug(&["check"]).stderr;
    assert_contains(&said, r#"as in include = ["static/.well-known"]"#);
    assert_contains(&said, "plugins/stray/src/common/mod.rs lies behind a link");
    assert_contains(&said, "stray: DATA leads to data, but only a copy is built");
    assert_contains(&said, "add \"plugins/stray\" to `members` or to `exclude`");
    assert_contains(&said, "plugins/linked is a link, and is built without");
}

#[test]
fn a_toolchain_is_chosen_and_never_installed() {
    let mut project = Project::with(
        "p.rs",
        format!("#![feature(never_type)]\n{}", uncached(&answering(1))),
    );
    let home = project.shell("rustup show home");
    project.shell(&format!(
        "mkdir -p rustup/toolchains; ln -s {home}/toolchains/* rustup/toolchains/"
    ));
    let ours = project.shell("rustup show active-toolchain | cut -d' ' -f1");
    project.set_env("RUSTUP_HOME", project.path("rustup"));
    project.set_env("RUSTUP_TOOLCHAIN", "");
    project.set_env("RUSTUP_AUTO_INSTALL", "1");
    project.write(
        "rustup/settings.toml",
        format!("version = '12'\ndefault_toolchain = '{ours}'"),
    );
    let daemon = project.start(&[]);
    daemon.await_error("p", "failed", "E0554");
    replace(&project, "rustup/settings.toml", &ours, "nightly");
    assert_eq!(daemon.reload("p")["status"], "ready");

    let installed = project.shell("ls rustup/toolchains");
    project.write("rust-toolchain", "1.12.0\n");
    daemon.await_error(
        "p",
        "failed",
        "rust-toolchain asks for the toolchain 1.12.0, which is not installed",
    );
    assert_eq!(
        (project.shell("ls rustup/toolchains"), daemon.ask("p").ok()),
        (installed, 1.into())
    );
    project.write("rust-toolchain", format!("[toolchain]\nchannel = '{ours}'"));
    daemon.await_error("p", "failed", "E0554");
}

#[test]
fn the_users_network_settings_win_over_ours() {
    let project = Project::new();
    let answer = r#"[option_env!("CARGO_NET_RETRY"), option_env!("CARGO_HTTP_TIMEOUT")]"#;
    save_member(&project, "p", "", answer);
    project.write(".cargo/config.toml", "net.retry = 7");
    assert_eq!(project.start(&[]).ask("p").ok(), r#"[None, Some("10")]"#);
}

#[test]
fn an_indented_fence_in_a_frontmatter_string_does_not_end_it() {
    let front = "---\n[package]\ndescription = '''\na\n  ---\nb'''\n---\n";
    let project = Project::with("p.rs", format!("{front}{}", answering(1)));
    assert_eq!(project.start(&[]).plugin("p")["description"], "a\n  ---\nb");
}

#[test]
fn the_root_of_a_workspace_may_be_the_directory_of_plugins() {
    let project = Project::with(
        "Cargo.toml",
        "[workspace]\nresolver = '3'\nmembers = ['p']\npackage.version = '2.0.0'",
    );
    save_member(&project, "p", "", r#"(file!(), env!("CARGO_PKG_VERSION"))"#);
    replace(
        &project,
        "plugins/p/Cargo.toml",
        "version = \"0.1.0\"",
        "version.workspace = true",
    );
    project.save("one.rs", answering(1));
    assert_eq!(project.replug(&["check", "plugins"]).ok(), "one: ok\np: ok");
    assert_eq!(
        project.start(&[]).ask("p").ok(),
        r#"("p/src/lib.rs", "2.0.0")"#
    );
}

#[test]
fn a_workspaces_lock_file_cannot_be_taken_out_of_a_signed_plugin() {
    let project = Project::new();
    project.write("Cargo.toml", ROOT);
    save_member(&project, "p", "", "1");
    project.shell("cargo generate-lockfile -q");
    project.replug(&["keygen", "key"]).ok();
    assert_contains(
        project.replug(&["sign", "plugins", "--key", "key"]).stderr,
        "also covers Cargo.lock, Cargo.toml",
    );
    let flags = ["--trusted-key", "key.pub", "--data-dir", "data"];
    let listing = project.replug(&["hash", "--content", "plugins/p"]).ok();
    project.start(&flags).stop();

    // The stored bundle loses its first file, and claims that no build has a use for that.
    let stored = project.read("data/last-good/p");
    let [place, magic, header, content] = stored.splitn(4, '\n').collect::<Vec<_>>()[..] else {
        panic!("{stored}")
    };
    let mut header: serde_json::Value = serde_json::from_str(header).unwrap();
    let lock = header["files"].as_array_mut().unwrap().remove(0);
    let (line, rest) = listing.split_once('\n').unwrap();
    assert_eq!(lock[0], "../Cargo.lock");
    header["core"]["omitted"]["../Cargo.lock"] = line[..64].into();
    header["digest"] = replug::Digest::of(format!("{rest}\n")).to_string().into();
    let content = &content[lock[1].as_u64().unwrap() as usize..];
    project.write(
        "data/last-good/p",
        format!("{place}\n{magic}\n{header}\n{content}"),
    );
    project.save("p/src/lib.rs", "changed");
    let daemon = project.start(&flags);
    daemon.ask("p").error(503, "unavailable");
    assert!(
        !daemon.log().contains("ignoring"),
        "the bundle itself is well formed"
    );
}

#[test]
fn what_only_other_members_or_tests_use_cannot_fail_a_plugin() {
    let project = Project::new();
    write_library(&project, "remote", "hex", "", "");
    project.commit("remote");
    let remote = project.path("remote").display().to_string();
    // Without a resolver, dev-dependencies count for their features.
    project.write(
        "Cargo.toml",
        format!(
            "[workspace]\nmembers = ['plugins/p']\n[patch.crates-io]\nhex.git = 'file://{remote}'"
        ),
    );
    write_library(&project, "fixtures", "fixtures", "", "");
    project.write("fixtures/large.bin", vec![0; 17 << 20]);
    save_member(
        &project,
        "p",
        "[dev-dependencies]\nfixtures.path = '../../fixtures'",
        "1",
    );
    project.shell("cargo generate-lockfile -q; sed -i s,/remote,/gone, Cargo.toml Cargo.lock");
    assert_eq!(project.start(&[]).ask("p").ok(), "1");
}

#[test]
fn dependencies_follow_a_wrapper_that_the_config_names() {
    let project = Project::new();
    write_library(
        &project,
        "remote",
        "remote",
        "",
        "pub const ON: bool = cfg!(on);",
    );
    project.commit("remote");
    project.write(
        ".cargo/config.toml",
        "build.rustc-wrapper = 'tools/wrapper'",
    );
    let rest = format!(
        "[dependencies]\nremote.git = 'file://{}'",
        project.path("remote").display()
    );
    save_member(&project, "p", &rest, "remote::ON");
    project.write("tools/wrapper", "#!/bin/sh\nexec \"$@\" --cfg off");
    let daemon = project.start(&[]);
    assert_eq!(daemon.ask("p").ok(), "false");
    replace(&project, "tools/wrapper", "off", "on");
    daemon.await_answer("p", "true");
}

#[test]
fn a_pattern_that_would_take_long_is_refused_or_quick() {
    let project = Project::with(
        "long.rs",
        declaring(&format!("include = ['{}x']", "a/".repeat(12_000)), ""),
    );
    assert_contains(
        project.replug(&["hash", "plugins/long.rs"]).fails(1),
        "a path may have 64 parts",
    );
    project.save(&format!("_data/{}x", "a/".repeat(12)), "");
    project.save(
        "stars.rs",
        declaring(&format!("include = ['{}x']", "**/".repeat(40)), ""),
    );
    assert_contains(
        project
            .replug(&["hash", "--content", "plugins/stars.rs"])
            .ok(),
        "a/a/x\n",
    );
}

#[test]
fn a_failed_build_says_how_it_differs_from_what_the_author_wrote() {
    let project = Project::new();
    project.write("Cargo.toml", ROOT);
    write_library(&project, "fork", "hex", "", "");
    save_member(
        &project,
        "p",
        "[dependencies]\nhex = '77'\n[patch.crates-io]\nhex.path = '../../fork'",
        "1",
    );
    assert_contains(
        project.replug(&["check"]).fails(1),
        "move it to the workspace's root",
    );
}
