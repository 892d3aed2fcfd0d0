//! Simulated nodes: the daemon's own Consul source and reporter, with nothing loaded.
//!
//! They run in one process, this executable started again, so that their CPU time can be told from
//! the benchmark's. Each has its own connections, session and report.

use replug_tests::Project;
use replug_watcher::consul::{Consul, NodeReport, PluginReport, ReportedStatus, Reporter};
use replug_watcher::{Digest, Feed, Listing, Name, Report, Source, SourceLimits};
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, watch};

/// The daemon's default.
const NODE_TTL: Duration = Duration::from_secs(20);
/// About what a daemon takes to load a small library, during which it reports `building`.
const LOAD_TIME: Duration = Duration::from_millis(10);

/// Ends the nodes when it is dropped.
pub struct SimulatedNodes(Child);

impl SimulatedNodes {
    /// Sends the time to `arrivals` whenever a node has received a new version, after its first.
    pub fn start(project: &Project, count: usize, arrivals: Sender<Instant>) -> Self {
        let mut child = project
            .command(std::env::current_exe().unwrap())
            .args(["--simulate", &count.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        std::thread::spawn(move || {
            for _ in lines.map_while(Result::ok) {
                let _ = arrivals.send(Instant::now());
            }
        });
        Self(child)
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for SimulatedNodes {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn simulate_if_asked() {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [flag, count] = &arguments[..] else {
        return;
    };
    if flag != "--simulate" {
        return;
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for number in 0..count.parse().unwrap() {
        runtime.spawn(node(number));
    }
    // Stdin closes when the benchmark ends, however it does.
    let _ = std::io::stdin().read_line(&mut String::new());
    std::process::exit(0);
}

async fn node(number: usize) {
    let consul = Consul::from_env(&std::env::var("REPLUG_CONSUL").unwrap()).unwrap();
    let (report, latest) = watch::channel(NodeReport {
        node: format!("n{number}"),
        instance: Digest::of(number.to_string()).short(),
        project_format: replug_watcher::project::FORMAT,
        ..NodeReport::default()
    });
    let (sender, mut reports) = mpsc::unbounded_channel();
    let feed = Feed::new(SourceLimits::default(), vec![String::new()], move |seen| {
        let _ = sender.send(seen);
    });
    tokio::spawn(consul.watch(feed));
    tokio::spawn(Reporter::new(consul, NODE_TTL).run(latest));
    while let Some(seen) = reports.recv().await {
        match seen {
            Report::Listing(listing) => apply(&listing, &report).await,
            Report::Unavailable(reason) => {
                eprintln!("n{number} cannot read Consul: {reason}");
                report.send_modify(|report| report.error = Some(reason));
            }
        }
    }
}

/// Reports what a daemon would: first that it is loading a new version, then that it serves it.
async fn apply(listing: &Listing, report: &watch::Sender<NodeReport>) {
    let mut next = report.borrow().clone();
    (next.index, next.error) = (listing.position.unwrap_or(0), None);
    for (name, found) in &listing.plugins {
        let digest = found.as_ref().unwrap().digest();
        let old = next.plugins.get(&**name).and_then(|plugin| plugin.serving);
        if old == Some(digest) {
            continue;
        }
        if old.is_some() {
            println!("{digest}");
        }
        let name: Name = name.parse().unwrap();
        next.plugins
            .insert(name.clone(), entry(ReportedStatus::Building, old));
        report.send_replace(next.clone());
        tokio::time::sleep(LOAD_TIME).await;
        next.plugins
            .insert(name, entry(ReportedStatus::Ready, Some(digest)));
    }
    if *report.borrow() != next {
        report.send_replace(next);
    }
}

/// It is made from JSON, so that any optional field of the protocol takes its default.
fn entry(status: ReportedStatus, serving: Option<Digest>) -> PluginReport {
    let health = serving.map(|_| "ok");
    let entry = serde_json::json!({ "status": status, "serving": serving, "health": health });
    serde_json::from_value(entry).unwrap()
}
