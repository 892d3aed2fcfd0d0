//! Large downloads and waiting requests: one router as a plugin, and under `axum::serve`.

use crate::load;
use crate::measure::{Samples, alternate, at_least, at_most, bounded, time};
use crate::servers::Server;
use replug_tests::*;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;

const WAITING: usize = 2000;
const DOWNLOAD_MIB: usize = 1024;
const QUICK: &str = "GET /p/quick HTTP/1.1\r\nHost: localhost\r\n\r\n";

const DEPENDENCIES: &str = r#"[dependencies]
axum = "0.8"
futures-util = "0.3"
tokio = { version = "1", features = ["rt-multi-thread"] }
"#;

/// The download comes in parts of 64 KiB, as tower-http reads a file.
const ROUTER: &str = r#"
use axum::body::{Body, Bytes};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::routing::get;
use futures_util::{StreamExt, stream};

fn app() -> axum::Router {
    let part = Bytes::from(vec![7; 64 << 10]);
    axum::Router::new()
        .route("/quick", get("done"))
        .route("/wait", get(std::future::pending::<()>))
        .route("/idle", get(async || Sse::new(stream::pending::<Result<Event, axum::Error>>()).keep_alive(KeepAlive::default())))
        .route("/large", get(async || Body::from_stream(stream::repeat(part).take(16 * 1024).map(Ok::<_, axum::Error>))))
}
"#;

const MAIN: &str = r#"
fn main() {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        println!("{}", listener.local_addr().unwrap());
        axum::serve(listener, axum::Router::new().nest("/p", app())).await.unwrap();
    })
}
"#;

struct Subject {
    name: &'static str,
    address: String,
    processes: Vec<u32>,
}

impl Subject {
    fn ask(&self, path: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        write!(
            stream,
            "GET /p/{path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
        )
        .unwrap();
        stream
    }

    /// In MiB a second.
    fn download(&self) -> f64 {
        let (mut length, mut buffer) = (0, vec![0; 256 << 10]);
        let took = time(|| {
            let mut stream = self.ask("large");
            while let read @ 1.. = stream.read(&mut buffer).unwrap() {
                length += read;
            }
        });
        assert!(length >= DOWNLOAD_MIB << 20);
        DOWNLOAD_MIB as f64 / took
    }

    /// The p99 of a quick request on 8 connections, beside so many that wait.
    fn tail(&self, waiting: usize) -> f64 {
        let descriptors = || proc::descriptors(self.processes[0]);
        wait_until("the last to have closed", || descriptors() < 200);
        let _waiting = Vec::from_iter((0..waiting).map(|_| self.ask("wait")));
        wait_until("all to be accepted", || descriptors() >= waiting);
        let run = |length| {
            load::requests(
                &self.address,
                QUICK,
                |answer| answer.ends_with(b"done"),
                8,
                length,
            )
        };
        run(Duration::from_millis(200));
        run(Duration::from_secs(1)).quantile(0.99)
    }

    /// In kB, of all its processes together.
    fn memory_for_an_idle_stream(&self) -> f64 {
        let resident = || {
            self.processes
                .iter()
                .map(|pid| proc::field(*pid, "status", "RssAnon"))
                .sum::<u64>()
        };
        self.ask("quick").read_to_end(&mut Vec::new()).unwrap();
        let before = resident();
        let mut streams = Vec::from_iter((0..WAITING).map(|_| self.ask("idle")));
        streams
            .iter_mut()
            .for_each(|stream| stream.read_exact(&mut [0; 12]).unwrap());
        (resident() - before) as f64 * 1.024 / WAITING as f64
    }
}

fn as_plugin(name: &'static str, mode: &str) -> (Subject, Project, Daemon) {
    let router = ROUTER.replace("fn app", "#[replug_sdk::router] fn app");
    let project = Project::with("p.rs", format!("---\n{DEPENDENCIES}---\n{router}"));
    let daemon = project.start(&["--isolation", mode, "--web", "127.0.0.1:0"]);
    let subject = Subject {
        name,
        address: daemon.web().address,
        processes: [vec![daemon.pid()], proc::children(daemon.pid())].concat(),
    };
    (subject, project, daemon)
}

fn as_program() -> (Subject, Project, Server) {
    let project = Project::new();
    project.write("Cargo.toml", manifest("streams", DEPENDENCIES));
    project.write("src/main.rs", [ROUTER, MAIN].concat());
    let mut cargo = project.command("cargo");
    cargo.env(
        "CARGO_TARGET_DIR",
        project.cache.with_file_name("bench-plain"),
    );
    let mut child = cargo
        .args(["run", "-q", "--release"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let subject = Subject {
        name: "the same router, served by axum",
        address: lines.next().expect("it builds").unwrap(),
        processes: vec![child.id()],
    };
    (subject, project, Server(child))
}

pub fn all() {
    proc::raise_descriptor_limit();
    let (near, far, direct) = (
        as_plugin("in-process", "in-process"),
        as_plugin("through a worker", "process"),
        as_program(),
    );
    let all = [&near.0, &far.0, &direct.0];

    // First, while no memory has been used and freed.
    let memory = all.map(Subject::memory_for_an_idle_stream);
    for (subject, own) in all[..2].iter().zip(memory) {
        let measured = format!("{own:.1} kB; under axum {:.1} kB", memory[2]);
        bounded(
            &format!("An idle event stream, {}", subject.name),
            &measured,
            "at most 100 kB",
            own <= 100.0,
        );
    }
    let rates: [Samples; 3] = alternate(7, |_| all.map(Subject::download));
    for (subject, rate) in all[..2].iter().zip(&rates) {
        at_least(
            0.5,
            (
                &format!("MiB a second of a download, {}", subject.name),
                rate,
            ),
            (all[2].name, &rates[2]),
        );
    }
    for subject in all {
        let [beside, alone] = alternate(5, |_| [subject.tail(WAITING), subject.tail(0)]);
        let figure = format!(
            "p99 of a quick request beside {WAITING} waiting ones, {}",
            subject.name
        );
        at_most(2.0, (&figure, &beside), ("with none", &alone));
    }
}
