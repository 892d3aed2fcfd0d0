//! The rules of a roll-out: what counts as evidence, who may be a canary, and how it ends.

use replug_tests::*;
use serde_json::{Value, json};

pub const BAD: &str = r#"#[command] fn get() -> Result<i64> { Err("no".into()) }"#;
const WELL: &str = "#[health] fn works() -> bool { true }";
const ROLLOUT: &str = "app/plugins/p.replug-canary";

/// Starts a roll-out of `p` to one canary.
pub fn push(project: &Project, source: &str, flags: &[&str]) -> Background {
    project.save("p.rs", source);
    let pusher = project.in_background(&[&["push", "plugins", "--canary", "1"], flags].concat());
    pusher.await_saying("if this is interrupted");
    pusher
}

/// Waits until the canary reports that it serves `p`, and gives its name.
pub fn await_canary(project: &Project) -> String {
    await_evidence(project, 0)
}

pub fn await_evidence(project: &Project, calls: u64) -> String {
    wait_for(|| {
        let fleet = project.replug(&["fleet", "--json"]).json();
        let rollout = &fleet["rollouts"][0];
        if rollout["candidates"]["p"]["evidence"]["calls"].as_u64() < Some(calls) {
            return Err(fleet.to_string());
        }
        Ok(rollout["canaries"][0].as_str().unwrap().to_owned())
    })
}

/// How each version's roll-out ended, the newest first.
fn stages(project: &Project) -> Value {
    let history = project.replug(&["history", "p", "--json"]).json();
    history["versions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|version| version["rollout"].clone())
        .collect()
}

/// One node that serves version 1 of `p`.
fn one_node(consul: &Agent) -> (Project, Daemon) {
    let project = consul.project();
    project.save("p.rs", answering(1));
    project.replug(&["push", "plugins"]).ok();
    let node = project.start_node("a", &[]);
    project.await_nodes(1);
    (project, node)
}

#[test]
fn without_calls_only_a_passing_health_check_is_evidence() {
    let consul = Agent::dev();
    let (project, node) = one_node(&consul);
    let ran = push(&project, &answering(2), &["--soak", "1s", "--json"]).finish();
    let json: Value = ran.stdout.parse().unwrap();
    assert_eq!(json["rollout"]["stage"], "aborted");
    assert_contains(
        ran.fails(1),
        "there is no evidence for p: 0 of 0 calls failed",
    );
    assert_eq!(node.ask("p").ok(), 1);

    let sick = answering(3) + "#[health] fn works() -> bool { false }";
    assert_contains(
        push(&project, &sick, &["--soak", "10m"]).finish().fails(1),
        "p failed on a: ",
    );
    node.await_answer("p", 1);

    push(
        &project,
        &(answering(4) + WELL),
        &["--soak", "1s", "--wait"],
    )
    .finish()
    .ok();
    assert_eq!(node.ask("p").ok(), 4);
    assert_eq!(
        stages(&project),
        json!(["promoted", "aborted", "aborted", null])
    );
    assert_contains(
        project.replug(&["history", "p"]).ok(),
        "canary promoted: 0 of 0 calls failed, #[health] passes",
    );
    assert_contains(
        project.replug(&["push", "plugins", "--canary", "1"]).ok(),
        "p: unchanged",
    );
    assert_contains(
        project.replug(&["rollback", "p", "--wait"]).ok(),
        "rolled back to version 1",
    );
    assert_eq!(consul.keys("app/plugins/"), ["app/plugins/p.replug"]);
}

#[test]
fn callers_mistakes_are_no_evidence_either_way() {
    let consul = Agent::dev();
    let (project, node) = one_node(&consul);
    let pusher = push(&project, &answering(2), &["--soak", "10m"]);
    await_canary(&project);
    for _ in 0..30 {
        assert_eq!(node.call("p", "absent", "").status, 404);
        assert_eq!(node.call("p", "get", "[1, 2]").status, 400);
    }
    assert_contains(
        project.replug(&["promote", "p"]).fails(1),
        "The roll-out goes on",
    );
    for _ in 0..20 {
        assert_eq!(node.ask("p").ok(), 2);
    }
    await_evidence(&project, 20);
    let events = node.events();
    project.replug(&["promote", "p", "--wait"]).ok();
    assert_contains(pusher.finish().ok(), "p: promoted, version 2");
    assert_eq!(events.changes("p"), [""; 0], "the canary goes on as it is");
    node.stop();
    let mut consul = consul;
    consul.kill();
    assert_eq!(project.start_node("a", &[]).ask("p").ok(), 2);
}

#[test]
fn a_routes_server_error_counts_against_a_canary_and_a_client_error_does_not() {
    let consul = Agent::dev();
    let project = consul.project();
    project.save("p.rs", answering(1));
    project.replug(&["push", "plugins"]).ok();
    let node = project.start_node("a", &["--web", "127.0.0.1:0"]);
    project.await_nodes(1);
    let candidate = answering(2)
        + r#"#[route("/{status}")] fn page(request: Request) -> Response {
            Response::new(request.param("status").unwrap().parse().unwrap())
        }
        #[command] fn find() -> Result<()> { Err(replug_sdk::ClientError::not_found("no").into()) }"#;
    let pusher = push(&project, &candidate, &["--soak", "10m"]);
    await_canary(&project);
    for _ in 0..30 {
        assert_eq!(node.web().get("/p/404").status, 404);
        node.call("p", "find", "").error(404, "not_found");
    }
    for _ in 0..20 {
        assert_eq!(node.web().get("/p/200").status, 200);
    }
    await_evidence(&project, 20);
    wait_until("the canary to return", || {
        node.web().get("/p/502").status == 404
    });
    assert_contains(pusher.finish().fails(1), "nothing was promoted");
    node.await_answer("p", 1);
}

#[test]
fn a_candidate_that_crashes_or_does_not_build_ends_its_roll_out() {
    let consul = Agent::dev();
    let (project, node) = one_node(&consul);
    let crashing = plugin("#[command] fn get() { std::process::abort() }");
    for _ in 0..2 {
        let pusher = push(&project, &crashing, &["--soak", "10m"]);
        await_canary(&project);
        for _ in 0..3 {
            node.ask("p").error(500, "crash");
        }
        assert_contains(pusher.finish().fails(1), "SIGABRT");
        node.await_answer("p", 1);
    }
    let said = push(&project, "not rust", &["--no-check"])
        .finish()
        .fails(1);
    assert_contains(said, "p failed on a: ");
    wait_until("it to be ready", || node.plugin("p")["status"] == "ready");
    assert_eq!(node.ask("p").ok(), 1);
}

#[test]
fn nothing_else_changes_a_plugin_until_its_roll_out_is_aborted() {
    let consul = Agent::dev();
    let (project, node) = one_node(&consul);
    let pusher = push(&project, &answering(2), &["--soak", "10m"]);
    await_canary(&project);
    let fleet = project.replug(&["fleet"]).ok();
    assert_contains(&fleet, "1 node, 1 plugin: 1 current");
    assert_contains(&fleet, "CANARY   p: version 2");
    assert_contains(&fleet, "of 600 s; 0 of 0 calls failed");
    project.save("p.rs", answering(3));
    for command in [
        &["push", "plugins"][..],
        &["push", "plugins", "--canary", "1"],
        &["rollback", "p"],
        &["rm", "p"],
    ] {
        assert_contains(project.replug(command).fails(1), "`replug abort p`");
    }
    assert_contains(
        project.replug(&["abort", "p", "--wait"]).ok(),
        "p: version 2 is withdrawn",
    );
    assert_eq!(node.ask("p").ok(), 1);
    assert_contains(pusher.finish().fails(1), "canary aborted by ");
    for command in ["abort", "promote"] {
        assert_contains(
            project.replug(&[command, "p"]).fails(1),
            "p has no roll-out",
        );
    }

    // replug 0.1.0 takes the last entry for what a removed plugin was.
    let history = consul.value("app/plugins.replug/v1/history/p");
    assert_eq!(history["releases"][1]["version"], 1);
    project.replug(&["rm", "p"]).ok();
    assert_contains(
        project.replug(&["rollback", "p"]).ok(),
        "rolled back to version 1",
    );
}

#[test]
fn of_roll_outs_that_begin_at_once_only_one_runs() {
    let consul = Agent::dev();
    let (project, _node) = one_node(&consul);
    let mut pushers = Vec::from_iter((2..6).map(|value| {
        let path = format!("v{value}/p.rs");
        project.write(&path, answering(value));
        project.in_background(&[
            "push",
            &path,
            "--no-check",
            "--canary",
            "100%",
            "--soak",
            "10m",
        ])
    }));
    wait_until("three refusals", || {
        pushers.retain(|pusher| !pusher.said().contains("is running"));
        pushers.len() == 1
    });
    await_canary(&project);
    assert_eq!(stages(&project), json!(["running", null]));
}

#[test]
fn past_its_deadline_a_canary_returns_without_the_pusher_or_consul() {
    let mut consul = Agent::new(json!({ "server": true, "bootstrap": true })).started();
    let (project, node) = one_node(&consul);
    drop(push(&project, &answering(2), &["--soak", "10m"]));
    await_canary(&project);
    // The build has no time limit this way, and the deadline is near.
    let mut rollout = consul.value(ROLLOUT);
    rollout["chosen_at"] = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs().into();
    rollout["lasts_secs"] = 8.into();
    consul.put(ROLLOUT, rollout);
    let index = consul.http.get(&format!("/v1/kv/{ROLLOUT}")).json()[0]["ModifyIndex"].as_u64();
    let report = consul.keys("app/plugins.replug/v1/nodes/").remove(0);
    wait_until("the node to see it", || {
        consul.value(&report)["index"].as_u64() >= index
    });
    consul.kill();
    node.await_answer("p", 1);
    node.await_outage(Some("Consul is unavailable"));

    consul.start();
    node.await_outage(None);
    assert_eq!(node.ask("p").ok(), 1);
    assert_contains(project.replug(&["fleet"]).ok(), "is expired");
    assert_eq!(stages(&project), json!(["expired", null]));
    assert_contains(
        project.replug(&["promote", "p", "--force"]).fails(1),
        "past its deadline",
    );
    assert_eq!(consul.keys("app/plugins/"), ["app/plugins/p.replug"]);
}

#[test]
fn a_change_that_knows_nothing_of_the_roll_out_overtakes_it() {
    let consul = Agent::dev();
    let project = consul.project();
    consul.put("app/plugins/p.rs", answering(1));
    let node = project.start_node("a", &[]);
    project.await_nodes(1);
    drop(push(&project, &answering(2), &["--soak", "10m"]));
    node.await_answer("p", 2);
    consul.put("app/plugins/p.rs", answering(3));
    node.await_answer("p", 3);
    assert_eq!(stages(&project), json!(["overtaken", null]));

    let pusher = push(&project, &answering(4), &["--soak", "10m"]);
    project.replug(&["promote", "p", "--force", "--wait"]).ok();
    pusher.finish().ok();
    assert_eq!(
        stages(&project),
        json!(["promoted", null, "overtaken", null])
    );
    assert_eq!(consul.keys("app/plugins/"), ["app/plugins/p.replug"]);
    project.replug(&["rollback", "p", "--wait"]).ok();
    assert_eq!(node.ask("p").ok(), 3);
}

#[test]
fn a_new_plugin_leaves_its_canary_again_and_a_restarted_canary_goes_on() {
    let mut consul = Agent::new(json!({ "server": true, "bootstrap": true })).started();
    let project = consul.project();
    let node = project.start_node("a", &[]);
    project.await_nodes(1);
    drop(push(&project, &answering(1), &["--soak", "10m"]));
    node.await_answer("p", 1);
    project.replug(&["abort", "p"]).ok();
    node.await_gone("p");
    assert_contains(
        project.replug(&["rollback", "p"]).fails(1),
        "no earlier version",
    );

    project.replug(&["push", "plugins", "--wait"]).ok();
    drop(push(&project, &answering(2), &["--soak", "10m"]));
    node.await_answer("p", 2);
    node.stop();
    let node = project.start_node("a", &[]);
    node.await_answer("p", 2);
    node.stop();
    consul.kill();
    assert_eq!(
        project.start_node("a", &[]).ask("p").ok(),
        1,
        "a candidate is no last good version"
    );
}

#[test]
fn signatures_cover_candidates_and_going_back_is_no_downgrade() {
    let consul = Agent::dev();
    let project = consul.project();
    project.replug(&["keygen", "key"]).ok();
    project.save("p.rs", answering(1));
    project.replug(&["push", "plugins", "--key", "key"]).ok();
    let node = project.start_node("a", &["--trusted-key", "key.pub"]);
    project.await_nodes(1);
    assert_contains(push(&project, &answering(2), &[]).finish().fails(1), "sign");
    assert_eq!(node.ask("p").ok(), 1);

    drop(push(
        &project,
        &answering(2),
        &["--soak", "10m", "--key", "key"],
    ));
    node.await_answer("p", 2);
    project.replug(&["abort", "p", "--wait"]).ok();
    node.stop();
    let node = project.start_node("a", &["--trusted-key", "key.pub"]);
    assert_eq!(
        (node.ask("p").ok(), &node.plugin("p")["status"]),
        (1.into(), &"ready".into())
    );

    push(
        &project,
        &(answering(3) + WELL),
        &["--soak", "1s", "--key", "key", "--wait"],
    )
    .finish()
    .ok();
    assert_contains(
        project.replug(&["rollback", "p", "--wait"]).fails(1),
        "downgrade",
    );
}

#[test]
fn only_nodes_that_would_serve_the_candidate_are_chosen() {
    let consul = Agent::dev();
    let project = consul.project();
    project.save("p.rs", answering(1));
    let ask_for = |count| project.replug(&["push", "plugins", "--no-check", "--canary", count]);
    assert_contains(ask_for("1").fails(1), "no live node");
    for count in ["0", "0%", "101%", "NaN%", "1.5", "some"] {
        assert_contains(ask_for(count).fails(2), "is not a number of nodes");
    }
    for rate in ["1", "5", "101%", "NaN", "x%"] {
        let ran = project.replug(&["push", "plugins", "--canary", "1", "--max-error-rate", rate]);
        assert_contains(ran.fails(2), "is not a rate");
    }
    assert_contains(
        project
            .replug(&["push", "plugins", "--soak", "1s"])
            .fails(2),
        "--canary",
    );

    let report = |name: &str, mut report: Value| {
        let common = json!({ "format": 1, "node": name, "instance": "0", "index": 1_u64 << 40 });
        report
            .as_object_mut()
            .unwrap()
            .extend(common.as_object().unwrap().clone());
        consul.put_held(&format!("app/plugins.replug/v1/nodes/{name}.0"), report);
    };
    report("released", json!({ "plugins": {} }));
    report(
        "cut-off",
        json!({ "plugins": {}, "rollout_format": 1, "error": "denied" }),
    );
    let own = json!({ "p": { "status": "ready", "source": "/srv/plugins" } });
    report("shadowed", json!({ "plugins": own, "rollout_format": 1 }));
    assert_contains(
        ask_for("10%").fails(1),
        "only 0 of the 3 live nodes can be canaries",
    );
    let _node = project.start_node("new", &[]);
    project.await_nodes(4);
    assert_contains(ask_for("2").fails(1), "only 1 of the 4");
    assert_eq!(consul.keys("app/plugins/"), [""; 0]);
    let _pusher = project.in_background(&["push", "plugins", "--canary", "10%"]);
    assert_eq!(await_canary(&project), "new");
}

#[test]
fn the_last_report_of_a_killed_canary_promotes_nothing() {
    let consul = Agent::dev();
    let project = consul.project();
    let node = project.start_node("a", &["--node-ttl", "10s"]);
    project.await_nodes(1);
    drop(push(&project, &(answering(1) + WELL), &["--soak", "1s"]));
    wait_until("the soak to end", || {
        project.replug(&["fleet"]).ok().contains("1 of 1 s")
    });
    drop(node);
    let said = project.replug(&["promote", "p"]).fails(1);
    assert_contains(
        said,
        "the canary a has vanished, and no other node can be one",
    );
    assert_eq!(consul.keys("app/plugins/"), [""; 0]);
}

#[test]
fn a_candidate_that_fails_only_in_its_callers_or_on_their_events_is_not_promoted() {
    let consul = Agent::dev();
    let project = consul.project();
    let provider = |command, result, event| {
        plugin(&format!(
            r#"#[command] fn {command}() -> {result} {{ Default::default() }} {WELL}
            #[subscribe("asked")] fn on(_: Event<{event}>) {{}}"#
        ))
    };
    let get = r#"#[command] fn get() -> Result<u64> { host::publish("asked", "text")?; host::call("p", "get", ()) }"#;
    project.save("p.rs", provider("get", "u64", "String"));
    project.save("front.rs", plugin(get));
    project.replug(&["push", "plugins"]).ok();
    let node = project.start_node("a", &[]);
    project.await_nodes(1);
    for (source, evidence) in [
        (
            provider("get", "String", "String"),
            "in plugins that call it",
        ),
        (
            provider("renamed", "u64", "String"),
            "in plugins that call it",
        ),
        (provider("get", "u64", "u64"), "calls failed"),
    ] {
        // So many that the failures of earlier rounds do not pass for its usual rate.
        for _ in 0..300 {
            node.ask("front").ok();
        }
        let pusher = push(&project, &source, &["--soak", "10m"]);
        await_canary(&project);
        wait_until("the verdict", || {
            node.ask("front");
            pusher.said().contains("nothing was promoted")
        });
        assert_contains(pusher.finish().fails(1), evidence);
        node.await_answer("front", 0);
    }

    let pusher = push(
        &project,
        &provider("other", "u8", "String"),
        &["--soak", "10m"],
    );
    await_canary(&project);
    assert_eq!(node.ask("p").status, 404);
    assert_contains(
        project.replug(&["promote", "p"]).fails(1),
        "there is no evidence",
    );
    drop(pusher);
    project.replug(&["abort", "p"]).ok();
    assert_contains(
        project.replug(&["rollback", "p", "--to", "2"]).fails(1),
        "never promoted",
    );
}

#[test]
fn the_errors_of_a_plugin_that_no_longer_calls_the_candidate_do_not_count() {
    let consul = Agent::dev();
    let (project, node) = one_node(&consul);
    project.save(
        "front.rs",
        plugin(r#"#[command] fn get() -> Result<i64> { host::call("p", "get", ()) }"#),
    );
    project.replug(&["push", "plugins", "--wait"]).ok();
    node.ask("front").ok();
    project.save("front.rs", plugin(BAD));
    project.replug(&["push", "plugins", "--wait"]).ok();
    let _pusher = push(&project, &answering(2), &["--soak", "10m"]);
    await_canary(&project);
    for _ in 0..30 {
        node.ask("front").error(500, "plugin_error");
    }
    for _ in 0..40 {
        node.ask("p").ok();
    }
    await_evidence(&project, 40);
    let fleet = project.replug(&["fleet", "--json"]).json();
    assert_eq!(
        fleet["rollouts"][0]["candidates"]["p"]["evidence"]["errors"],
        0
    );
}

#[test]
fn the_stable_version_gets_its_durable_state_back_across_a_restart() {
    let counter = |kind, step| {
        plugin(&format!(
            "#[state(durable)] static N: State<{kind}> = State::new();
            #[command] fn get() -> {kind} {{ *N.lock() }}
            #[command] fn add() {{ *N.lock() += {step} }}"
        ))
    };
    let consul = Agent::dev();
    let project = consul.project();
    project.save("p.rs", counter("u64", 1));
    project.replug(&["push", "plugins"]).ok();
    let mut node = project.start_node("a", &[]);
    for (count, is_aborted_while_down) in [(1, false), (2, true)] {
        project.await_nodes(1);
        // It is compiled first, so that no checkpoint is likely between the call and the hand-over.
        project.save("p.rs", counter("i64", -100));
        project.replug(&["check", "plugins"]).ok();
        node.call("p", "add", "").ok();
        drop(push(
            &project,
            &counter("i64", -100),
            &["--soak", "10m", "--no-check"],
        ));
        await_canary(&project);
        node.call("p", "add", "").ok();
        node.stop();
        if is_aborted_while_down {
            project.replug(&["abort", "p"]).ok();
            node = project.start_node("a", &[]);
        } else {
            node = project.start_node("a", &[]);
            node.await_answer("p", count - 100);
            project.replug(&["abort", "p"]).ok();
        }
        node.await_answer("p", count);
    }
}

#[test]
fn withdrawn_candidates_do_not_crowd_versions_out_of_the_history() {
    let consul = Agent::dev();
    let project = consul.project();
    let report = json!({ "format": 1, "node": "a", "instance": "0", "index": 0, "rollout_format": 1, "plugins": { "p": { "status": "building" } } });
    for value in 1..=3 {
        project.save("p.rs", answering(value));
        project.replug(&["push", "plugins", "--no-check"]).ok();
    }
    let key = "app/plugins.replug/v1/nodes/a.0";
    for _ in 0..20 {
        consul.put_held(key, &report);
        drop(push(&project, &answering(4), &["--no-check"]));
        consul.delete(key);
        project.replug(&["abort", "p"]).ok();
    }
    for version in ["2", "1"] {
        assert_contains(
            project.replug(&["rollback", "p"]).ok(),
            &format!("back to version {version}"),
        );
    }
}

#[test]
fn a_damaged_roll_out_takes_nothing_away() {
    let consul = Agent::dev();
    let (project, node) = one_node(&consul);
    for (value, remedy) in [("{", "delete it"), (r#"{"format":2}"#, "upgrade this one")] {
        consul.put(ROLLOUT, value);
        wait_until(remedy, || node.notes().contains(remedy));
        assert_eq!(node.ask("p").ok(), 1);
        assert_contains(project.replug(&["push", "plugins"]).fails(1), remedy);
        wait_until("the node's report", || {
            project.replug(&["fleet"]).ok().contains("1 current")
        });
    }
}
