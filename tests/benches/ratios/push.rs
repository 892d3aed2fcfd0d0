//! A prebuilt push to a large fleet, beside as many bare blocking queries that see one write.
//!
//! The input is what users do: the adder, changed in one constant, and sent with
//! `push --prebuilt --wait`. Both clocks start when the write that makes the change is sent to
//! Consul, so compiling and uploading are not counted. `FLEET_SIZE` sets another number of nodes.

use crate::measure::{alternate, at_most, seconds};
use crate::simulated::SimulatedNodes;
use crate::subjects::{ADDER, fresh_edit};
use replug_tests::*;
use rustix::process::{Resource, getrlimit, setrlimit};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const TARGET: f64 = 3.0;
const ROUNDS: usize = 3;

pub fn to_daemons() {
    let bench = Bench::new(100);
    let (hosts, (sender, arrivals)) = (bench.consul.project(), mpsc::channel());
    let start = |number| hosts.start_node(&format!("n{number}"), &[]);
    let daemons = Vec::from_iter((0..bench.size).map(start));
    for daemon in &daemons {
        send_updates(daemon, sender.clone());
    }
    let pids = Vec::from_iter(daemons.iter().map(Daemon::pid));
    bench.measure("daemons", &arrivals, &pids);
}

pub fn to_simulated_nodes() {
    let bench = Bench::new(1000);
    let (hosts, (sender, arrivals)) = (bench.consul.project(), mpsc::channel());
    let nodes = SimulatedNodes::start(&hosts, bench.size, sender);
    bench.measure("simulated nodes", &arrivals, &[nodes.pid()]);
}

/// Sends the time whenever a new version has begun to serve on this daemon.
fn send_updates(daemon: &Daemon, arrivals: Sender<Instant>) {
    let events = daemon.open("GET", "/v1/events", b"").unwrap();
    let lines = BufReader::new(events.into_body().into_reader()).lines();
    std::thread::spawn(move || {
        for line in lines.map_while(Result::ok) {
            let event = line.strip_prefix("data: ").unwrap_or_default();
            if event
                .parse()
                .is_ok_and(|event: Value| event["type"] == "update")
            {
                let _ = arrivals.send(Instant::now());
            }
        }
    });
}

struct Bench {
    size: usize,
    consul: Agent,
    /// Only the pusher goes through it, and it tells when the change was sent.
    proxy: Proxy,
    desk: Project,
}

impl Bench {
    /// A Consul server that writes its log to disk, as in production, and has a first version.
    fn new(size: usize) -> Self {
        let size = std::env::var("FLEET_SIZE").map_or(size, |size| size.parse().unwrap());
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum;
        setrlimit(Resource::Nofile, files).unwrap();
        let consul = Agent::new(json!({
            "server": true,
            "bootstrap_expect": 1,
            // Here all nodes come from one address.
            "limits": { "http_max_conns_per_client": 200 + 10 * size },
            "telemetry": { "prometheus_retention_time": "1h", "disable_hostname": true },
        }))
        .started();
        let proxy = Proxy::to(&consul.http.address);
        let desk = Project::on_consul(&proxy.address);
        desk.save("p.rs", ADDER.file(fresh_edit()));
        desk.replug(&["push", "plugins", "--prebuilt"]).ok();
        Self {
            size,
            consul,
            proxy,
            desk,
        }
    }

    /// `pids` are the nodes' processes.
    fn measure(&self, kind: &str, arrivals: &Receiver<Instant>, pids: &[u32]) {
        wait_until("every node to serve the first version", || {
            let fleet = self.desk.replug(&["fleet", "--json"]).json();
            fleet["nodes"].as_array().unwrap().len() == self.size
                && fleet["exceptions"] == json!([])
        });
        let (mut push_costs, mut bare_costs) = (Vec::new(), Vec::new());
        let [first, all, known, bare] = alternate(ROUNDS, |_| {
            let before = self.usage(pids);
            let [first, all, known] = self.push(arrivals);
            push_costs.push(self.usage(pids).since(&before));
            let (bare, cost) = self.bare_queries(pids);
            bare_costs.push(cost);
            [first, all, known, bare]
        });
        let figure = format!("Prebuilt push to {} {kind}", self.size);
        let baseline = format!("{} blocking queries see one write", self.size);
        for (end, ours) in [("every node has it", &all), ("`--wait` knows", &known)] {
            let figure = format!("{figure}: {end}");
            at_most(TARGET, (&figure, ours), (&baseline, &bare));
        }
        println!(
            "| The first node has it | {} | | | | |",
            seconds(first.median())
        );
        println!(
            "| The cost of the last push | {} | The same | {} | | |",
            push_costs[ROUNDS], bare_costs[ROUNDS]
        );
    }

    /// The seconds until the first node has a new version, until all have, and until `--wait` ends.
    fn push(&self, arrivals: &Receiver<Instant>) -> [f64; 3] {
        self.desk.save("p.rs", ADDER.file(fresh_edit()));
        let transactions = || self.proxy.requests("/v1/txn");
        let earlier = transactions().len();
        let push = ["push", "plugins", "--prebuilt", "--wait", "--timeout", "1m"];
        self.desk.replug(&push).ok();
        let known = Instant::now();
        let stored = transactions()[earlier];
        let times = (0..self.size).map(|_| arrivals.recv_timeout(PATIENCE).unwrap());
        let mut times = Vec::from_iter(times);
        times.sort();
        [times[0], times[self.size - 1], known].map(|time| (time - stored).as_secs_f64())
    }

    /// The seconds until the last of the queries has seen a write of a few bytes, and the cost.
    fn bare_queries(&self, pids: &[u32]) -> (f64, Usage) {
        self.consul.put("bare", "before");
        let index = &self.consul.http.get("/v1/kv/bare").ok()[0]["ModifyIndex"];
        let request = format!("GET /v1/kv/bare?index={index} HTTP/1.1\r\nHost: consul\r\n\r\n");
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let queries = Vec::from_iter((0..self.size).map(|_| {
            let stream = runtime.block_on(async {
                let mut stream = TcpStream::connect(&self.consul.http.address).await.unwrap();
                stream.write_all(request.as_bytes()).await.unwrap();
                stream
            });
            runtime.spawn(await_answer(stream))
        }));
        let before = self.usage(pids);
        let stored = Instant::now();
        self.consul.put("bare", "after");
        // The connections stay open until all have their answers, as those of nodes do.
        let answers = Vec::from_iter(
            queries
                .into_iter()
                .map(|query| runtime.block_on(query).unwrap()),
        );
        let last = answers.iter().map(|(time, _)| *time).max().unwrap();
        let cost = self.usage(pids).since(&before);
        ((last - stored).as_secs_f64(), cost)
    }

    /// The counters, once Consul has come to rest. It has then parked every query that was sent.
    fn usage(&self, pids: &[u32]) -> Usage {
        let pid = self.consul.pid();
        wait_until("Consul to come to rest", || {
            let (before, window) = (proc::cpu_time(pid), Duration::from_millis(200));
            std::thread::sleep(window);
            proc::cpu_time(pid).saturating_sub(before) < window / 4
        });
        let metrics = self.consul.http.get("/v1/agent/metrics?format=prometheus");
        Usage {
            requests: metrics.text.lines().filter_map(request_count).sum(),
            bytes: loopback_bytes(),
            consul_cpu: proc::cpu_time(pid),
            nodes_cpu: pids.iter().map(|pid| proc::cpu_time(*pid)).sum(),
        }
    }
}

async fn await_answer(mut stream: TcpStream) -> (Instant, TcpStream) {
    let mut answer = Vec::new();
    while !String::from_utf8_lossy(&answer).contains("ModifyIndex") {
        assert_ne!(stream.read_buf(&mut answer).await.unwrap(), 0);
    }
    (Instant::now(), stream)
}

/// What has been used so far, or between two moments.
struct Usage {
    /// Those that Consul has answered.
    requests: f64,
    bytes: u64,
    consul_cpu: Duration,
    /// Without that of the daemons' workers.
    nodes_cpu: Duration,
}

impl Usage {
    fn since(&self, before: &Self) -> Self {
        Self {
            requests: self.requests - before.requests,
            bytes: self.bytes - before.bytes,
            consul_cpu: self.consul_cpu.saturating_sub(before.consul_cpu),
            nodes_cpu: self.nodes_cpu.saturating_sub(before.nodes_cpu),
        }
    }
}

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            f,
            "{} requests, {:.2} MB on loopback, CPU {} in Consul and {} in the nodes",
            self.requests,
            self.bytes as f64 / 1e6,
            seconds(self.consul_cpu.as_secs_f64()),
            seconds(self.nodes_cpu.as_secs_f64()),
        )
    }
}

/// The value of a metric that counts the requests to one endpoint. Consul 1.9 renamed these.
fn request_count(line: &str) -> Option<f64> {
    let (name, value) = line.rsplit_once(' ')?;
    let is_count = name.starts_with("consul_api_http_count")
        || (name.starts_with("consul_http_") && name.ends_with("_count"));
    value.parse().ok().filter(|_| is_count)
}

/// The whole machine's, so it means something only on a quiet one.
fn loopback_bytes() -> u64 {
    let devices = std::fs::read_to_string("/proc/net/dev").unwrap();
    let (_, counters) = devices.split_once("lo:").unwrap();
    counters.split_whitespace().next().unwrap().parse().unwrap()
}
