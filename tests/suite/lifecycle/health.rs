//! What is reported is what callers get.

use replug_tests::*;
use serde_json::Value;

/// Its `#[init]` needs the file `db`, and its `#[health]` fails while `sick` exists.
const FRAGILE: &str = r#"
    #[init] fn start() -> Result<()> { std::fs::metadata("db").map_err(|_| "no database")?; Ok(()) }
    #[health] fn works() -> Result<()> { if std::path::Path::new("sick").exists() { Err("the disk is full")? } Ok(()) }
    #[command] fn die() { std::process::abort() }
    #[command] fn hang() { loop { std::thread::park() } }"#;

fn fragile(value: i64) -> String {
    answering(value) + FRAGILE
}

/// A daemon that requires the plugin `p`.
fn start_requiring(project: &Project, flags: &[&str]) -> Daemon {
    project.write("db", "");
    project.write("m.json", r#"{"plugins":[{"name":"p","required":true}]}"#);
    project.start(
        &[
            &["--manifest", "m.json", "--health-interval", "50ms"],
            flags,
        ]
        .concat(),
    )
}

#[track_caller]
pub fn await_health(daemon: &Daemon, name: &str, health: &str) -> Value {
    wait_for(|| match daemon.plugin(name) {
        found if found["health"] == health => Ok(found),
        found => Err(format!("{name} to be {health}, not {found}")),
    })
}

#[test]
fn a_plugin_that_cannot_answer_is_down_wherever_it_is_shown() {
    let project = Project::with("p.rs", fragile(1));
    let daemon = start_requiring(&project, &[]);
    let events = daemon.events();
    assert_eq!(daemon.plugin("p")["health"], "ok");
    project.shell("rm db");
    daemon.call("p", "die", "").error(500, "crash");
    let down = await_health(&daemon, "p", "down");
    assert_eq!(down["status"], "ready");
    assert_contains(&down["health_reason"], "no database");
    assert_eq!(events.first("status", "p")["health"], "down");
    daemon.get("/readyz").error(503, "not_ready");
    assert_eq!(daemon.metric(r#"health{plugin="p",state="down"}"#), 1.0);
    assert_eq!(daemon.metric(r#"serving{plugin="p"}"#), 0.0);
    for command in [&["list"][..], &["show", "p"]] {
        assert_contains(
            daemon.cli(command).ok(),
            "it is down: #[init] failed in the new worker: no database",
        );
    }
    daemon.await_log("p is down");

    project.write("db", "");
    assert_eq!(
        await_health(&daemon, "p", "ok")["health_reason"],
        Value::Null
    );
    assert_eq!(
        (daemon.ask("p").ok(), daemon.get("/readyz").status),
        (1.into(), 200)
    );
    assert_eq!(events.changes("p"), [""; 0]);
}

#[test]
fn crashes_in_a_row_are_failing_until_a_call_succeeds() {
    let project = Project::with("p.rs", fragile(1));
    let daemon = start_requiring(&project, &[]);
    let events = daemon.events();
    for _ in 0..5 {
        daemon.call("p", "die", "").error(500, "crash");
        daemon.ask("p").ok();
    }
    events.nth(5, "crashed", "p");
    assert!(
        events
            .all()
            .iter()
            .all(|event| event["health"] != "failing")
    );
    for _ in 0..3 {
        daemon.call("p", "die", "").error(500, "crash");
    }
    assert_contains(
        &await_health(&daemon, "p", "failing")["health_reason"],
        "SIGABRT",
    );
    daemon.ask("p").ok();
    await_health(&daemon, "p", "ok");
}

#[test]
fn in_process_calls_that_hang_are_reported_even_if_their_callers_have_gone() {
    let project = Project::with("p.rs", fragile(1));
    let flags = [
        "--isolation",
        "in-process",
        "--call-timeout",
        "1s",
        "--max-running-calls",
        "4",
    ];
    let daemon = start_requiring(&project, &flags);
    let url = format!("{}/v1/plugins/p/commands/hang", daemon.address);
    let hang_up = || project.shell(&format!("! curl -s --noproxy '*' -m 0.5 -d '' {url}"));
    wait_until("it to be failing", || {
        hang_up();
        daemon.plugin("p")["health"] != "ok"
    });
    wait_until("it to be down", || {
        hang_up();
        daemon.plugin("p")["health"] == "down"
    });
    daemon.ask("p").error(504, "timeout");
    assert_eq!(daemon.reload("p")["health"], "ok");
    assert_eq!(daemon.ask("p").ok(), 1);
}

in_both_modes! {
    fn a_failing_check_rejects_a_version_and_marks_one_that_serves(mode) {
        let project = Project::with("p.rs", fragile(1));
        let daemon = start_requiring(&project, &["--isolation", mode]);
        project.write("sick", "");
        let failing = await_health(&daemon, "p", "failing");
        assert_eq!(failing["health_reason"], "#[health] failed: the disk is full");
        assert_eq!((daemon.ask("p").ok(), daemon.get("/readyz").status), (1.into(), 503));

        project.save("p.rs", fragile(2) + r#"#[shutdown] fn stop() { log::info!("two shuts down") }"#);
        daemon.await_error("p", "failed", "#[health] failed: the disk is full");
        assert_contains(daemon.log(), "two shuts down");
        project.save("p.rs", answering(3) + "#[health] fn works() -> bool { false }");
        daemon.await_error("p", "failed", "#[health] failed: it returned false");
        assert_eq!(daemon.ask("p").ok(), 1);

        project.shell("rm sick");
        await_health(&daemon, "p", "ok");
        assert_eq!(daemon.get("/readyz").status, 200);
    }

    fn a_check_that_hangs_is_failing_and_costs_no_state(mode) {
        let check = r#"#[health] fn works() {
            log::info!("checking");
            while std::path::Path::new("slow").exists() { std::thread::sleep(std::time::Duration::from_millis(5)) }
        }"#;
        let project = Project::with("p.rs", crate::lifecycle::state::counter(0) + check);
        let daemon = start_requiring(&project, &["--isolation", mode, "--hook-timeout", "3s"]);
        assert_eq!(daemon.ask("p").ok(), 1);
        project.write("slow", "");
        assert_contains(&await_health(&daemon, "p", "failing")["health_reason"], "raise hook-timeout");
        let checks = daemon.log().matches("checking").count();
        assert_eq!(daemon.ask("p").ok(), 2);
        assert_eq!(daemon.log().matches("checking").count(), checks);
        project.shell("rm slow");
        await_health(&daemon, "p", "ok");
        assert_eq!(daemon.ask("p").ok(), 3);
    }
}

#[test]
fn the_fleet_and_a_wait_do_not_count_a_plugin_that_is_down() {
    let consul = Agent::dev();
    let project = consul.project();
    project.write("db", "");
    let node = project.start_node("a", &[]);
    project.await_nodes(1);
    project.save("p.rs", fragile(1));
    project.replug(&["push", "plugins", "--wait"]).ok();
    project.shell("rm db");
    node.call("p", "die", "").error(500, "crash");
    wait_until("the fleet to show it", || {
        project.replug(&["fleet"]).ok().contains("DOWN")
    });
    let reported = &project.replug(&["fleet", "--json"]).json()["nodes"][0]["plugins"]["p"];
    assert_eq!(
        (&reported["state"], &reported["health"]),
        (&"failed".into(), &"down".into())
    );
    assert_contains(
        project.replug(&["push", "plugins", "--wait"]).fails(1),
        "it is down",
    );
}

#[test]
fn a_node_is_not_ready_until_its_source_is_read_or_its_last_good_versions_serve() {
    let mut consul = Agent::new(serde_json::json!({}));
    let project = consul.project();
    let launch = || project.launcher(&["--data-dir", "data"]);
    let node = launch().spawn();
    node.await_log("ready: ");
    assert_contains(
        node.get("/readyz").error(503, "not_ready"),
        "a source has not been read",
    );
    consul.start();
    consul.put("app/plugins/p.rs", answering(1));
    node.await_answer("p", 1);
    wait_until("ready", || node.get("/readyz").status == 200);
    node.stop();

    consul.kill();
    assert_eq!(launch().start().ask("p").ok(), 1);
}
