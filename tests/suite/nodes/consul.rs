//! Plain keys in a real Consul.

use replug_tests::*;
use serde_json::json;

#[test]
fn put_and_delete_give_add_update_and_remove_on_three_daemons() {
    let consul = Agent::dev();
    let project = consul.project();
    let nodes = [("a", "process"), ("b", "process"), ("c", "in-process")];
    let nodes = nodes.map(|(name, mode)| project.start_node(name, &["--isolation", mode]));
    let events = nodes.each_ref().map(Daemon::events);
    for (value, change) in [(1, "add"), (2, "update")] {
        consul
            .cli(&["kv", "put", "app/plugins/p.rs", &answering(value)])
            .ok();
        events
            .iter()
            .for_each(|events| drop(events.first(change, "p")));
        nodes
            .iter()
            .for_each(|node| assert_eq!(node.ask("p").ok(), value));
    }
    consul.cli(&["kv", "delete", "app/plugins/p.rs"]).ok();
    for events in events {
        events.first("remove", "p");
        assert_eq!(events.changes("p"), ["add", "update", "remove"]);
    }
}

#[test]
fn an_empty_prefix_is_a_blocking_watch_and_reports_wake_nobody() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let project = Project::on_consul(&proxy.address);
    let node = project.start_node("a", &["--node-ttl", "10s"]);
    let events = node.events();
    // A session's renewals are the clock here: one comes every four seconds.
    let listings_in_a_tick = |action: &dyn Fn()| {
        let tick = || {
            let renewals = proxy.requests("session/renew").len();
            wait_until("a renewal", || {
                proxy.requests("session/renew").len() > renewals
            });
        };
        tick();
        let before = proxy.requests("app/plugins/?").len();
        action();
        tick();
        proxy.requests("app/plugins/?").len() - before
    };
    assert_eq!(listings_in_a_tick(&|| {}), 0);
    consul.put("app/plugins/p.rs", answering(1));
    events.first("add", "p");
    assert_eq!(listings_in_a_tick(&|| drop(node.reload("p"))), 0);
    consul.delete("app/plugins/p.rs");
    events.first("remove", "p");
    assert_eq!(listings_in_a_tick(&|| {}), 0);
    assert_eq!(events.changes("p"), ["add", "update", "remove"]);
}

#[test]
fn crates_dotted_prefixes_and_directories_combine() {
    let consul = Agent::dev();
    consul.put("p/", "");
    consul.put("p/c/Cargo.toml", manifest("c", ""));
    consul.put("p/c/src/lib.rs", answering(1));
    consul.put("p/c/with%20space.txt", "");
    consul.put("p/local.rs", answering(2));
    consul.put("p2/neighbour.rs", answering(3));
    consul.put("my.plugins.add.rs", answering(4));
    consul.put("my.plugins.broken.rs", "\nfn f() { 1 + }");
    let project = consul.project();
    project.save("local.rs", answering(5));

    for prefix in ["p", "p/"] {
        let daemon = project.start(&["--consul", prefix]);
        assert_eq!(
            (daemon.ask("c").ok(), daemon.ask("local").ok()),
            (1.into(), 5.into())
        );
        assert_eq!(
            daemon.get("/v1/plugins").ok()["plugins"]
                .as_array()
                .unwrap()
                .len(),
            2
        );
        assert_contains(daemon.get("/v1/plugins/c/source").text, "c/with space.txt");
        daemon.await_log("local in consul:p/ is shadowed");
    }
    let daemon = project.start_node("a", &["--consul", "my.plugins.", "--datacenter", "dc1"]);
    assert_eq!(daemon.ask("add").ok(), 4);
    daemon.await_error("broken", "failed", "broken.rs:2:");
    project
        .launcher(&["--data-dir", "b", "--datacenter", "elsewhere"])
        .spawn()
        .await_outage(Some("No path to datacenter"));
}

#[test]
fn keys_that_would_escape_are_reported_and_never_written() {
    let consul = Agent::dev();
    let project = consul.project();
    let absolute = format!("app/plugins/{}", project.path("escaped.rs").display());
    let keys = [
        "app/plugins/../../escaped.rs",
        "app/plugins/c/../../../escaped.rs",
        "app/plugins/c//escaped.rs",
        &absolute,
    ];
    let writes =
        keys.map(|key| json!({ "KV": { "Verb": "set", "Key": key, "Value": "ZXZpbA==" } }));
    consul.http.put("/v1/txn", json!(writes)).ok();
    consul.put("app/plugins/c/Cargo.toml", manifest("c", ""));
    consul.put("app/plugins/c/src/lib.rs", uncached(&answering(1)));
    consul.put(
        "app/plugins/reach.rs",
        format!(
            "---\ndependencies.x.path = {:?}\n---\n{}",
            repository().join("sdk/macros"),
            answering(1)
        ),
    );
    let node = project.start_node("a", &[]);
    assert_eq!(node.ask("c").ok(), 1);
    node.await_error("reach", "failed", "does not exist");
    keys.iter()
        .for_each(|key| node.await_log(&format!("{key:?} is ignored")));
    project.replug(&["pull", "c", "-o", "out/deep"]).ok();
    assert_eq!(
        project.shell(&format!(
            "find . {:?} -name escaped.rs 2>/dev/null || true",
            project.cache
        )),
        ""
    );
}
