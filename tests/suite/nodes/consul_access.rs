//! ACLs, TLS and the other ways to reach Consul, on the real server.

use replug_tests::*;
use serde_json::{Value, json};
use std::net::TcpStream;

fn with_acls(needs_list: bool) -> Agent {
    let acl = json!({
        "enabled": true,
        "default_policy": "deny",
        "enable_key_list_policy": needs_list,
        "tokens": { "master": Agent::MANAGEMENT_TOKEN },
    });
    Agent::new(json!({ "primary_datacenter": "dc1", "acl": acl })).started()
}

fn shipped(policy: &str) -> String {
    std::fs::read_to_string(repository().join(format!("deploy/consul/{policy}.hcl"))).unwrap()
}

/// Gives the policy and the token's secret.
fn issue(consul: &Agent, name: &str, rules: &str) -> (Value, String) {
    let policy = consul
        .http
        .put("/v1/acl/policy", json!({ "Name": name, "Rules": rules }))
        .ok();
    let token = consul
        .http
        .put("/v1/acl/token", json!({ "Policies": [{ "Name": name }] }))
        .ok();
    (policy, token["SecretID"].as_str().unwrap().to_owned())
}

#[test]
fn the_shipped_policies_suffice_and_tokens_reach_no_log_or_child() {
    let consul = with_acls(true);
    let (_, node_token) = issue(&consul, "node", &shipped("node"));
    let (_, publisher_token) = issue(&consul, "publisher", &shipped("publisher"));
    let (mut host, mut desk) = (consul.project(), consul.project());
    host.set_env("CONSUL_HTTP_TOKEN", &node_token);
    desk.write("token", format!("{publisher_token}\r\n"));
    desk.set_env("CONSUL_HTTP_TOKEN_FILE", "token");
    let node = host.start_node("a", &["--log", "trace"]);
    desk.await_nodes(1);

    desk.save("c/Cargo.toml", manifest("c", ""));
    desk.save(
        "c/build.rs",
        r#"fn main() { println!("cargo::rustc-env=SEEN={:?}", std::env::vars()) }"#,
    );
    let code = plugin(
        r#"#[command] fn get() -> String { format!("{} {:?}", env!("SEEN"), std::env::vars()) }"#,
    );
    for _ in 0..2 {
        desk.save("c/src/lib.rs", uncached(&code));
        desk.replug(&["push", "plugins/c", "--wait", "--no-check"])
            .ok();
    }
    let environments = node.ask("c").ok().to_string();
    assert_eq!(environments.matches("\"PATH\\").count(), 2);
    assert!(!environments.contains(&node_token));
    for command in [
        &["history", "c"][..],
        &["pull", "-o", "out"],
        &["rollback", "c", "--wait"],
        &["rm", "c", "--purge", "--wait"],
    ] {
        desk.replug(command).ok();
    }
    assert_eq!(consul.keys("app/plugins.replug/v1/chunks/"), [""; 0]);

    host.save("p.rs", answering(1));
    assert_contains(
        host.replug(&["push", "plugins", "--no-check"]).fails(1),
        "ACLs deny",
    );
    assert!(!node.stop().contains(&node_token));
}

#[test]
fn withdrawing_read_permission_removes_nothing() {
    let consul = with_acls(false);
    let read = r#"key_prefix "app/plugins/" { policy = "read" }"#;
    let (mut policy, token) = issue(&consul, "reader", read);
    consul.put("app/plugins/p.rs", answering(1));
    consul.put("app/plugins/q.rs", answering(1));
    let mut project = consul.project();
    project.set_env("CONSUL_HTTP_TOKEN", &token);
    let node = project.start_node("a", &["--consul-wait", "1s"]);
    let events = node.events();
    node.await_log("does not report to the fleet");

    let mut set_rules = |rules: &str| {
        policy["Rules"] = rules.into();
        consul
            .http
            .put(
                &format!("/v1/acl/policy/{}", policy["ID"].as_str().unwrap()),
                &policy,
            )
            .ok();
    };
    let partly = format!(r#"{read} key "app/plugins/p.rs" {{ policy = "deny" }}"#);
    for (rules, denied) in [
        ("", "deny reading app/plugins/:"),
        (&partly, "deny reading app/plugins/p.rs"),
    ] {
        set_rules(rules);
        node.await_outage(Some(denied));
        assert_eq!(node.ask("p").ok(), 1);
        set_rules(read);
        node.await_outage(None);
    }
    assert_eq!(events.about("p"), [""; 0]);
    assert_eq!(node.log().matches("does not report").count(), 1);

    project.set_env("CONSUL_HTTP_TOKEN", "no-such-token");
    let stranger = project.launcher(&["--data-dir", "b"]).spawn();
    stranger.await_outage(Some("ACLs deny"));
}

#[test]
fn mutual_tls() {
    let mut consul = Agent::new(json!({
        "verify_incoming_https": true,
        "ca_file": "consul-agent-ca.pem",
        "cert_file": "dc1-server-consul-0.pem",
        "key_file": "dc1-server-consul-0-key.pem",
    }));
    for what in [
        &["ca", "create"][..],
        &["cert", "create", "-server"],
        &["cert", "create", "-client"],
    ] {
        consul.cli(&[&["tls"], what].concat()).ok();
    }
    let address = consul.serve_https();
    consul.start();
    consul.put("app/plugins/p.rs", answering(1));

    let mut project = Project::on_consul(&address);
    project.set_env("CONSUL_HTTP_SSL", "True");
    assert_contains(project.replug(&["fleet"]).fails(1), "certificate");
    project.set_env("CONSUL_CACERT", consul.home.path("consul-agent-ca.pem"));
    assert_contains(project.replug(&["fleet"]).fails(1), "Consul is unavailable");
    project.set_env(
        "CONSUL_CLIENT_CERT",
        consul.home.path("dc1-client-consul-0.pem"),
    );
    assert_contains(project.replug(&["fleet"]).fails(1), "CONSUL_CLIENT_KEY");
    project.set_env(
        "CONSUL_CLIENT_KEY",
        consul.home.path("dc1-client-consul-0-key.pem"),
    );
    assert_eq!(project.start_node("a", &[]).ask("p").ok(), 1);

    project.set_env("CONSUL_HTTP_SSL", "");
    project.set_env("CONSUL_HTTP_ADDR", format!("https://{address}"));
    project.set_env("CONSUL_TLS_SERVER_NAME", "server.dc1.consul");
    project.replug(&["fleet"]).ok();
    project.set_env("CONSUL_TLS_SERVER_NAME", "another.example");
    assert_contains(project.replug(&["fleet"]).fails(1), "certificate");
}

#[test]
fn a_token_that_may_read_but_not_list_is_told_so() {
    let consul = with_acls(true);
    let (_, token) = issue(&consul, "reader", r#"key_prefix "" { policy = "read" }"#);
    let mut project = consul.project();
    project.set_env("CONSUL_HTTP_TOKEN", &token);
    assert_contains(project.replug(&["fleet"]).fails(1), "needs `list`");
    let node = project.launcher(&[]).spawn();
    node.await_outage(Some("needs `list`"));
}

#[test]
fn a_unix_socket_serves_nodes_and_the_cli() {
    let mut consul = Agent::new(json!({}));
    let address = format!("unix://{}", consul.home.path("http.sock").display());
    consul.config["addresses"] = json!({ "http": format!("127.0.0.1 {address}") });
    let project = Project::on_consul(&address);
    assert_contains(project.replug(&["fleet"]).fails(1), &address);
    consul.start();
    let node = project.start_node("a", &[]);
    project.await_nodes(1);
    project.save("p.rs", answering(1));
    project
        .replug(&["push", "plugins", "--no-check", "--wait"])
        .ok();
    assert_eq!(node.ask("p").ok(), 1);
}

#[test]
fn a_password_is_sent_and_never_logged() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    proxy.set(Fault::RequireHeader(
        "authorization: Basic bWU6c2VzOmFtZQ==",
    ));
    let mut project = Project::on_consul(&proxy.address);
    assert_contains(project.replug(&["fleet"]).fails(1), "CONSUL_HTTP_AUTH");
    project.set_env("CONSUL_HTTP_AUTH", "me:ses:ame");
    let node = project.start_node("a", &["--log", "trace"]);
    project.await_nodes(1);
    let log = node.stop();
    assert!(!log.contains("ses:ame") && !log.contains("bWU6c2VzOmFtZQ"));
}

#[test]
fn the_namespace_and_the_partition_are_in_every_request() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let mut project = Project::on_consul(&proxy.address);
    // This Consul has neither. It ignores a partition, except in the steps of a transaction.
    project.set_env("CONSUL_PARTITION", "east");
    project.save("p.rs", answering(1));
    let pushed = project.replug(&["push", "plugins", "--no-check"]);
    assert_contains(pushed.fails(1), r#"unknown field "Partition""#);
    assert_eq!(
        proxy.requests("partition=east").len(),
        proxy.requests("").len()
    );
    project.set_env("CONSUL_NAMESPACE", "team");
    assert_contains(project.replug(&["fleet"]).fails(1), "Enterprise");
    assert!(!proxy.requests("ns=team").is_empty());
}

#[test]
fn too_many_connections_from_one_address_name_the_limit() {
    let consul = Agent::new(json!({ "limits": { "http_max_conns_per_client": 8 } })).started();
    let held = [(); 16].map(|()| TcpStream::connect(&consul.http.address).unwrap());
    let project = consul.project();
    let node = project.launcher(&[]).spawn();
    assert_contains(
        project.replug(&["fleet"]).fails(1),
        "http_max_conns_per_client",
    );
    node.await_outage(Some("http_max_conns_per_client"));
    drop(held);
    node.await_outage(None);
}

#[test]
fn no_request_has_two_dots_in_its_key() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let mut project = Project::on_consul(&proxy.address);
    project.set_env("REPLUG_CONSUL", "my.plugins.");
    let node = project.start_node("a..example.", &[]);
    project.await_nodes(1);
    consul.put("my.plugins.a%20b..rs", "");
    wait_until("the note", || !node.notes().is_empty());
    consul.delete("my.plugins.?recurse");
    wait_until("the note to go", || node.notes().is_empty());
    assert_eq!(proxy.requests("..").len(), 0);
}
