//! What Consul adds.

use crate::measure::{alternate, bounded, seconds, time};
use crate::subjects::{ADDER, Live, fresh_edit};
use replug_tests::*;
use std::time::Duration;

const KEY: &str = "app/plugins/p.rs";

pub fn put_to_live() {
    let consul = Agent::dev();
    consul.put(KEY, ADDER.file(0));
    let (host, project) = (consul.project(), Project::with("p.rs", ADDER.file(0)));
    let (mut node, mut local) = (
        Live::new(host.start_node("a", &[])),
        Live::new(project.start(&[])),
    );
    let [put, save] = alternate(30, |_| {
        let (first, second) = (fresh_edit(), fresh_edit());
        [
            node.time(first, || consul.put(KEY, ADDER.file(first))),
            local.time(second, || project.save("p.rs", ADDER.file(second))),
        ]
    });
    let more = put.median() - save.median();
    let measured = format!(
        "{} ({} against {})",
        seconds(more),
        seconds(put.median()),
        seconds(save.median())
    );
    bounded(
        "Put to new answer, less save to new answer",
        &measured,
        "at most 20 ms",
        more <= 0.02,
    );
}

pub fn idle_requests() {
    let consul = Agent::dev();
    consul.put(KEY, ADDER.file(0));
    let proxy = Proxy::to(&consul.http.address);
    let project = Project::on_consul(&proxy.address);
    let _node = project.start_node("a", &[]);
    wait_until("the first renewal", || {
        !proxy.requests("session/renew").is_empty()
    });
    let before = proxy.requests("").len();
    std::thread::sleep(Duration::from_secs(60));
    let count = proxy.requests("").len() - before;
    bounded(
        "Requests of an idle node in a minute",
        &count.to_string(),
        "at most 12",
        count <= 12,
    );
}

/// They share one cache, as 20 compilers on one machine would measure only its cores.
pub fn twenty_daemons() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let (desk, hosts) = (consul.project(), Project::on_consul(&proxy.address));
    let nodes = Vec::from_iter((0..20).map(|number| hosts.start_node(&format!("n{number}"), &[])));
    desk.await_nodes(20);
    let node_requests = || proxy.requests("/v1/kv/").len() as f64;
    let [took, requests] = alternate(5, |_| {
        let (edit, before) = (fresh_edit(), node_requests());
        desk.save("p.rs", ADDER.file(edit));
        let took = time(|| drop(desk.replug(&["push", "plugins", "--wait"]).ok()));
        nodes
            .iter()
            .for_each(|node| assert_eq!(node.call("p", "get", "[1,2]").ok(), edit + 3));
        [took, node_requests() - before]
    });
    let measured = format!(
        "{}, and {} requests from the nodes",
        seconds(took.median()),
        requests.median()
    );
    bounded(
        "`push --wait` to 20 daemons, compiling included",
        &measured,
        "all converge",
        true,
    );
}
