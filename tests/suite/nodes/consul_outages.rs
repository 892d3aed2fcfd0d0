//! Consul stopped, leaderless, wiped, or behind a bad network.

use replug_tests::*;
use serde_json::json;

const KEY: &str = "app/plugins/p.rs";

#[test]
fn plugins_serve_while_consul_is_down_also_across_a_restart() {
    let mut consul = Agent::new(json!({ "server": true, "bootstrap": true })).started();
    consul.put(KEY, answering(1));
    let project = consul.project();
    project.save("pushed.rs", answering(7));
    project.replug(&["push", "plugins", "--no-check"]).ok();
    let node = project.start_node("a", &[]);
    let callers = Callers::start(&node, "p", 1);
    consul.kill();
    node.await_outage(Some("Consul is unavailable"));
    callers.await_calls();
    callers.finish();
    node.stop();

    let node = project.start_node("a", &[]);
    let events = node.events();
    assert_eq!(
        (node.ask("p").ok(), node.ask("pushed").ok()),
        (1.into(), 7.into())
    );
    assert_contains(
        project.replug(&["push", "plugins"]).fails(1),
        "check CONSUL_HTTP_ADDR",
    );
    consul.start();
    consul.put(KEY, answering(2));
    events.first("update", "p");
    assert_eq!(events.about("pushed"), [""; 0]);
    project.await_nodes(1);
}

#[test]
fn killing_the_leader_of_three_servers_fails_no_call() {
    let mut servers = Agent::cluster();
    let [leader, follower, _] = &mut servers;
    follower.put(KEY, answering(1));
    let project = follower.project();
    let node = project.start_node("a", &[]);
    let (events, callers) = (node.events(), Callers::start(&node, "p", 2));
    leader.kill();
    wait_until("a new leader", || {
        follower
            .http
            .put(&format!("/v1/kv/{KEY}"), answering(2))
            .status
            == 200
    });
    events.first("update", "p");
    callers.await_calls();
    callers.finish();
    assert_eq!(events.changes("p"), ["update"]);
    wait_until("the report", || {
        project
            .replug(&["fleet", "--json"])
            .stdout
            .contains("current")
    });
}

#[test]
fn a_bad_network_removes_nothing_and_is_retried_with_back_off() {
    let consul = Agent::dev();
    consul.put(KEY, answering(0));
    let proxy = Proxy::to(&consul.http.address);
    let node = Project::on_consul(&proxy.address);
    let node = (node.start_node("a", &["--consul-wait", "1s"]), node);
    let (node, events) = (&node.0, node.0.events());

    proxy.set(Fault::CutLongPolls);
    for value in [1, 2] {
        consul.put(KEY, answering(value));
        node.await_answer("p", value);
    }
    let faults = [
        (Fault::BlackHole, "no answer in time"),
        (Fault::Filtered, "is filtered"),
        (Fault::NotConsul, "404"),
    ];
    for ((fault, cause), value) in faults.into_iter().zip(3..) {
        proxy.set(fault);
        node.await_outage(Some(cause));
        consul.put(KEY, answering(value));
        if fault == Fault::NotConsul {
            let listings = || proxy.requests("app/plugins/?");
            let before = listings().len();
            wait_until("retries", || listings().len() >= before + 3);
            // Lower bounds alone, which no load on the machine can break.
            let gaps = Vec::from_iter(
                listings()[before..]
                    .windows(2)
                    .map(|pair| pair[1] - pair[0]),
            );
            assert!(
                gaps[0].as_millis() >= 250 && gaps[1].as_millis() >= 500,
                "{gaps:?}"
            );
        }
        assert_eq!(node.ask("p").ok(), value - 1);
        proxy.set(Fault::None);
        node.await_answer("p", value);
    }
    assert!(!events.changes("p").contains(&"remove".to_owned()));
}

#[test]
fn an_index_that_goes_backwards_resynchronises_unless_the_prefix_is_empty() {
    let mut consul = Agent::dev();
    consul.put(KEY, answering(1));
    consul.cli(&["snapshot", "save", "backup"]).ok();
    (0..200).for_each(|value| consul.put("app/plugins/.noise", value));
    consul.put(KEY, answering(2));
    let project = consul.project();
    let node = project.start_node("a", &["--consul-wait", "2s"]);
    consul.cli(&["snapshot", "restore", "backup"]).ok();
    node.await_answer("p", 1);

    consul.put(KEY, answering(2));
    node.await_answer("p", 2);
    consul.kill();
    consul.start();
    node.await_outage(Some("index went backwards"));
    assert_eq!(node.ask("p").ok(), 2);
    node.stop();

    // Neither a restart nor an index that has caught up makes the emptiness true.
    (0..400).for_each(|value| consul.put("elsewhere", value));
    let node = project.start_node("a", &[]);
    node.await_outage(Some("index went backwards"));
    assert_eq!(node.ask("p").ok(), 2);
    consul.put("app/plugins/q.rs", answering(3));
    node.await_answer("q", 3);
    node.await_gone("p");
}

#[test]
fn an_empty_prefix_is_not_believed_while_the_recorded_index_is_unusable() {
    let mut consul = Agent::dev();
    consul.put(KEY, answering(1));
    let project = consul.project();
    let node = project.start_node("a", &[]);
    let memo = wait_for(|| match project.shell("find a -name 'source-*'") {
        found if found.is_empty() => Err("the memo".into()),
        found => Ok(found),
    });
    node.stop();
    consul.kill();
    consul.start();
    // An empty file is what a power cut left of a write by replug 0.1.0.
    for (harm, cause) in [
        (": >", "is damaged"),
        ("rm", "no earlier index"),
        ("mkdir", "Is a directory"),
    ] {
        project.shell(&format!("{harm} {memo}"));
        let node = project.start_node("a", &[]);
        node.await_outage(Some(cause));
        assert_eq!(node.ask("p").ok(), 1);
        node.stop();
    }

    let node = project.start_node("a", &["--consul-wait", "1s"]);
    consul.put(KEY, answering(2));
    node.await_answer("p", 2);
    node.await_log(&format!("{memo}: Is a directory (os error 21); until"));
    project.shell(&format!("rmdir {memo}"));
    wait_until("the memo", || project.read(&memo).parse::<u64>().is_ok());
}

#[test]
fn a_recursive_delete_removes_although_the_index_goes_back() {
    let consul = Agent::dev();
    consul.put("app/plugins/note.txt", "");
    consul.delete("app/plugins/note.txt");
    consul.put(KEY, answering(1));
    let project = consul.project();
    let flags = ["--node-ttl", "10s", "--consul-wait", "10m"];
    let (running, stopped) = (
        project.start_node("a", &flags),
        project.start_node("b", &flags),
    );
    project.await_nodes(2);
    stopped.stop();
    consul.delete("app/?recurse");
    running.await_gone("p");
    project.start_node("b", &flags).await_gone("p");
}

#[test]
fn a_replaced_cluster_with_a_higher_index_removes_nothing() {
    let (old, new) = (Agent::dev(), Agent::dev());
    old.put(KEY, answering(1));
    (0..200).for_each(|value| new.put("elsewhere", value));
    let proxy = Proxy::to(&old.http.address);
    let project = Project::on_consul(&proxy.address);
    let node = project.start_node("a", &["--consul-wait", "1s", "--node-ttl", "10m"]);
    project.await_nodes(1);
    proxy.switch_to(&new.http.address);
    node.await_outage(Some("as after a lost cluster"));
    assert_eq!(node.ask("p").ok(), 1);
}

#[test]
fn back_off_does_not_grow_while_a_proxy_cuts_every_long_poll() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    proxy.set(Fault::CutLongPolls);
    let project = Project::on_consul(&proxy.address);
    let _node = project.start_node("a", &[]);
    wait_until("ten polls", || proxy.requests("index=").len() >= 10);
    // A back-off that kept growing would make each of these gaps at least four seconds long.
    let polls = proxy.requests("index=");
    let shortest = polls[5..].windows(2).map(|pair| pair[1] - pair[0]).min();
    assert!(shortest.unwrap().as_secs() < 4, "{shortest:?}");
}

#[test]
fn the_cli_retries_while_consul_is_busy_but_not_for_ever() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let project = Project::on_consul(&proxy.address);
    for (method, status) in [("GET", 429), ("PUT", 503)] {
        proxy.set(Fault::Busy(method, status, 2));
        project.save("p.rs", answering(status));
        assert_contains(
            project.replug(&["push", "plugins", "--no-check"]).ok(),
            "pushed",
        );
    }
    proxy.set(Fault::Busy("GET", 429, usize::MAX));
    assert_contains(project.replug(&["fleet"]).fails(1), "429");
}
