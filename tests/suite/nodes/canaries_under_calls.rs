//! Ten nodes under calls: a bad version reaches only its canary and a good one reaches all, whatever
//! else happens meanwhile.

use crate::nodes::canaries::{BAD, await_canary, await_evidence, push};
use replug_tests::*;
use rustix::process::Signal;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const NODES: usize = 10;
/// Between two calls to one node, so that ten nodes leave the machine to the other tests.
const PACE: Duration = Duration::from_millis(25);

/// A daemon with a caller of its own.
struct Node {
    daemon: Daemon,
    /// When each call failed.
    failures: Arc<Mutex<Vec<Instant>>>,
    stop: Arc<AtomicBool>,
    caller: Option<JoinHandle<()>>,
}

impl Node {
    fn start(project: &Project, name: &str, paused: Arc<AtomicBool>) -> Self {
        let daemon = project.start_node(name, &[]);
        let (failures, stop) = (
            Arc::<Mutex<Vec<_>>>::default(),
            Arc::<AtomicBool>::default(),
        );
        let (http, failed, stopped) = (daemon.http.clone(), failures.clone(), stop.clone());
        let caller = std::thread::spawn(move || {
            let started = Instant::now();
            while !stopped.load(Ordering::SeqCst) && started.elapsed() < PATIENCE * 5 {
                if !paused.load(Ordering::SeqCst) && http.call("p", "get", "").status != 200 {
                    failed.lock().unwrap().push(Instant::now());
                }
                std::thread::sleep(PACE);
            }
        });
        Self {
            daemon,
            failures,
            stop,
            caller: Some(caller),
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
        let _ = self.caller.take().unwrap().join();
    }
}

struct Fleet {
    nodes: BTreeMap<String, Node>,
    paused: Arc<AtomicBool>,
    project: Project,
}

impl Fleet {
    fn on(consul: &Agent) -> Self {
        let project = consul.project();
        project.save("p.rs", answering(1));
        project.replug(&["push", "plugins"]).ok();
        let mut fleet = Self {
            nodes: BTreeMap::new(),
            paused: Arc::default(),
            project,
        };
        for number in 0..NODES {
            fleet.join(&format!("n{number}"));
        }
        fleet.project.await_nodes(NODES);
        fleet
    }

    fn join(&mut self, name: &str) {
        let node = Node::start(&self.project, name, self.paused.clone());
        assert_eq!(
            node.daemon.ask("p").ok(),
            1,
            "a node that joins takes the stable version"
        );
        self.nodes.insert(name.into(), node);
    }

    /// Kills a node, and ends its report as its session's TTL would.
    fn kill(&mut self, consul: &Agent, name: &str) {
        self.nodes.remove(name);
        consul.delete(&consul.keys(&format!("app/plugins.replug/v1/nodes/{name}."))[0]);
    }

    /// Gives the pusher and its canary, which serves the version but has had no call yet.
    fn begin_bad(&self) -> (Background, String) {
        self.paused.store(true, Ordering::SeqCst);
        let pusher = push(&self.project, &plugin(BAD), &["--soak", "10m"]);
        (pusher, await_canary(&self.project))
    }

    /// Lets the calls come, and checks that only one node fails any, and then no more.
    fn catch_bad(&self, ended: impl FnOnce(&Project) -> Ran) {
        self.paused.store(false, Ordering::SeqCst);
        let said = ended(&self.project).fails(1);
        assert_contains(&said, "nothing was promoted");
        assert_contains(&said, "calls failed");
        let mut hit = Vec::new();
        for (name, node) in &self.nodes {
            node.daemon.await_answer("p", 1);
            let failures = std::mem::take(&mut *node.failures.lock().unwrap());
            if let Some(last) = failures.last() {
                let enough = failures[19.min(failures.len() - 1)];
                println!(
                    "{name}: the last failure came {:?} after the 20th",
                    *last - enough
                );
                hit.push(name);
            }
        }
        assert_eq!(hit.len(), 1, "{hit:?}");
    }

    /// Gives the pusher, stopped, and its canary, which has the evidence that it needs.
    fn begin_good(&self) -> (Background, String) {
        let pusher = push(
            &self.project,
            &answering(2),
            &["--soak", "4s", "--wait", "--min-calls", "5"],
        );
        pusher.signal(Signal::STOP);
        let canary = await_evidence(&self.project, 20);
        for (name, node) in &self.nodes {
            assert_eq!(
                node.daemon.ask("p").ok(),
                if *name == canary { 2 } else { 1 }
            );
        }
        (pusher, canary)
    }

    fn finish_good(&self, pusher: Background) -> String {
        pusher.signal(Signal::CONT);
        let ran = pusher.finish();
        let said = ran.stderr.clone();
        assert_contains(ran.ok(), "p: promoted, version");
        for (name, node) in &self.nodes {
            node.daemon.await_answer("p", 2);
            assert_eq!(node.failures.lock().unwrap().len(), 0, "{name}");
        }
        said
    }
}

#[test]
fn when_a_node_joins() {
    let consul = Agent::dev();
    let mut fleet = Fleet::on(&consul);
    let (pusher, _) = fleet.begin_bad();
    fleet.join("late");
    fleet.catch_bad(|_| pusher.finish());
    let (pusher, _) = fleet.begin_good();
    fleet.join("later");
    fleet.project.await_nodes(NODES + 2);
    assert_contains(fleet.finish_good(pusher), "12 of 12 nodes are done");
}

#[test]
fn when_the_pusher_is_killed() {
    let consul = Agent::dev();
    let fleet = Fleet::on(&consul);
    let (pusher, canary) = fleet.begin_bad();
    drop(pusher);
    fleet.catch_bad(|project| {
        let canary = &fleet.nodes[&canary].daemon;
        canary.await_error("p", "failed", "calls failed");
        canary.await_answer("p", 1);
        project.replug(&["promote", "p", "--force"])
    });
    drop(fleet.begin_good());
    fleet.finish_good(fleet.project.in_background(&["promote", "p", "--wait"]));
}

#[test]
fn when_the_canary_of_a_bad_version_dies() {
    let consul = Agent::dev();
    let mut fleet = Fleet::on(&consul);
    let (pusher, canary) = fleet.begin_bad();
    fleet.kill(&consul, &canary);
    fleet.catch_bad(|_| pusher.finish());
}

#[test]
fn when_the_canary_of_a_good_version_dies() {
    let consul = Agent::dev();
    let mut fleet = Fleet::on(&consul);
    let (pusher, canary) = fleet.begin_good();
    fleet.kill(&consul, &canary);
    assert_contains(
        fleet.finish_good(pusher),
        format!("the canary {canary} has vanished, and n").as_str(),
    );
}

#[test]
fn when_consuls_leader_changes() {
    let [mut leader, follower, mut third] = Agent::cluster();
    let fleet = Fleet::on(&follower);
    let (pusher, _) = fleet.begin_bad();
    leader.kill();
    fleet.catch_bad(|_| pusher.finish());

    leader.start();
    let address = |agent: &Agent| format!("127.0.0.1:{}", agent.config["ports"]["server"]);
    let leads = |agent: &Agent| follower.http.get("/v1/status/leader").json() == address(agent);
    let (pusher, _) = fleet.begin_good();
    // The nodes talk to `follower`, so it has to come back if it leads now.
    let is_led_by_third = leads(&third);
    let mut follower = follower;
    if is_led_by_third {
        third.kill();
    } else {
        follower.kill();
        follower.launch();
    }
    fleet.finish_good(pusher);
}
