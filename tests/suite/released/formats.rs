//! What a release has stored must open in every later one. These samples never change.

use replug_tests::*;

const CODE: &str = "#[replug_sdk::command] fn get() -> i64 { 1 }";

/// Format 1 of a bundle that holds [`CODE`] as `p.rs`.
pub fn bundle_1() -> String {
    let header = r#"{"kind":"file","entry":"p.rs","digest":"0ae99b715f87b16bdd3307afb90b594d416b0fdc0b56e998bbce40ef8e53568c","files":[["p.rs",44]]}"#;
    format!("replug-bundle 1\n{header}\n{CODE}")
}

#[test]
fn data_directory_1() {
    let project = Project::with("p.rs", "broken");
    project.write("data/format", "1\n");
    let provenance = r#"{"source":"/srv/plugins","place":"p","origin":"plugins/"}"#;
    project.write("data/last-good/p", format!("{provenance}\n{}", bundle_1()));
    assert_eq!(project.start(&["--data-dir", "data"]).ask("p").ok(), 1);
}

#[test]
fn consul_keys_1() {
    let consul = Agent::dev();
    let project = consul.project();
    project.write("bundle", bundle_1());
    project.write("p.rs", CODE);
    let [chunk, digest] =
        ["bundle", "p.rs"].map(|file| project.shell(&format!("sha256sum {file}"))[..64].to_owned());
    let release = format!(
        r#""version":1,"digest":"{digest}","chunks":["{chunk}"],"previous":null,"time":1,"by":"a@b","note":null"#
    );
    consul.put(
        &format!("app/plugins.replug/v1/chunks/p/{chunk}"),
        bundle_1(),
    );
    consul.put(
        "app/plugins/p.replug",
        format!(r#"{{"format":1,{release}}}"#),
    );
    let history =
        format!(r#"{{"format":1,"writes":1,"last_version":1,"releases":[{{{release}}}]}}"#);
    consul.put("app/plugins.replug/v1/history/p", history);
    let plugins = format!(r#"{{"p":{{"status":"ready","serving":"{digest}"}}}}"#);
    let report = format!(
        r#"{{"format":1,"node":"old","instance":"0","index":9,"error":null,"plugins":{plugins}}}"#
    );
    consul.put_held("app/plugins.replug/v1/nodes/old.0", report);
    assert_eq!(
        project.replug(&["fleet", "--json"]).json()["nodes"][0]["plugins"]["p"]["state"],
        "current"
    );
    assert_contains(project.replug(&["history", "p"]).ok(), "1 (current)");
    let node = project.start_node("a", &[]);
    assert_eq!(node.ask("p").ok(), 1);

    consul.put("app/plugins/p.replug", r#"{"format":2}"#);
    node.await_error("p", "failed", "upgrade this one");
    assert_eq!(node.ask("p").ok(), 1);
}

#[test]
fn roll_out_1() {
    let consul = Agent::dev();
    let project = consul.project();
    let node = project.start_node("a", &[]);
    project.await_nodes(1);
    let instance = &consul.value(&consul.keys("app/plugins.replug/v1/nodes/")[0])["instance"];
    let (chunk, digest) = (
        "0efad939e6ef47e5f14d3c6dce83cecbf1347671ee22779977b471d23ff72446",
        "0ae99b715f87b16bdd3307afb90b594d416b0fdc0b56e998bbce40ef8e53568c",
    );
    let release = format!(
        r#"{{"version":1,"digest":"{digest}","chunks":["{chunk}"],"previous":null,"together":{{"q":4}},"time":1,"signed_at":null,"by":"a@b","note":"canary running"}}"#
    );
    consul.put(
        &format!("app/plugins.replug/v1/chunks/p/{chunk}"),
        bundle_1(),
    );
    consul.put(
        "app/plugins.replug/v1/history/p",
        format!(r#"{{"format":1,"writes":1,"last_version":1,"releases":[{release}]}}"#),
    );
    consul.put(
        "app/plugins/p.replug-canary",
        format!(
            r#"{{"format":1,"id":7,"candidates":{{"p":{{"release":{release},"replaces":null}}}},"canaries":[{{"node":"a","instance":{instance}}}],"vanished":null,"soak_secs":1,"min_calls":1,"max_error_rate":0.01,"chosen_at":1,"lasts_secs":99999999999}}"#
        ),
    );
    node.await_answer("p", 1);
    crate::nodes::canaries::await_evidence(&project, 1);
    assert_contains(
        project.replug(&["promote", "p"]).ok(),
        "p: promoted, version 1",
    );
    assert_contains(project.replug(&["history", "p"]).ok(), "together with q");
}

#[test]
fn schedule_keys_1() {
    let consul = Agent::dev();
    let project = consul.project();
    consul.put(
        "app/plugins.replug/v1/schedules/p/job/run",
        r#"{"format":1,"due":99999999999999,"node":"b","running_until":null}"#,
    );
    project.save("p.rs", plugin(r#"#[every("1s", fleet)] fn job() {}"#));
    project.replug(&["push", "plugins"]).ok();
    let node = project.start_node("a", &[]);
    wait_until("the run to be left to b", || {
        node.plugin("p")["schedules"][0]["last"]["node"] == "b"
    });
}

#[test]
fn compressed_chunks_1() {
    const ZLIB: &str = "\
        789c2d8e410a83301444f73d4548372dd4926012358b5e44a498fc1f096a2a892e8a78f7a6a5cb370c6f26e2\
        326d4361b60013127edae9e803504d9d9f90de288635be332ef79832821f30ad99598f4d632a2e5d5d19ae0c\
        4059b2aa77a66146360244ce98039b49e5666d8c45c1d0d5284ba96a9b5ddf854475dbfee54274dd713ab7f1\
        77e99960d4dabee6b90fd01117c880ebe54a8a07f14a909d70727c0096e93961";
    let consul = Agent::dev();
    let project = consul.project();
    let (chunk, digest) = (
        "0efad939e6ef47e5f14d3c6dce83cecbf1347671ee22779977b471d23ff72446",
        "0ae99b715f87b16bdd3307afb90b594d416b0fdc0b56e998bbce40ef8e53568c",
    );
    let copy = (0..ZLIB.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&ZLIB[at..at + 2], 16).unwrap());
    let key = format!("/v1/kv/app/plugins.replug/v1/chunks/p/{chunk}.zlib");
    consul.http.send("PUT", &key, &Vec::from_iter(copy)).ok();
    consul.put(
        "app/plugins/p.replug",
        format!(
            r#"{{"format":1,"version":1,"digest":"{digest}","chunks":["{chunk}"],"compression":"zlib","left_no_plain_keys":true,"previous":null,"time":1,"by":"a@b","note":null}}"#
        ),
    );
    project.replug(&["pull", "p", "-o", "out"]).ok();
    assert_eq!(project.read("out/p.rs"), CODE);
}

#[test]
fn settings_and_signature_times_1() {
    let get = "#[command] fn get() -> Result<Value> { host::settings() }";
    let project = Project::with("p.rs", declaring("settings.n.type = 'integer'", get));
    project.save("old.rs", answering(1));
    project.replug(&["keygen", "key"]).ok();
    project.replug(&["sign", "plugins", "--key", "key"]).ok();
    project.write("data/format", "1\n");
    project.write("data/settings/p.json", r#"{"format":1,"values":{"n":7}}"#);
    project.write("data/signed/old", "99999999999\n");
    let daemon = project.start(&["--data-dir", "data", "--trusted-key", "key.pub"]);
    assert_eq!(daemon.ask("p").ok()["n"], 7);
    daemon.await_error("old", "skipped", "downgrade");
}

/// A workspace as replug 0.1.0 signed and pinned it: without its root or its config, and with a
/// leftover.
fn save_signed_by_0_1(project: &Project) {
    let code = r#"#[replug_sdk::command] fn get() -> bool { option_env!("SITE").is_some() }"#;
    project.write(
        "Cargo.toml",
        "[workspace]\nresolver = \"2\"\nmembers = [\"plugins/p\"]\n",
    );
    project.write(".cargo/config.toml", "env.SITE = 'a'");
    project.save(
        "p/Cargo.toml",
        "[package]\nname = \"p\"\nversion = \"0.1.0\"\nedition = \"2021\"\n",
    );
    project.save("p/src/lib.rs", code);
    project.save("p/src/lib.rs.rej", "left over");
    project.save("one.rs", code);
    project.write(
        "old.pub",
        "RWSxwQa1Kr6UdIrh7yZSW4HmQ8ht2HC7waCIK4shY7Od1PieG+tf9ukT",
    );
    for (file, signature, global) in [
        (
            "one.rs",
            "RUSxwQa1Kr6UdFV6SC/gLLkmsc1Ocj00wHwCY4OtpfpL8wsoIHsOoWkT2amDfROPgVqlkXdFWkwsfjYcvjKPHK7+RWAdih9WJAw=",
            "9VKccGwuoUbNxW2qIJ3T5Rf6VjtjYpEBqVN2RlWoUqsfNRsfa1Ak6bJJhNCQGMaK8wTCzPj1rYRuLPsqIkhxAw==",
        ),
        (
            "p",
            "RUSxwQa1Kr6UdI8ZhTY95MHsrBpIk3eKbv5c9dDcmGgImGrVXM8WJxO204jXwHBANq2TbHdSBRUR189STWh3LYaLiOB7eRGlGgY=",
            "n/kVhYhNHk2QI6pjA/ZxouqlLpWuWLpN9d1QH1HdY2O0UGU8HfCjTOt3rv325b4v6bhyWiAhd1z7eiqEbtRDDA==",
        ),
    ] {
        let comment = format!("timestamp:1797643878\tfile:{file}\thashed");
        let text =
            format!("untrusted comment: x\n{signature}\ntrusted comment: {comment}\n{global}\n");
        project.save(&format!("{file}.minisig"), text);
    }
    let pins = r#"{"plugins":[
        {"name":"one","sha256":"7aa8b2d0e2cf6a2daf88d7deed68713d1b00c0208ef57dcf3f4dfc6f4fc4daf9"},
        {"name":"p","sha256":"7849be0f762fc6fc735d0c8c3b7e91ea17d0a61dd4ad168e0c46b2ad8d863d0a"}]}"#;
    project.write("pins.json", pins);
}

#[test]
fn pins_and_signatures_of_0_1_build_what_they_cover() {
    let project = Project::new();
    save_signed_by_0_1(&project);
    let (signed, pinned) = (["--trusted-key", "old.pub"], ["--manifest", "pins.json"]);
    for rules in [&signed[..], &pinned, &[signed, pinned].concat()] {
        let daemon = project.start(rules);
        assert_eq!(
            [daemon.ask("p").ok(), daemon.ask("one").ok()],
            [false, false]
        );
        assert_eq!(daemon.plugin("p")["digest"], daemon.plugin("p")["serving"]);
        daemon.reload("p");
        let notice =
            "p: it is built without .cargo/config.toml, Cargo.toml, as its pin or signature";
        assert_eq!(daemon.stop().matches(notice).count(), 1);
    }
    project.save("p/src/lib.rs", "changed");
    let daemon = project.start(&signed);
    daemon.await_error("p", "skipped", "changed since it was signed");
    assert_eq!(
        daemon.ask("p").ok(),
        false,
        "its last good version is still vouched for"
    );
    daemon.stop();

    // A new signature covers the project, and only the old pin keeps that out.
    save_signed_by_0_1(&project);
    project.replug(&["keygen", "new"]).ok();
    project.replug(&["sign", "plugins", "--key", "new"]).ok();
    assert_eq!(
        project
            .start(&["--trusted-key", "new.pub", "--manifest", "pins.json"])
            .ask("p")
            .ok(),
        false
    );
    let daemon = project.start(&["--trusted-key", "new.pub"]);
    daemon.await_answer("p", true);
    project.write(".cargo/config.toml", "build.rustc-wrapper = '/bin/false'");
    daemon.await_error("p", "skipped", "changed since it was signed");
    project.shell("rm -r .cargo");
    daemon.await_error("one", "skipped", "changed since it was signed");
}

#[test]
fn a_signature_of_0_1_can_be_pushed_and_nodes_of_0_1_are_named() {
    let consul = Agent::dev();
    let project = consul.project();
    save_signed_by_0_1(&project);
    let node = project.start_node("a", &["--trusted-key", "old.pub"]);
    project.await_nodes(1);
    let pushed = project.replug(&["push", "plugins/p", "--no-check", "--wait"]);
    assert!(!pushed.stderr.contains("older replug"));
    assert_contains(
        &pushed.stderr,
        "a: p: it is built without its project: sign or pin it again",
    );
    pushed.ok();
    assert_eq!(node.ask("p").ok(), false);
    assert_contains(node.notes(), "sign or pin it again");

    let report = r#"{"format":1,"node":"old","instance":"0","index":9,"error":null,"plugins":{}}"#;
    consul.put_held("app/plugins.replug/v1/nodes/old.0", report);
    let said = project.replug(&["push", "plugins/p", "--no-check"]).stderr;
    assert_contains(said, "(old) run an older replug, which builds p without");
    let digest = project.replug(&["hash", "plugins/p"]).ok();
    let serving = format!(r#"{{"p":{{"status":"ready","serving":"{digest}"}}}}"#);
    consul.put(
        "app/plugins.replug/v1/nodes/old.0",
        report.replace("{}", &serving),
    );
    assert_contains(
        project.replug(&["fleet"]).ok(),
        "old: p: it is built without its project: upgrade",
    );
}

#[test]
fn project_1() {
    let project = Project::new();
    save_signed_by_0_1(&project);
    project.write("rust-toolchain", "stable");
    let record = r#"{"format":1,"top":"plugins","workspace":"..","configs":["../.cargo/config.toml"],"toolchain":"../rust-toolchain"}"#;
    project.write("record", format!("{record}\n"));
    let line = project
        .shell("sha256sum record")
        .replace("record", ".replug-project");
    assert_contains(
        project.replug(&["hash", "--content", "plugins/p"]).ok(),
        &line,
    );
}

#[test]
fn a_core_is_built_as_0_1_built_it_whatever_becomes_of_its_project() {
    let project = Project::new();
    project.write(
        "Cargo.toml",
        "[workspace]\nresolver = '2'\nmembers = ['plugins/p']",
    );
    project.save("_lib/Cargo.toml", manifest("lib", "[features]\nmock = []"));
    project.save(
        "_lib/src/lib.rs",
        "pub const MOCK: bool = cfg!(feature = \"mock\");",
    );
    let rest = "[dependencies]\nlib.path = '../_lib'\n[profile.release]\ndebug-assertions = true
                [dev-dependencies]\nlib = { path = '../_lib', features = ['mock'] }";
    project.save("p/Cargo.toml", manifest("p", rest).replace("2024", "2018"));
    project.save(
        "p/src/lib.rs",
        plugin("#[command] fn get() -> bool { lib::MOCK || cfg!(debug_assertions) }"),
    );
    let pin = project
        .shell("cd plugins; find p _lib -type f | LC_ALL=C sort | xargs sha256sum | sha256sum");
    project.write(
        "pins.json",
        format!(
            r#"{{"plugins":[{{"name":"p","sha256":"{}"}}]}}"#,
            &pin[..64]
        ),
    );
    assert_eq!(
        project.start(&["--manifest", "pins.json"]).ask("p").ok(),
        false
    );
    project.write("Cargo.toml", "[broken");
    let daemon = project.start(&["--manifest", "pins.json", "--data-dir", "fresh"]);
    assert_eq!(daemon.ask("p").ok(), false);
    assert_contains(
        daemon.notes(),
        "built without its project, as pinned or signed: Cargo.toml:1:",
    );
}

#[test]
fn checkpoints_1_and_2_and_their_copies() {
    let code = "#[state(durable)] static NAMES: State<Vec<(String, i8)>> = State::new();
        #[command] fn get() -> Value { json!(*NAMES.lock()) }";
    let project = Project::with("p.rs", plugin(code));
    project.write("data/format", "1\n");
    project.write("data/state/p/NAMES", b"value 1\n[[s\x03tean\x01;;");
    let daemon = project.start(&["--data-dir", "data"]);
    assert_eq!(daemon.ask("p").ok(), serde_json::json!([["tea", -2]]));
    daemon.stop();

    let checksum = "3769035eb7c0b568fdc08bf1449d9184d90da2e1f9cff351715ee0f131630de2";
    let checkpoint_2 = format!("checkpoint 2 {checksum}\nvalue 1\n[[s\x03tean\x01;;");
    assert_eq!(project.read("data/state/p/NAMES"), checkpoint_2);
    project.write("data/state/p/set-aside.4/NAMES", checkpoint_2);
    let about = r#"{"format":1,"number":4,"time":1797750000000,"reason":"the state was reset","states":["NAMES"]}"#;
    project.write("data/state/p/set-aside.4/about.json", about);
    project.write(
        "data/state/p/NAMES.set-aside",
        b"value 1\n[[s\x03oatu\x01;;",
    );
    let daemon = project.start(&["--data-dir", "data"]);
    let listed = daemon.cli(&["show", "p", "--state-copies"]).ok();
    assert_contains(&listed, "2026-12-20T07:00:00Z  NAMES   the state was reset");
    assert_contains(&listed, "an earlier replug set it aside");
    for (copy, names) in [("5", ("oat", 1)), ("4", ("tea", -2))] {
        daemon.cli(&["reload", "p", "--restore-state", copy]).ok();
        assert_eq!(daemon.ask("p").ok(), serde_json::json!([names]));
    }
}

/// The revision of [`bundle_1`], by which the data directory names what is built from it.
const REVISION: &str = "2659593cf9d7761578663e3f7caf23451510883adbff77102580d1014ccc9f18";

/// A data directory with [`bundle_1`], which answers 1, and a kept library that answers 7.
fn with_kept_library(format: u32) -> Project {
    let project = Project::with("p.rs", CODE);
    project.write("other/p.rs", answering(7));
    project.replug(&["build", "other/p.rs", "-o", "p.so"]).ok();
    project.write("data/format", "1\n");
    let provenance = r#"{"source":"/srv/plugins","place":"p","origin":"plugins/"}"#;
    project.write("data/last-good/p", format!("{provenance}\n{}", bundle_1()));
    let line = format!("replug-library {format} {REVISION}\n").into_bytes();
    project.write(
        "data/last-good-built/p",
        [line, std::fs::read(project.path("p.so")).unwrap()].concat(),
    );
    project
}

fn start_without_cargo(project: &Project) -> Daemon {
    let launcher = project.launcher(&["plugins", "--data-dir", "data", "--cache-dir", "empty"]);
    launcher.env("PATH", "/nonexistent").start()
}

#[test]
fn kept_library_1_serves_only_if_it_cannot_be_built_again() {
    let project = with_kept_library(1);
    for _ in 0..2 {
        let daemon = start_without_cargo(&project);
        assert_eq!(daemon.ask("p").ok(), 7);
        assert_contains(daemon.notes(), "could change a constant");
        daemon.stop();
    }
    let launcher = project.launcher(&["plugins", "--data-dir", "data", "--cache-dir", "empty"]);
    let daemon = launcher.start();
    assert_eq!(daemon.ask("p").ok(), 1);
    assert_eq!(daemon.plugin("p")["generation"], 1);
    daemon.stop();
    assert_eq!(
        project.shell("head -c 16 data/last-good-built/p"),
        "replug-library 2"
    );
}

#[test]
fn kept_library_2() {
    let project = with_kept_library(2);
    let daemon = start_without_cargo(&project);
    assert_eq!(daemon.ask("p").ok(), 7);
    assert!(!daemon.notes().contains("could change a constant"));
}

#[test]
fn start_mark_1() {
    let project = Project::with("p.rs", CODE);
    project.write("data/format", "1\n");
    project.write(&format!("data/starting/p@{REVISION}"), "replug-mark 1 3\n");
    let daemon = project.start(&["--data-dir", "data", "--isolation", "in-process"]);
    daemon.await_error("p", "failed", "3 times in a row");
    assert_eq!(daemon.reload("p")["status"], "ready");
}

#[test]
fn probation_1() {
    let project = Project::with("p.rs", CODE);
    project.write("data/format", "1\n");
    let rejection =
        format!(r#"{{"format":1,"revision":"{REVISION}","trial":null,"reason":"why"}}"#);
    project.write("data/rejected/p", rejection);
    project
        .start(&["--data-dir", "data"])
        .await_error("p", "failed", "why");

    project.shell("rm -r data/rejected");
    project.save(
        "p.rs",
        answering(2) + "#[command] fn die() { std::process::abort() }",
    );
    project.start(&["--data-dir", "data"]).stop();
    let provenance = r#"{"source":"/srv/plugins","place":"p","origin":"plugins/"}"#;
    project.write("data/previous/p", format!("{provenance}\n{}", bundle_1()));
    let daemon = project.start(&["--data-dir", "data", "--probation", "10m"]);
    for _ in 0..3 {
        daemon.call("p", "die", "").error(500, "crash");
    }
    daemon.await_answer("p", 1);
}
