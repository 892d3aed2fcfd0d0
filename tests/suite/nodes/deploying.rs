//! `push` and the commands around it.

use replug_tests::*;
use serde_json::Value;
use std::process::Stdio;

fn versions(project: &Project, name: &str) -> Vec<Value> {
    project.replug(&["history", name, "--json"]).json()["versions"]
        .as_array()
        .unwrap()
        .clone()
}

#[test]
fn a_push_that_fails_on_one_node_names_it_and_a_rollback_compiles_nothing() {
    let consul = Agent::dev();
    let project = consul.project();
    let path = project.path_that_counts_cargo();
    let [a, b, picky] = ["a", "b", "picky"].map(|name| {
        project
            .launcher(&["--node", name, "--data-dir", name])
            .env("WHO", name)
            .env("PATH", &path)
            .start()
    });
    project.await_nodes(3);
    project.save("p.rs", uncached(&answering(1)));
    let pushed = project.replug(&["push", "plugins/p.rs", "--wait"]);
    assert_contains(&pushed.stderr, "3 of 3 nodes");
    assert_contains(pushed.ok(), "p: pushed, version 1");
    assert_eq!(
        a.plugin("p")["serving"],
        project.shell("sha256sum plugins/p.rs")[..64]
    );
    assert_contains(
        project.replug(&["push", "plugins", "--wait"]).ok(),
        "p: unchanged",
    );

    let init = r#"#[init] fn start() -> Result<()> { if std::env::var("WHO")? == "picky" { Err("not here")? } Ok(()) }"#;
    project.save("p.rs", uncached(&(answering(2) + init)));
    let said = project
        .replug(&["push", "plugins/p.rs", "--wait", "--no-check"])
        .fails(1);
    assert_contains(&said, "1 of 3 nodes did not follow");
    assert_contains(
        said.lines()
            .find(|line| line.starts_with("  picky: p"))
            .unwrap(),
        "#[init] failed: not here",
    );
    assert_eq!([&a, &b, &picky].map(|node| node.ask("p").ok()), [2, 2, 1]);
    let table = project.replug(&["fleet"]).ok();
    assert_contains(
        table
            .lines()
            .find(|line| line.starts_with("picky "))
            .unwrap(),
        "FAILED",
    );
    assert_eq!(
        a.get("/v1/fleet").ok()["nodes"][2]["plugins"]["p"]["state"],
        "failed"
    );

    let runs = project.read("cargo-runs");
    let compiled = || [&a, &b].map(|node| node.metric(r#"builds_total{result="compiled"}"#));
    let builds = compiled();
    assert!(!runs.is_empty());
    assert_contains(
        project.replug(&["rollback", "p", "--wait"]).ok(),
        "rolled back to version 1",
    );
    assert_eq!([&a, &b, &picky].map(|node| node.ask("p").ok()), [1, 1, 1]);
    assert_eq!((project.read("cargo-runs"), compiled()), (runs, builds));
    assert_contains(
        project.replug(&["rollback", "p"]).fails(1),
        "no earlier version",
    );

    project.replug(&["rm", "p", "--wait"]).ok();
    a.ask("p").error(404, "unknown_plugin");
    project.replug(&["rollback", "p", "--wait"]).ok();
    assert_eq!(a.ask("p").ok(), 1);
}

#[test]
fn nothing_is_pushed_unless_all_compiles_and_no_node_is_a_failure() {
    let consul = Agent::dev();
    let project = consul.project();
    project.save("a.rs", answering(1));
    project.save("b.rs", "fn f() { 1 + }");
    assert_contains(
        project.replug(&["push", "plugins"]).fails(1),
        "plugins/b.rs:1:",
    );
    assert_eq!(consul.keys(""), [""; 0]);
    assert_contains(
        project
            .replug(&["push", "plugins", "--no-check", "--wait"])
            .fails(1),
        "no live node",
    );
    assert_eq!(
        consul.keys("app/plugins/"),
        ["app/plugins/a.replug", "app/plugins/b.replug"]
    );
    assert_contains(
        project.replug(&["rm", "c"]).fails(1),
        "there is no plugin c",
    );
}

#[test]
fn a_node_drops_out_when_it_dies_and_drift_is_shown() {
    let consul = Agent::dev();
    let project = consul.project();
    project.write("local/p.rs", answering(9));
    project.save("p.rs", answering(1));
    let start = || project.start_node("a", &["local", "--node-ttl", "10s"]);
    let node = start();
    project.await_nodes(1);
    assert_contains(
        project.replug(&["push", "plugins", "--wait"]).fails(1),
        "shadowed by the one in",
    );
    assert_contains(project.replug(&["fleet"]).ok(), "DRIFT");

    // A restart takes the place of the killed daemon at once.
    drop(node);
    project.shell("rm local/p.rs");
    let node = start();
    wait_until("the new report", || {
        project.replug(&["fleet", "--json"]).json()["nodes"][0]["plugins"]["p"]["state"]
            == "current"
    });
    project.await_nodes(1);
    drop(node);
    project.await_nodes(0);
    let node = start();
    project.await_nodes(1);
    node.stop();
    assert_eq!(consul.keys("app/plugins.replug/v1/nodes/"), [""; 0]);
}

#[test]
fn path_dependencies_and_resolved_versions_travel() {
    let consul = Agent::dev();
    let (desk, host) = (consul.project(), consul.project());
    desk.write(
        "common/Cargo.toml",
        manifest("common", "[dependencies]\nhex = '0.4'"),
    );
    desk.write("common/src/lib.rs", "pub const VALUE: i64 = 5;");
    let code = plugin("#[command] fn get() -> i64 { common::VALUE }");
    desk.save(
        "p.rs",
        uncached(&format!(
            "---\ndependencies.common.path = '../common'\n---\n{code}"
        )),
    );
    desk.replug(&["push", "plugins", "--no-check"]).ok();
    let chunk = consul.keys("app/plugins.replug/v1/chunks/p/").remove(0);
    assert_contains(
        consul.http.get(&format!("/v1/kv/{chunk}?raw")).text,
        r#"name = \"hex\"\nversion = \"0.4."#,
    );
    assert_eq!(host.start_node("a", &[]).ask("p").ok(), 5);

    assert_contains(
        host.replug(&["pull", "p", "-o", "out"]).stderr,
        "outside the directory",
    );
    assert_eq!(host.read("out/p.rs"), desk.read("plugins/p.rs"));
    assert_eq!(
        host.read("out/_outside/common/src/lib.rs"),
        desk.read("common/src/lib.rs")
    );
    host.write("out/p.rs", "my work");
    assert_contains(host.replug(&["pull", "p", "-o", "out"]).fails(1), "--force");
    assert_eq!(host.read("out/p.rs"), "my work");
}

/// 200 files and 3 MiB, which compile only if every file is of the same version.
fn save_large(project: &Project, version: u8) {
    let mut code = answering(version);
    for index in 0..200 {
        let mut random = fastrand::Rng::with_seed(u64::from(version) << 8 | index);
        let filler = std::iter::repeat_with(|| random.u8(..)).take(16 << 10);
        project.save(
            &format!("big/data/{index}"),
            Vec::from_iter([version].into_iter().chain(filler)),
        );
        code += &format!(
            "const _: () = assert!(include_bytes!(\"../data/{index}\")[0] == {version});\n"
        );
    }
    project.save("big/Cargo.toml", manifest("big", ""));
    project.save("big/src/lib.rs", code);
}

#[test]
fn a_killed_push_and_two_at_once_never_show_a_mixture() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let desks = [
        consul.project(),
        consul.project(),
        Project::on_consul(&proxy.address),
    ];
    let node = desks[0].start_node("a", &[]);
    let events = node.events();
    let push = |desk: &Project| {
        desk.command(&desk.binary)
            .args(["push", "plugins", "--no-check"])
            .stdout(Stdio::null())
            .spawn()
            .unwrap()
    };
    save_large(&desks[0], 1);
    assert!(push(&desks[0]).wait().unwrap().success());
    node.await_answer("big", 1);
    let chunks = || consul.keys("app/plugins.replug/v1/chunks/big/").len();
    let per_version = chunks();

    save_large(&desks[2], 2);
    proxy.set(Fault::StallAfterWrites(per_version / 2));
    let mut killed = push(&desks[2]);
    wait_until("half of the chunks", || {
        chunks() == per_version + per_version / 2
    });
    killed.kill().unwrap();
    killed.wait().unwrap();
    assert_eq!(versions(&desks[0], "big").len(), 1);

    save_large(&desks[0], 3);
    save_large(&desks[1], 4);
    for mut racer in [push(&desks[0]), push(&desks[1])] {
        assert!(racer.wait().unwrap().success());
    }
    let history = versions(&desks[0], "big");
    wait_until("the winner", || {
        node.plugin("big")["serving"] == history[0]["digest"]
    });
    assert_eq!((history.len(), chunks()), (3, per_version * 3));
    assert!(!events.about("big").contains(&"failed".to_owned()));
    for event in events
        .all()
        .iter()
        .filter(|event| event["type"] == "building")
    {
        assert!(
            history
                .iter()
                .any(|release| release["digest"] == event["digest"])
        );
    }
    for version in ["2", "3"] {
        desks[0]
            .replug(&["pull", "big", "--version", version, "-o", version])
            .ok();
    }
}

#[test]
fn history_is_bounded_and_reaches_back_to_plain_keys() {
    let consul = Agent::dev();
    let project = consul.project();
    consul.put("app/plugins/p.rs", answering(1));
    let node = project.start_node("a", &[]);
    project.await_nodes(1);
    project.save("p.rs", answering(2));
    project.replug(&["push", "plugins", "--wait"]).ok();
    assert_eq!(node.ask("p").ok(), 2);
    project.replug(&["rollback", "p", "--wait"]).ok();
    assert_eq!(node.ask("p").ok(), 1);
    consul.put("app/plugins/p.rs", answering(3));
    node.await_answer("p", 3);
    node.stop();

    for version in 0..22 {
        project.save("p.rs", answering(100 + version));
        project.replug(&["push", "plugins", "--no-check"]).ok();
    }
    assert_eq!(versions(&project, "p").len(), 20);
    assert_eq!(consul.keys("app/plugins.replug/v1/chunks/").len(), 20);
    assert_contains(project.replug(&["history", "p"]).ok(), "26 (current)");
    assert_contains(
        project.replug(&["rollback", "p", "--to", "1"]).fails(1),
        "has no version 1",
    );
}

#[test]
fn waiting_follows_a_manifests_names_and_requirements_and_a_mended_release() {
    let consul = Agent::dev();
    let project = consul.project();
    project.save("q.rs", answering(1));
    project.replug(&["push", "plugins"]).ok();
    project.write(
        "plugins.json",
        r#"{"plugins":[{"name":"alias","file":"q","required":true}]}"#,
    );
    let node = project.start_node("a", &["--manifest", "plugins.json"]);
    project.await_nodes(1);
    project.save("q.rs", answering(2));
    project.replug(&["push", "plugins", "--wait"]).ok();
    assert_eq!(node.ask("alias").ok(), 2);

    node.stop();
    project.save("q.rs", answering(3));
    project.replug(&["push", "plugins"]).ok();
    consul.delete("app/plugins.replug/v1/chunks/?recurse");
    let node = project.start_node("a", &["--manifest", "plugins.json"]);
    node.await_error("alias", "failed", "push it again");
    project.await_nodes(1);
    project.replug(&["push", "plugins", "--wait"]).ok();
    assert_contains(
        project.replug(&["rm", "q", "--wait"]).fails(1),
        "the manifest lists it",
    );
    assert_eq!(node.ask("alias").ok(), 3);
}
