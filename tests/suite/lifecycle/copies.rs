//! Durable state is never dropped in silence: it is named, kept in a numbered copy, and can be put back.

use crate::lifecycle::durable::checkpoint;
use replug_tests::*;
use serde_json::{Value, json};

const DATA: [&str; 2] = ["--data-dir", "data"];

/// `get` gives the whole state, and `set` replaces it.
fn shop(fields: &str, more: &str) -> String {
    plugin(&format!(
        "#[derive(Default, Serialize, Deserialize)] #[serde(default)] struct Shop {{ {fields} }}
        #[state(durable)] static SHOP: State<Shop> = State::new();
        #[command] fn get() -> Value {{ json!(*SHOP.lock()) }}
        #[command] fn set(shop: Shop) {{ *SHOP.lock() = shop }} {more}"
    ))
}

fn set(daemon: &Daemon, shop: &Value) {
    daemon.call("p", "set", json!([shop]).to_string()).ok();
}

fn reasons(daemon: &Daemon) -> Vec<String> {
    let listed = daemon
        .cli(&["show", "p", "--state-copies", "--json"])
        .json();
    let reason = |copy: &Value| format!("{}: {}", copy["number"], copy["reason"].as_str().unwrap());
    listed["copies"]
        .as_array()
        .unwrap()
        .iter()
        .map(reason)
        .collect()
}

in_both_modes! {
    fn a_field_that_a_version_lacks_is_named_and_can_be_put_back(mode) {
        let new = shop("name: String, refunds: i64", "");
        let project = Project::with("p.rs", &new);
        let daemon = project.start(&["--data-dir", "data", "--isolation", mode]);
        set(&daemon, &json!({"name": "a", "refunds": 7}));
        project.save("p.rs", shop("name: String", "#[init] fn start() { SHOP.lock().name.push('b') }"));
        daemon.await_answer("p", json!({"name": "ab"}));
        let told = "set aside as copy 1, as a version did not keep `refunds` of SHOP";
        daemon.await_log(told);
        wait_until("it to be shown", || daemon.cli(&["show", "p"]).ok().contains(told));

        project.save("p.rs", new);
        daemon.await_answer("p", json!({"name": "ab", "refunds": 0}));
        wait_until("nothing to be shown", || daemon.plugin("p")["set_aside"].is_null());
        assert_contains(daemon.cli(&["reload", "p", "--restore-state", "1"]).ok(), "set aside as copy 2");
        drop(daemon);
        let daemon = project.start(&["--data-dir", "data", "--isolation", mode]);
        assert_eq!(daemon.ask("p").ok(), json!({"name": "a", "refunds": 7}));
        daemon.cli(&["reload", "p", "--restore-state", "2"]).ok();
        assert_eq!(daemon.ask("p").ok(), json!({"name": "ab", "refunds": 0}));
    }
}

#[test]
fn a_value_that_a_type_settles_for_is_found_at_a_restart_and_an_unchanged_map_is_not() {
    let source = |kinds| {
        let more = format!(
            "#[derive(Default, Serialize, Deserialize)] enum Kind {{ {kinds} #[default] #[serde(other)] Other }}"
        );
        shop(
            "kind: Kind, stock: std::collections::HashMap<String, std::collections::HashSet<u8>>",
            &more,
        )
    };
    let project = Project::with("p.rs", source("Gift,"));
    let daemon = project.start(&DATA);
    let stock =
        Value::from_iter((0..20).map(|item| (format!("item{item}"), json!([1, 2, 3, 4, 5]))));
    set(&daemon, &json!({"kind": "Gift", "stock": stock}));
    daemon.reload("p");
    assert_eq!(reasons(&daemon), [""; 0]);
    daemon.stop();
    project.save("p.rs", source(""));
    let daemon = project.start(&DATA);
    assert_eq!(daemon.ask("p").ok()["kind"], "Other");
    assert_eq!(
        reasons(&daemon),
        ["1: a version did not keep `kind` of SHOP"]
    );
}

#[test]
fn an_older_version_does_not_stand_in_at_the_cost_of_what_the_newest_can_read() {
    let project = Project::with("p.rs", shop("", ""));
    project.start(&DATA).stop();
    // As a canary's candidate leaves it, or a version that was killed before it had been stored.
    project.write("data/state/p/SHOP", "value 1\n{s\x07refundsu\x07;");
    let waits = r#"#[init] fn start() { while !std::path::Path::new("go").exists() { std::thread::sleep(std::time::Duration::from_millis(5)) } }"#;
    project.save("p.rs", shop("refunds: i64", waits));
    let daemon = project
        .launcher(&["plugins", "--data-dir", "data", "--hook-timeout", "5m"])
        .spawn();
    daemon.await_log("does not stand in for its newest source: it did not keep `refunds` of SHOP");
    project.write("go", "");
    daemon.await_answer("p", json!({"refunds": 7}));
    assert_eq!(reasons(&daemon), [""; 0]);
}

#[test]
fn a_checkpoint_outlasts_versions_in_which_its_state_is_renamed_or_not_durable() {
    let source = shop("refunds: i64", "");
    let project = Project::with("p.rs", &source);
    let daemon = project.start(&DATA);
    set(&daemon, &json!({"refunds": 7}));
    project.save("p.rs", source.replace("SHOP", "STORE"));
    daemon.await_log("it no longer has the durable state SHOP");
    project.save("p.rs", source.replace("(durable)", ""));
    daemon.await_log("it no longer has the durable state STORE");
    project.save("p.rs", source);
    daemon.await_log("set aside as copy 1, as a state became durable again");
    wait_until("the reload", || daemon.plugin("p")["generation"] == 4);
    daemon.cli(&["reload", "p", "--restore-state", "1"]).ok();
    assert_eq!(daemon.ask("p").ok(), json!({"refunds": 7}));
}

#[test]
fn a_version_does_not_start_until_what_it_drops_can_be_kept() {
    let project = Project::with("p.rs", shop("refunds: i64", ""));
    let daemon = project.start(&DATA);
    set(&daemon, &json!({"refunds": 7}));
    project.shell("rm -rf data/running; touch data/running");
    project.save("p.rs", shop("", ""));
    daemon.await_error("p", "failed", "keeping a copy of its durable state failed");
    assert_eq!(daemon.ask("p").ok(), json!({"refunds": 7}));
    project.shell("rm data/running");
    daemon.await_answer("p", json!({}));
    assert_eq!(reasons(&daemon).len(), 1);
}

#[test]
fn each_reset_keeps_every_write_that_was_answered_in_a_copy_of_its_own() {
    let code = "#[state(durable)] static TOTAL: State<u64> = State::new();
        #[command] fn get() -> u64 { *TOTAL.lock() += 1; 0 }
        #[command] fn total() -> u64 { *TOTAL.lock() }";
    let project = Project::with("p.rs", plugin(code));
    let daemon = project.start(&DATA);
    let callers = Callers::start(&daemon, "p", 4);
    for number in 1..=2 {
        callers.await_calls();
        let said = daemon.cli(&["reload", "p", "--reset-state"]).ok();
        assert_contains(
            said,
            &format!("`replug reload p --restore-state {number}` puts it back"),
        );
    }
    let (calls, present) = (
        callers.finish(),
        daemon.call("p", "total", "").ok().as_u64().unwrap(),
    );
    let kept = [1, 2].map(|number| {
        checkpoint(&project, &format!("data/state/p/set-aside.{number}/TOTAL")).unwrap()
    });
    assert_eq!(kept[0] + kept[1] + present, calls);
    assert_contains(
        daemon.cli(&["show", "p", "--state-copies"]).ok(),
        "the state was reset",
    );
    assert_contains(
        daemon
            .cli(&["reload", "p", "--restore-state", "9"])
            .fails(1),
        "has no copy 9",
    );
}

#[test]
fn a_reset_waits_for_a_slow_call_and_says_when_a_hung_one_has_kept_it_from_the_last_writes() {
    let slow = r#"#[command] fn slow(secs: u64) {
        log::info!("begun"); std::thread::sleep(std::time::Duration::from_secs(secs)); SHOP.lock().refunds = 7
    }"#;
    let project = Project::with("p.rs", shop("refunds: i64", slow));
    let daemon = project.start(&[
        "--data-dir",
        "data",
        "--isolation",
        "in-process",
        "--call-timeout",
        "6s",
    ]);
    std::thread::scope(|scope| {
        scope.spawn(|| daemon.call("p", "slow", "[3]").ok());
        daemon.await_log("begun");
        assert!(
            !daemon
                .cli(&["reload", "p", "--reset-state"])
                .ok()
                .contains("may lack")
        );
    });
    daemon.cli(&["reload", "p", "--restore-state", "1"]).ok();
    assert_eq!(daemon.ask("p").ok(), json!({"refunds": 7}));
    daemon.call("p", "slow", "[600]").error(504, "timeout");
    assert_contains(
        daemon.cli(&["reload", "p", "--reset-state"]).ok(),
        "It may lack the last writes",
    );
}

#[test]
fn a_damaged_checkpoint_is_refused_and_kept() {
    let project = Project::with("p.rs", shop("note: String", ""));
    let daemon = project.start(&DATA);
    set(&daemon, &json!({"note": "owes 100 coins"}));
    daemon.stop();
    project.shell("sed -i 's/owes 100/owes 900/' data/state/p/SHOP");
    let daemon = project.start(&DATA);
    let failed = daemon.await_error("p", "failed", "state/p/SHOP: it is damaged");
    assert_contains(&failed["error"], "--reset-state");
    daemon.cli(&["reload", "p", "--reset-state"]).ok();
    assert_contains(project.read("data/state/p/set-aside.1/SHOP"), "owes 900");
    assert_contains(
        daemon
            .cli(&["reload", "p", "--restore-state", "1"])
            .fails(1),
        "copy 1 was not put back: taking over the state failed: cannot read",
    );
    assert_eq!(daemon.ask("p").ok(), json!({"note": ""}));
}
