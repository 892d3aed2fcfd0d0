//! `push --together`: on each node all of the plugins switch or none does.

use crate::lifecycle::state::COUNTER;
use crate::nodes::canaries::await_canary;
use replug_tests::*;
use serde_json::json;

/// `get` panics unless `b` has the same version before and after a pause.
fn front(version: u64, more: &str) -> String {
    plugin(&format!(
        r#"{more}
        #[command] fn get() -> Result<u64> {{
            for _ in 0..2 {{
                assert_eq!(host::call::<u64>("b", "get", ())?, {version}, "a mixture");
                std::thread::sleep(std::time::Duration::from_millis(2));
            }}
            Ok({version})
        }}"#
    ))
}

fn save(project: &Project, version: u64, in_p: &str, in_b: &str) {
    project.save("p.rs", front(version, in_p));
    project.save("b.rs", answering(version as i64) + in_b);
}

fn push(project: &Project, flags: &[&str]) -> Ran {
    project.replug(
        &[
            &["push", "plugins/p.rs", "plugins/b.rs", "--together"],
            flags,
        ]
        .concat(),
    )
}

fn start(consul: &Agent, flags: &[&str]) -> (Project, Daemon) {
    let project = consul.project();
    save(&project, 1, "", "");
    push(&project, &[]).ok();
    let node = project.start_node("a", flags);
    project.await_nodes(1);
    (project, node)
}

fn versions(node: &Daemon) -> serde_json::Value {
    json!([node.ask("p").ok(), node.ask("b").ok()])
}

in_both_modes! {
    fn no_call_sees_a_mixture(mode) {
        let consul = Agent::dev();
        let (project, node) = start(&consul, &["--isolation", mode]);
        let both = r#"#[command] fn get() -> Result<u64> {
            let first: u64 = host::call("b", "get", ())?;
            std::thread::sleep(std::time::Duration::from_millis(5));
            assert_eq!(host::call::<u64>("p", "get", ())?, first, "a mixture");
            Ok(first)
        }"#;
        project.save("outsider.rs", plugin(both));
        project.replug(&["push", "plugins/outsider.rs", "--wait"]).ok();
        let callers = [("p", 3), ("outsider", 2)].map(|(name, count)| Callers::start(&node, name, count));
        let slow = "#[init] fn start() { std::thread::sleep(std::time::Duration::from_millis(300)) }";
        for (version, in_p, in_b) in [(2, slow, ""), (3, COUNTER, slow), (4, COUNTER, COUNTER)] {
            save(&project, version, in_p, in_b);
            push(&project, &["--wait", "--no-check"]).ok();
            assert_eq!(versions(&node), json!([version, version]));
        }
        for callers in callers {
            callers.await_calls();
            callers.finish();
        }
    }
}

#[test]
fn if_one_cannot_serve_none_switches_until_it_is_mended() {
    let consul = Agent::dev();
    let (project, node) = start(&consul, &[]);
    let callers = Callers::start(&node, "p", 2);
    let refusing = r#"#[init] fn start() -> Result<()> { Err("no database".into()) }"#;
    for (version, in_b, cause) in [(2, refusing, "no database"), (3, "not rust", "expected")] {
        save(&project, version, "", in_b);
        assert_contains(push(&project, &["--wait", "--no-check"]).fails(1), cause);
        assert_eq!(versions(&node), json!([1, 1]));
        node.await_error("p", "failed", "b");
    }
    callers.finish();
    node.stop();
    let node = project.start_node("a", &[]);
    assert_eq!(versions(&node), json!([1, 1]));

    let callers = Callers::start(&node, "p", 2);
    project.save("b.rs", answering(3));
    project.replug(&["push", "plugins/b.rs", "--wait"]).ok();
    assert_eq!(versions(&node), json!([3, 3]));
    callers.finish();
}

#[test]
fn a_rollback_undoes_the_push_as_one() {
    let consul = Agent::dev();
    let (project, node) = start(&consul, &[]);
    for version in [2, 3] {
        save(&project, version, "", "");
        push(&project, &["--wait"]).ok();
    }
    assert_contains(project.replug(&["history", "p"]).ok(), "together with b");
    for (names, version) in [(&["p"][..], 2), (&["b", "p"], 1)] {
        let rollback = project.in_background(&[&["rollback", "--wait"], names].concat());
        wait_until("the rollback", || node.ask("p").ok() == version);
        assert_eq!(rollback.finish().ok().matches("rolled back").count(), 2);
        assert_eq!(versions(&node), json!([version, version]));
    }
    assert_contains(
        project.replug(&["rollback", "p"]).fails(1),
        "no earlier version",
    );
    assert_contains(
        project
            .replug(&["rollback", "p", "b", "--to", "1"])
            .fails(1),
        "one name",
    );

    // What is new in a push stays, and so does what has been pushed again since.
    save(&project, 2, "", "");
    project.save("new.rs", answering(1));
    project.replug(&["push", "plugins", "--together"]).ok();
    project.save("b.rs", answering(3));
    project.replug(&["push", "plugins/b.rs"]).ok();
    let ran = project.replug(&["rollback", "p"]);
    assert_contains(&ran.stderr, "new was new in that push, so it stays");
    assert_contains(
        &ran.stderr,
        "b was in the same push, but has been changed since",
    );
    assert_eq!(ran.ok().lines().count(), 1);
}

#[test]
fn when_one_fails_its_probation_all_go_back() {
    let consul = Agent::dev();
    let (project, node) = start(&consul, &["--probation", "10m"]);
    save(
        &project,
        2,
        "",
        "#[command] fn die() { std::process::abort() }",
    );
    push(&project, &["--wait"]).ok();
    for _ in 0..3 {
        node.call("b", "die", "").error(500, "crash");
    }
    node.await_error("p", "failed", "it switched together with b");
    node.await_answer("p", 1);
    assert_eq!(versions(&node), json!([1, 1]));
}

#[test]
fn a_canary_tries_them_as_one_and_returns_as_one() {
    let consul = Agent::dev();
    let (project, node) = start(&consul, &[]);
    save(&project, 2, "", "");
    let arguments = [
        "push",
        "plugins",
        "--together",
        "--canary",
        "1",
        "--soak",
        "10m",
    ];
    for (command, version) in [("abort", 1), ("promote", 2)] {
        let pusher = project.in_background(&arguments);
        wait_until("the candidates", || node.ask("p").ok() == 2);
        await_canary(&project);
        for _ in 0..20 {
            node.ask("p").ok();
        }
        crate::nodes::canaries::await_evidence(&project, 20);
        let ending = project.in_background(&[command, "p", "--wait"]);
        wait_until(command, || node.ask("p").ok() == version);
        assert_eq!(ending.finish().ok().lines().count(), 2);
        assert_eq!(pusher.finish().code, Some(2 - version));
        assert_eq!(versions(&node), json!([version, version]));
    }
}

#[test]
fn when_one_is_overtaken_all_return_at_once() {
    let consul = Agent::dev();
    let (project, node) = start(&consul, &[]);
    save(&project, 2, "", "");
    let _pusher = project.in_background(&[
        "push",
        "plugins",
        "--together",
        "--canary",
        "1",
        "--soak",
        "10m",
    ]);
    await_canary(&project);
    let held = r#"#[init] fn start() { while !std::path::Path::new("go").exists() { std::thread::sleep(std::time::Duration::from_millis(10)) } }"#;
    consul.put("app/plugins/b.rs", answering(1) + held);
    wait_until("the stable versions", || node.ask("p").ok() == 1);
    project.write("go", "");
    wait_until("the third version", || {
        node.plugin("b")["status"] == "ready"
    });
    assert_eq!(versions(&node), json!([1, 1]));
}

#[test]
fn too_many_plugins_or_one_twice_are_refused_before_any_build() {
    let consul = Agent::dev();
    let project = consul.project();
    for number in 0..16 {
        project.save(&format!("p{number}.rs"), "not rust");
    }
    let ran = project.replug(&["push", "plugins", "--together"]);
    assert_contains(ran.fails(1), "at most 15 plugins");
    let ran = project.replug(&["push", "plugins/p0.rs", "plugins/p0.rs", "--together"]);
    assert_contains(ran.fails(1), "twice");

    // As many as are allowed fit in one transaction, with the plain keys that they replace.
    project.delete("p15.rs");
    for number in 0..15 {
        consul.put(&format!("app/plugins/p{number}.rs"), "old");
        consul.put(&format!("app/plugins/p{number}.rs.minisig"), "old");
    }
    project
        .replug(&["push", "plugins", "--together", "--no-check"])
        .ok();
    assert_eq!(consul.keys("app/plugins/").len(), 15);
}
