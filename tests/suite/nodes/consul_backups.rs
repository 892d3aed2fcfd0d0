//! Exports, snapshots, and the plain keys that a push replaces.

use replug_tests::*;
use serde_json::Value;

const KEY: &str = "app/plugins/p.rs";
const POINTER: &str = "app/plugins/p.replug";

fn push(project: &Project, value: i64) -> String {
    project.save("p.rs", answering(value));
    project.replug(&["push", "plugins/p.rs", "--no-check"]).ok()
}

/// The `p.rs` that is current.
fn current(consul: &Agent) -> String {
    let project = consul.project();
    project.replug(&["pull", "p", "-o", "out"]).ok();
    project.read("out/p.rs")
}

fn restored(consul: &Agent) -> Agent {
    let copy = Agent::dev();
    copy.import_from(consul);
    copy
}

#[test]
fn a_push_replaces_plain_keys_so_that_a_backup_and_a_later_write_hold() {
    let consul = Agent::dev();
    consul.put(KEY, answering(1));
    consul.put("app/plugins/p.rs.minisig", "");
    consul.put("app/plugins/p/other.rs", "in a folder that is no crate");
    push(&consul.project(), 2);
    assert_eq!(
        consul.keys("app/plugins/"),
        [POINTER, "app/plugins/p/other.rs"]
    );
    assert_eq!(current(&restored(&consul)), answering(2));

    // Consul would ignore this write if the key were still there.
    consul.put(KEY, answering(1));
    assert_eq!(current(&consul), answering(1));
    assert_eq!(current(&restored(&consul)), answering(1));
}

#[test]
fn a_push_leaves_the_keys_that_other_plugins_need() {
    let consul = Agent::dev();
    let project = consul.project();
    let shared = [
        "app/plugins/_shared/s/Cargo.toml",
        "app/plugins/_shared/s/src/lib.rs",
    ];
    consul.put(shared[0], manifest("s", ""));
    consul.put(shared[1], "");
    consul.put(
        "app/plugins/p/Cargo.toml",
        manifest("p", "[dependencies]\ns.path = '../_shared/s'"),
    );
    consul.put("app/plugins/p/src/lib.rs", answering(1));
    // More keys than a transaction has steps.
    (0..70).for_each(|file| consul.put(&format!("app/plugins/p/data/{file}"), ""));
    consul.put("app/plugins/q.rs", "---\ndependencies.p.path = 'p'\n---\n");
    push(&project, 2);
    assert_eq!(consul.keys("app/plugins/p/").len(), 72);

    consul.delete("app/plugins/q.rs");
    assert_contains(push(&project, 2), "unchanged");
    assert_eq!(consul.keys("app/plugins/"), [shared[0], shared[1], POINTER]);
    project.replug(&["rollback", "p"]).ok();
    project.replug(&["pull", "p", "-o", "out"]).ok();
    assert_eq!(project.read("out/p/src/lib.rs"), answering(1));
}

#[test]
fn a_backup_with_both_forms_restores_the_pushed_version() {
    let consul = Agent::dev();
    consul.put(KEY, answering(1));
    push(&consul.project(), 2);
    // Leave what replug 0.1.0 does: the plain key, and then a release without the newer field.
    let mut release: Value = consul.value(POINTER);
    release
        .as_object_mut()
        .unwrap()
        .remove("left_no_plain_keys");
    consul.put(KEY, answering(1));
    consul.put(POINTER, release);

    let copy = restored(&consul);
    let project = copy.project();
    let node = project.start_node("a", &[]);
    assert_eq!(node.ask("p").ok(), 2);
    assert_eq!(current(&copy), answering(2));
    for value in [3, 1] {
        copy.put(KEY, answering(value));
        node.await_answer("p", value);
    }
}

#[test]
fn a_restored_snapshot_is_noticed_at_the_next_renewal() {
    let consul = Agent::dev();
    consul.put(KEY, answering(1));
    let project = consul.project();
    consul.cli(&["snapshot", "save", "without-session"]).ok();
    let node = project.start_node("a", &["--node-ttl", "10s", "--consul-wait", "10m"]);
    let await_current = |value: i64| {
        node.await_answer("p", value);
        wait_until("the report", || {
            let fleet = project.replug(&["fleet", "--json"]).json();
            fleet["nodes"][0]["plugins"]["p"]["state"] == "current"
        });
    };
    await_current(1);
    consul.cli(&["snapshot", "save", "with-session"]).ok();
    for snapshot in ["with-session", "without-session"] {
        consul.put(KEY, answering(2));
        await_current(2);
        consul.cli(&["snapshot", "restore", snapshot]).ok();
        await_current(1);
    }
}
