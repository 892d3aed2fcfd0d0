//! The build cache: never stale, shared between plugins, and mended when any part of it goes.

use replug_tests::*;
use std::fs;

fn reading(expression: &str) -> String {
    uncached(&plugin(&format!(
        "#[command] fn get() -> String {{ {expression}.to_string() }}"
    )))
}

fn with_own_cache() -> Project {
    let mut project = Project::with("p.rs", uncached(&answering(1)));
    project.use_own_cache();
    project
}

/// Makes `rustc-calls` list every compilation.
fn record_compilations(project: &mut Project) {
    let calls = project.path("rustc-calls");
    project.write(
        "wrapper",
        format!("#!/bin/sh\necho \"$@\" >> {calls:?}\nexec \"$@\"\n"),
    );
    project.shell("chmod +x wrapper");
    project.set_env("RUSTC_WRAPPER", project.path("wrapper"));
}

fn compilations(project: &Project, name: &str) -> usize {
    project
        .read("rustc-calls")
        .matches(&format!("--crate-name {name} "))
        .count()
}

#[test]
fn a_variable_that_a_build_read_is_never_stale() {
    let project = Project::with(
        "direct.rs",
        reading(r#"option_env!("SITE").unwrap_or("none")"#),
    );
    project.save("_lib/Cargo.toml", manifest("lib", ""));
    project.save(
        "_lib/src/lib.rs",
        r#"pub const SITE: Option<&str> = option_env!("SITE");"#,
    );
    let dependency = "---\n[dependencies]\nlib.path = '_lib'\n---\n";
    project.save(
        "indirect.rs",
        format!("{dependency}{}", reading(r#"lib::SITE.unwrap_or("none")"#)),
    );
    // One script declares a name that it computes. The other declares nothing.
    for (name, lines) in [
        (
            "declared",
            r#"let name = "site".to_uppercase(); println!("cargo::rerun-if-env-changed={name}");"#,
        ),
        ("undeclared", r#"let name = "SITE";"#),
    ] {
        let script = format!(
            r#"fn main() {{ {lines} println!("cargo::rustc-env=V={{}}", std::env::var(name).unwrap_or("none".into())) }}"#
        );
        project.save(&format!("{name}/build.rs"), script);
        project.save(&format!("{name}/src/lib.rs"), reading(r#"env!("V")"#));
        project.save(&format!("{name}/Cargo.toml"), manifest(name, ""));
    }
    for (site, compiles) in [
        (None, true),
        (Some("a"), true),
        (Some("b"), true),
        (Some("b"), false),
    ] {
        // A library that the data directory kept would serve until the new one is built.
        project.shell("rm -rf state");
        let launcher = project
            .launcher(&["plugins"])
            .env("UNRELATED", fastrand::u64(..).to_string());
        let daemon = site
            .into_iter()
            .fold(launcher, |launcher, site| launcher.env("SITE", site))
            .start();
        for name in ["direct", "indirect", "declared", "undeclared"] {
            assert_eq!(daemon.ask(name).ok(), site.unwrap_or("none"), "{name}");
        }
        assert_eq!(daemon.metric("compile_seconds_total") > 0.0, compiles);
    }
}

#[test]
fn a_file_outside_the_plugin_is_checked_and_named() {
    let project = Project::with("p.rs", reading("1"));
    let outside = project.path("outside.txt");
    project.write("outside.txt", "1");
    let daemon = project.start(&[]);
    // This edit does not go through cargo.
    project.save(
        "p.rs",
        reading(&format!("format!(\"<{{}}>\", include_str!({outside:?}))")),
    );
    daemon.await_answer("p", "<1>");
    assert_contains(
        daemon.notes(),
        &format!("p: its build reads {}", outside.display()),
    );
    // Cargo goes by this time, and would see no change.
    project.shell("echo -n 2 > outside.txt; touch -d 2001-01-01 outside.txt");
    daemon.reload("p");
    assert_eq!(daemon.ask("p").ok(), "<2>");
}

#[test]
fn the_users_config_is_checked_and_its_target_shares_dependencies() {
    let mut project = Project::with("a.rs", reading(r#"env!("LEVEL")"#));
    project.save("b.rs", answering(1));
    project.cache = project.path("home/.cache");
    record_compilations(&mut project);
    let config = |level| format!("build.target = 'wasm32-unknown-unknown'\nenv.LEVEL = '{level}'");
    project.write("home/.cargo/config.toml", config(1));
    let daemon = project.start(&[]);
    assert_eq!(
        (daemon.ask("a").ok(), daemon.ask("b").ok()),
        ("1".into(), 1.into())
    );
    assert_eq!(
        [
            compilations(&project, "serde_json"),
            compilations(&project, "syn")
        ],
        [1, 1]
    );
    project.write("home/.cargo/config.toml", config(2));
    daemon.reload("a");
    assert_eq!(daemon.ask("a").ok(), "2");
}

#[test]
fn dependencies_compile_once_under_the_new_layout() {
    let mut project = with_own_cache();
    record_compilations(&mut project);
    project.save("q.rs", reading(r#"env!("SITE")"#));
    project.write("rust-toolchain", "nightly");
    project.set_env("CARGO_UNSTABLE_BUILD_DIR_NEW_LAYOUT", "true");
    for site in ["a", "b"] {
        let daemon = project.launcher(&["plugins"]).env("SITE", site).start();
        daemon.await_answer("p", 1);
        daemon.await_answer("q", site);
    }
    assert_eq!(project.shell("find cache -name .fingerprint"), "");
    assert_eq!(
        [
            compilations(&project, "serde_json"),
            compilations(&project, "syn")
        ],
        [1, 1]
    );
    let inodes = "find cache -name 'libserde_json-*.rlib' -printf '%i\\n' | sort -u | wc -l";
    assert_eq!(project.shell(inodes), "1", "it takes room once");
}

#[test]
fn rebuild_compiles_again_whatever_the_cache_holds() {
    let project = Project::new();
    // Nothing tells anybody that this dependency reads that file.
    let script = format!(
        r#"fn main() {{ println!("cargo::rustc-env=V={{}}", std::fs::read_to_string({:?}).unwrap()) }}"#,
        project.path("secret")
    );
    let name = format!("dependency{}", fastrand::u64(..));
    project.write("remote/Cargo.toml", manifest(&name, ""));
    project.write("remote/build.rs", script);
    project.write("remote/src/lib.rs", r#"pub const V: &str = env!("V");"#);
    project.commit("remote");
    let front = format!(
        "---\n[dependencies]\n{name}.git = 'file://{}'\n---\n",
        project.path("remote").display()
    );
    project.save("p.rs", format!("{front}{}", reading(&format!("{name}::V"))));
    project.write("secret", "1");
    let daemon = project.start(&[]);
    project.write("secret", "2");
    daemon.cli(&["reload", "p"]).ok();
    assert_eq!(daemon.ask("p").ok(), "1");
    daemon.cli(&["reload", "p", "--rebuild"]).ok();
    assert_eq!(daemon.ask("p").ok(), "2");
    daemon.stop();
    assert_eq!(project.start(&[]).ask("p").ok(), "2");
}

#[test]
fn it_heals_whichever_part_is_deleted() {
    let mut project = with_own_cache();
    record_compilations(&mut project);
    let daemon = project.start(&[]);
    let mut value = 1;
    let mut survives = |parts: &str| {
        project.shell(&format!("cd cache/v1; ls -d {parts}; rm -rf {parts}"));
        value += 1;
        project.save("p.rs", answering(value));
        daemon.await_answer("p", value);
    };
    for parts in [
        "sdk",
        "sdk/*/src/lib.rs",
        "artifacts",
        "toolchain",
        "workspaces/*/tree",
        "workspaces/*/tree/Cargo.lock",
        "workspaces/*/rustc-wrapper",
        "workspaces/*/target",
        "workspaces",
    ] {
        survives(parts);
    }
    assert_eq!(
        compilations(&project, "replug_sdk"),
        1,
        "none of that needs a dependency compiled"
    );
    survives("workspaces/*/target/replug/deps/libreplug_sdk-*");
    survives("../../cache");
    assert_eq!(project.shell("stat -c %a cache/v1"), "700");
    assert!(!daemon.log().contains("failed"));
}

#[test]
fn it_heals_when_it_is_deleted_during_a_build() {
    let project = Project::with("c/Cargo.toml", manifest("c", ""));
    project.save("c/data.txt", "there");
    project.save("c/src/lib.rs", reading(r#"env!("V")"#));
    let script = format!(
        r#"fn main() {{
            if let Ok(path) = std::fs::read_to_string({victim:?}) {{
                std::fs::remove_file({victim:?}).unwrap();
                std::process::Command::new("rm").args(["-rf", &path]).status().unwrap();
            }}
            println!("cargo::rustc-env=V={{}}", std::fs::read_to_string("data.txt").unwrap_or_default());
        }}"#,
        victim = project.path("victim")
    );
    // From the copy of the crate: one of its files, its code, and what is compiled.
    for victim in ["data.txt", "src", "../../target"] {
        project.write("victim", victim);
        project.save("c/build.rs", uncached(&script));
        let built = project.replug(&["build", "plugins/c", "-o", "built/c.so"]);
        assert_contains(&built.stderr, "part of the build cache went");
        built.ok();
        assert_eq!(project.launcher(&["built"]).start().ask("c").ok(), "there");
    }
}

#[test]
fn a_noexec_mount_is_named() {
    let project = with_own_cache();
    let daemon = project
        .launcher(&["plugins"])
        .in_namespace("mkdir cache && mount -t tmpfs -o noexec x cache")
        .start();
    daemon.await_error("p", "failed", "is on a noexec mount");
}

#[test]
fn a_linker_that_reads_no_scripts_still_links() {
    let project = Project::with("p.rs", uncached(&answering(1)));
    project.write("plugins/c/Cargo.toml", manifest("c", ""));
    project.save("c/src/lib.rs", uncached(&answering(2)));
    project.save(
        "c/build.rs",
        r#"fn main() { println!("cargo::rustc-link-arg=-fuse-ld=gold") }"#,
    );
    assert_eq!(project.start(&[]).ask("c").ok(), 2);
    project.replug(&["build", "plugins/p.rs"]).ok();
    assert!(
        fs::metadata(project.path("p.so")).unwrap().len() < 2 << 20,
        "others stay small"
    );
}

#[test]
fn all_builds_share_one_jobserver() {
    let mut project = Project::new();
    let (running, counts) = (project.path("running"), project.path("counts"));
    fs::create_dir(&running).unwrap();
    // Each of these takes long enough to meet all the others that may run beside it.
    let script = format!(
        r#"fn main() {{
            let own = std::path::Path::new({running:?}).join(std::process::id().to_string());
            std::fs::write(&own, "").unwrap();
            std::thread::sleep(std::time::Duration::from_millis(700));
            let count = std::fs::read_dir({running:?}).unwrap().count();
            let mut counts = std::fs::File::options().append(true).create(true).open({counts:?}).unwrap();
            std::io::Write::write_all(&mut counts, format!("{{count}}\n").as_bytes()).unwrap();
            std::fs::remove_file(own).unwrap();
        }}"#
    );
    for plugin in 0..6 {
        let mut front = "---\n[dependencies]\n".to_owned();
        for number in 0..2 {
            let name = format!("slow{plugin}{number}");
            project.write(&format!("remote/{name}/Cargo.toml"), manifest(&name, ""));
            project.write(&format!("remote/{name}/build.rs"), &script);
            project.write(&format!("remote/{name}/src/lib.rs"), "");
            front += &format!(
                "{name}.git = 'file://{}'\n",
                project.path("remote").display()
            );
        }
        project.save(
            &format!("p{plugin}.rs"),
            format!("{front}---\n{}", answering(plugin)),
        );
    }
    project.commit("remote");
    project.set_env("CARGO_BUILD_JOBS", "2");
    let daemon = project.start(&[]);
    (0..6).for_each(|plugin| assert_eq!(daemon.ask(&format!("p{plugin}")).ok(), plugin));
    let counts = Vec::from_iter(
        project
            .read("counts")
            .lines()
            .map(|line| line.parse::<u8>().unwrap()),
    );
    // Two cargos with one job each, and the one token that they share.
    assert!(
        counts.len() == 12 && counts.iter().all(|count| *count <= 3),
        "{counts:?}"
    );
}
