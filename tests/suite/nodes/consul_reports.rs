//! Node reports, and the sessions that hold them.

use replug_tests::*;
use serde_json::json;

const NODES: &str = "app/plugins.replug/v1/nodes/";

#[test]
fn a_report_is_put_right_at_a_renewal_and_not_written_while_it_is_right() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let project = Project::on_consul(&proxy.address);
    let _node = project.start_node("a", &["--node-ttl", "10s"]);
    project.await_nodes(1);
    let key = consul.keys(NODES).remove(0);
    wait_until("the first listing", || consul.value(&key)["index"] != 0);

    proxy.await_request("session/renew");
    let writes = proxy.requests("PUT /v1/kv/").len();
    (0..2).for_each(|_| proxy.await_request("session/renew"));
    assert_eq!(proxy.requests("PUT /v1/kv/").len(), writes);

    let right = consul.value(&key);
    let overwrite = || consul.put(&key, "{}");
    let delete = || consul.delete(&key);
    let import = || {
        consul.delete(&key);
        consul.put(&key, &right);
    };
    for harm in [&overwrite as &dyn Fn(), &delete, &import] {
        harm();
        wait_until("the report", || consul.value(&key) == right);
        project.await_nodes(1);
    }
}

#[test]
fn an_imported_report_is_no_node() {
    let (old, new) = (Agent::dev(), Agent::dev());
    let project = old.project();
    let _node = project.start_node("retired", &[]);
    project.await_nodes(1);
    new.import_from(&old);
    assert_eq!(new.keys(NODES).len(), 1);
    assert_eq!(
        new.project().replug(&["fleet", "--json"]).json()["nodes"],
        json!([])
    );
}

#[test]
fn a_ttl_under_consuls_minimum_is_raised() {
    let consul = Agent::new(json!({ "session_ttl_min": "90s" })).started();
    let project = consul.project();
    let _node = project.start_node("a", &[]);
    project.await_nodes(1);
    assert_eq!(consul.http.get("/v1/session/list").ok()[0]["TTL"], "90s");
}

#[test]
fn a_node_reports_to_another_datacenter() {
    let [near, far] = ["dc1", "dc2"].map(|name| {
        let mut agent = Agent::new(json!({ "datacenter": name }));
        agent.config["ports"]["serf_wan"] = free_port().into();
        agent.started()
    });
    let address = format!("127.0.0.1:{}", far.config["ports"]["serf_wan"]);
    near.cli(&["join", "-wan", &address]).ok();
    let project = near.project();
    let _node = project.start_node("a", &["--datacenter", "dc2"]);
    far.project().await_nodes(1);
}

#[test]
fn a_refused_session_is_a_warning_with_consuls_reason() {
    // No TTL is both at least this and at most Consul's fixed maximum of a day.
    let consul = Agent::new(json!({ "session_ttl_min": "25h" })).started();
    let project = consul.project();
    let node = project.start_node("a", &["--log", "info"]);
    node.await_log("cannot report to the fleet");
    node.await_log("Invalid Session TTL");
}
