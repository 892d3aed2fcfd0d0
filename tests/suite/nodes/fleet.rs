//! What an operator is told about a fleet: `--wait`, `replug fleet` and `history`.

use replug_tests::*;
use serde_json::{Value, json};
use std::time::Duration;

const REPORTS: &str = "app/plugins.replug/v1/nodes/";
/// An index after that of any change, and one before.
const CAUGHT_UP: u64 = 1 << 40;
const BEHIND: u64 = 0;

/// Writes reports as nodes do, held by a session, so that a test decides what each node says.
struct Nodes<'a> {
    consul: &'a Agent,
    session: String,
}

impl<'a> Nodes<'a> {
    fn on(consul: &'a Agent) -> Self {
        let session = json!({ "Behavior": "delete", "LockDelay": "0s" });
        let created = consul.http.put("/v1/session/create", session).ok();
        let session = created["ID"].as_str().unwrap().to_owned();
        Self { consul, session }
    }

    /// `key` is `NODE.INSTANCE`.
    fn report(&self, key: &str, index: u64, plugins: Value) {
        let (node, instance) = key.split_once('.').unwrap();
        let report =
            json!({ "node": node, "instance": instance, "index": index, "plugins": plugins });
        self.write(key, report);
    }

    fn write(&self, key: &str, mut report: Value) {
        report["format"] = 1.into();
        let key = format!("{REPORTS}{key}?acquire={}", self.session);
        self.consul.put(&key, report);
    }

    /// It still has `p`, and has not seen the change.
    fn behind(&self, key: &str) {
        self.report(key, BEHIND, json!({ "p": { "status": "ready" } }));
    }

    /// It has followed the removal of `p`.
    fn done(&self, key: &str) {
        self.report(key, CAUGHT_UP, json!({}));
    }

    fn leave(&self, key: &str) {
        self.consul.delete(&format!("{REPORTS}{key}"));
    }
}

/// A running `replug rm p --wait --json`, which needs no compiler.
struct Removal {
    command: Background,
    _project: Project,
}

impl Removal {
    fn start(consul: &Agent, project: Project, timeout: &str) -> Self {
        consul.put("app/plugins/p.rs", answering(1));
        let command = project.in_background(&["rm", "p", "--wait", "--json", "--timeout", timeout]);
        command.await_saying("nodes");
        Self {
            command,
            _project: project,
        }
    }

    fn await_saying(&self, part: &str) {
        self.command.await_saying(part);
    }

    /// What it said, and its JSON.
    fn ends_with(self, code: i32) -> (String, Value) {
        let ran = self.command.finish();
        let json = ran.stdout.clone();
        (ran.fails(code), json.parse().unwrap())
    }
}

#[test]
fn waiting_names_a_node_that_the_push_kills() {
    let consul = Agent::dev();
    let project = consul.project();
    let _sound = project.start_node("sound", &[]);
    let flags = [
        "--node",
        "frail",
        "--data-dir",
        "frail",
        "--node-ttl",
        "10s",
    ];
    let _frail = project
        .launcher(&[&flags[..], &["--isolation", "in-process"]].concat())
        .env("FRAIL", "1")
        .start();
    project.await_nodes(2);
    let init =
        r#"#[init] fn start() { if std::env::var("FRAIL").is_ok() { std::process::abort() } }"#;
    project.save("p.rs", answering(1) + init);
    let pushed = project.replug(&["push", "plugins", "--no-check", "--wait"]);
    let said = pushed.fails(1);
    assert_contains(&said, "1 of 2 nodes did not follow");
    assert_contains(&said, "frail: p (serving -): the node vanished");
}

#[test]
fn waiting_counts_a_node_that_restarts_and_not_one_that_joins() {
    let consul = Agent::dev();
    let nodes = Nodes::on(&consul);
    for key in ["a.1", "moved.1"] {
        nodes.behind(key);
    }
    let removal = Removal::start(&consul, consul.project(), "10m");
    nodes.behind("late.1");
    nodes.leave("a.1");
    nodes.leave("moved.1");
    removal.await_saying("waiting for a (not reporting), moved (not reporting)");
    nodes.done("a.1");
    nodes.done("moved.2");
    let (said, json) = removal.ends_with(0);
    assert_contains(said, "2 of 2 nodes are done");
    assert_eq!(json["nodes"].as_array().unwrap().len(), 2);
}

#[test]
fn a_namesake_does_not_stand_in_for_a_node_that_vanished() {
    let consul = Agent::dev();
    let nodes = Nodes::on(&consul);
    nodes.behind("twin.1");
    nodes.done("twin.2");
    let removal = Removal::start(&consul, consul.project(), "10m");
    nodes.leave("twin.1");
    let (said, json) = removal.ends_with(1);
    assert_contains(said, "twin (1): p (serving -): the node vanished");
    assert_eq!(json["nodes"][0]["plugins"]["p"]["state"], "failed");
    assert_eq!(json["nodes"][1]["plugins"]["p"]["state"], "current");
}

#[test]
fn waiting_ends_at_its_timeout() {
    let consul = Agent::dev();
    Nodes::on(&consul).behind("slow.1");
    let (said, json) = Removal::start(&consul, consul.project(), "1s").ends_with(1);
    assert_contains(said, "slow: p (serving -): it was not done in time");
    assert_eq!(json["nodes"][0]["plugins"]["p"]["state"], "pending");
}

#[test]
fn waiting_for_a_thousand_nodes_is_brief_and_reads_once_a_second() {
    let consul = Agent::dev();
    let (nodes, proxy) = (Nodes::on(&consul), Proxy::to(&consul.http.address));
    let keys = Vec::from_iter((0..1000).map(|number| format!("n{number:03}.1")));
    keys.iter().for_each(|key| nodes.behind(key));
    let removal = Removal::start(&consul, Project::on_consul(&proxy.address), "10m");
    let failed = |error: &str| json!({ "p": { "status": "failed", "error": error } });
    for (number, key) in keys.iter().enumerate() {
        match number {
            ..600 => nodes.report(key, CAUGHT_UP, failed("no database")),
            600..700 => nodes.report(key, CAUGHT_UP, failed(&format!("no /srv/{number}"))),
            _ => nodes.done(key),
        }
    }
    let (said, json) = removal.ends_with(1);
    let outcome = &said[said.find("700 of 1000 nodes did not follow").expect(&said)..];
    assert_contains(
        outcome,
        "600 nodes (n000, n001, n002, …): p (serving -): no database",
    );
    assert_contains(outcome, "and 98 more problems");
    assert_eq!(outcome.lines().count(), 5, "{outcome}");
    assert_eq!(json["nodes"].as_array().unwrap().len(), 1000);
    for reads in proxy.requests("/nodes/").windows(2) {
        assert!(reads[1] - reads[0] >= Duration::from_secs(1));
    }
}

/// Puts plugins `p00`… into Consul, and gives the report of a node that serves them all.
fn deploy(consul: &Agent, count: usize) -> Value {
    for number in 0..count {
        consul.put(&format!("app/plugins/p{number:02}.rs"), answering(1));
    }
    let mut plugins = consul.project().replug(&["fleet", "--json"]).json()["plugins"].take();
    for entry in plugins.as_object_mut().unwrap().values_mut() {
        *entry = json!({ "status": "ready", "serving": entry, "health": "ok" });
    }
    plugins
}

#[track_caller]
fn assert_fits(text: &str, max_lines: usize) {
    assert!(text.lines().count() <= max_lines, "{text}");
    assert!(
        text.lines().all(|line| line.chars().count() <= 120),
        "{text}"
    );
}

#[test]
fn a_thousand_nodes_are_summed_up_and_can_be_filtered() {
    let consul = Agent::dev();
    let (nodes, project, well) = (Nodes::on(&consul), consul.project(), deploy(&consul, 50));
    for number in 0..1000 {
        let mut plugins = well.clone();
        match number {
            ..300 => plugins["p07"]["error"] = "no database".into(),
            300..310 => plugins["p08"]["status"] = "building".into(),
            400 => plugins["p09"]["source"] = "local".into(),
            998 => plugins["p10"]["health"] = "failing".into(),
            999 => plugins["p10"]["health"] = "down".into(),
            _ => {}
        }
        if number == 400 {
            plugins["p09"]["serving"] = Value::Null;
        }
        nodes.report(&format!("n{number:03}.1"), CAUGHT_UP, plugins);
    }
    let fleet = |flags: &[&str]| project.replug(&[&["fleet"], flags].concat()).ok();
    let shown = fleet(&[]);
    assert_fits(&shown, 60);
    let opening = [
        "1000 nodes, 50 plugins: 687 current, 10 PENDING, 1 DRIFT, 300 FAILED, 1 FAILING, 1 DOWN",
        "",
        "DOWN     n999: p10",
        "FAILING  n998: p10",
        "FAILED   300 nodes (n000, n001, n002, …): p07: no database",
        "DRIFT    n400: p09: it is shadowed by the one in local",
        "PENDING  10 nodes (n300, n301, n302, …): p08",
    ];
    assert_eq!(Vec::from_iter(shown.lines().take(7)), opening);
    assert_contains(&shown, "700 current, 300 FAILED");

    let pending = fleet(&["--state", "PENDING"]);
    assert_contains(&pending, "10 of 1000 nodes, 1 plugin: 10 PENDING");
    assert_contains(&pending, "\nn309 ");
    assert_fits(&pending, 16);
    let some = fleet(&["--node", "n99?", "--plugin", "p10", "--json"]);
    let some: Value = some.parse().unwrap();
    assert_eq!(some["nodes"].as_array().unwrap().len(), 10);
    assert_eq!(
        some["exceptions"][0],
        json!({ "mark": "down", "plugins": ["p10"], "reason": null, "nodes": ["n999"] })
    );

    let all = fleet(&["--all"]);
    assert_fits(&all, 50_100);
    assert_eq!(
        all.lines().filter(|row| row.starts_with('n')).count(),
        50_000
    );
    assert_contains(all, "n299: p07: no database");
}

#[test]
fn an_empty_or_small_fleet_is_shown_in_full_and_its_text_is_harmless() {
    let consul = Agent::dev();
    let (nodes, project) = (Nodes::on(&consul), consul.project());
    let empty = project.replug(&["fleet"]);
    assert_contains(&empty.stderr, "no live node");
    assert_eq!(empty.ok(), "0 nodes, 0 plugins");

    let well = deploy(&consul, 50);
    assert_contains(project.replug(&["fleet"]).ok(), "\np49 ");
    nodes.report("alpha.1", CAUGHT_UP, well.clone());
    nodes.report("beta.1", CAUGHT_UP, well.clone());
    let shown = project.replug(&["fleet"]).ok();
    assert!(
        shown.starts_with("2 nodes, 50 plugins: 2 current\n"),
        "{shown}"
    );
    assert_contains(&shown, "alpha  50 current\nbeta   50 current");
    assert!(!shown.contains("FAILED"));
    assert_fits(&project.replug(&["fleet", "--node", "beta"]).ok(), 53);
    let none = project.replug(&["fleet", "--node", "gamma"]);
    assert_contains(none.stderr, "no node matches");

    nodes.report("fresh.1", BEHIND, json!({}));
    assert_contains(
        project.replug(&["fleet"]).ok(),
        "PENDING  fresh: 50 plugins (p00, p01, p02, …)\n",
    );
    nodes.leave("fresh.1");

    let error = format!("\u{1b}[31m{}", "very long ".repeat(400));
    let odd =
        json!({ "node": "x\ny", "instance": "1", "index": 0, "error": error, "plugins": well });
    nodes.write("odd.1", odd);
    let shown = project.replug(&["fleet"]).ok();
    assert_contains(&shown, "2 current, 1 WARNING");
    assert!(
        !shown.contains('\u{1b}') && !shown.contains("x\ny"),
        "{shown}"
    );
    assert_fits(&shown, 65);
}

#[test]
fn history_names_the_person() {
    let consul = Agent::dev();
    let project = consul.project();
    let account = project.shell("id -run");
    for (variables, expected) in [
        (&[][..], &*account),
        (&[("USER", "")], &account),
        (&[("USER", "deploy")], "deploy"),
        (&[("USER", "root"), ("SUDO_USER", "alice")], "alice"),
    ] {
        // Removing plain keys records them as a version.
        consul.put("app/plugins/p.rs", answering(1));
        let mut remove = project.command(&project.binary);
        remove.env_remove("USER").env_remove("SUDO_USER");
        run(remove.envs(variables.iter().copied()).args(["rm", "p"])).ok();
        let history = project.replug(&["history", "p", "--json"]).json();
        let by = history["versions"][0]["by"].as_str().unwrap();
        assert_eq!(by.split_once('@').unwrap().0, expected);
    }
}
