//! The example that uses axum, as a plugin and as a program of its own.

use crate::load;
use crate::measure::{alternate, at_least, at_most, time};
use crate::servers::Server;
use crate::subjects::fresh_edit;
use replug_tests::*;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

const ROUND: Duration = Duration::from_secs(1);
const PAGE: &str = "GET /guestbook HTTP/1.1\r\nHost: localhost\r\n\r\n";

const MAIN: &str = r#"
fn main() {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        println!("{}", listener.local_addr().unwrap());
        axum::serve(listener, Router::new().nest("/guestbook", app())).await.unwrap();
    })
}
"#;

/// The example, in which the handler of the page puts `edit` in the form's address.
fn source(edit: u64) -> String {
    let source = std::fs::read_to_string(repository().join("plugins/guestbook/src/lib.rs"));
    let edited = format!(r#"mount: &format!("{{}}/{edit}", mount(&headers)),"#);
    source.unwrap().replace("mount: mount(&headers),", &edited)
}

fn as_plugin(flags: &[&str]) -> (Project, Daemon) {
    let project = Project::new();
    project.copy_example("guestbook");
    project.save("guestbook/src/lib.rs", source(0));
    let daemon = project.start(&[flags, &["--web", "127.0.0.1:0"]].concat());
    (project, daemon)
}

struct Program(Project);

impl Program {
    fn new() -> Self {
        let (project, example) = (Project::new(), repository().join("plugins/guestbook"));
        copy_tree(&example.join("templates"), &project.path("templates"));
        let manifest = std::fs::read_to_string(example.join("Cargo.toml")).unwrap();
        let sdk = format!("replug-sdk.path = {:?}", repository().join("sdk"));
        let manifest = manifest
            .replace(r#"replug-sdk = "0.1""#, &sdk)
            .replace(r#""json""#, r#""json", "http1", "tokio""#);
        project.write("Cargo.toml", manifest);
        Self(project)
    }

    /// `cargo run` on this edit, until it listens.
    fn run(&self, edit: u64, flags: &[&str]) -> (Server, Http) {
        let program = source(edit).replace("#[router]", "") + MAIN;
        self.0.write("src/main.rs", program);
        let mut cargo = self.0.command("cargo");
        let target = self.0.cache.with_file_name("bench-plain");
        cargo.env("CARGO_TARGET_DIR", target).stdout(Stdio::piped());
        let mut child = cargo.args(["run", "-q"]).args(flags).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let address = lines.next().expect("it builds").unwrap();
        (Server(child), Http::new(&address))
    }
}

pub fn requests() {
    let (near, far) = (as_plugin(&["--isolation", "in-process"]), as_plugin(&[]));
    let program = Program::new();
    let (_server, direct) = program.run(0, &["--release"]);
    let all = [near.1.web(), far.1.web(), direct];
    for web in &all {
        let form = web.with_header("Content-Type", "application/x-www-form-urlencoded");
        for _ in 0..10 {
            let signed = form.post("/guestbook/entries", "name=A+visitor&message=What+a+page");
            assert_eq!(signed.status, 303);
        }
    }
    let rate = |web: &Http| {
        let is_whole = |answer: &[u8]| answer.trim_ascii_end().ends_with(b"</html>");
        let times = load::requests(&web.address, PAGE, is_whole, 32, ROUND);
        times.0.len() as f64 / ROUND.as_secs_f64()
    };
    let [near, far, direct] = alternate(9, |_| all.each_ref().map(rate));
    let baseline = ("the same router, served by axum", &direct);
    at_least(
        0.75,
        ("Pages a second from axum, in-process", &near),
        baseline,
    );
    at_least(0.5, ("The same, through a worker", &far), baseline);
}

pub fn edit() {
    let ((project, daemon), program) = (as_plugin(&["--profile", "quick"]), Program::new());
    let (web, mut live) = (daemon.web(), crate::subjects::Live::new(daemon));
    let mut running = None;
    let [ours, theirs] = alternate(20, |_| {
        let edit = fresh_edit();
        let ours = time(|| {
            project.save("guestbook/src/lib.rs", source(edit));
            live.await_update();
            assert_contains(web.get("/guestbook").text, &edit.to_string());
        });
        let theirs = time(|| {
            drop(running.take());
            let (server, direct) = program.run(edit, &[]);
            assert_contains(direct.get("/guestbook").text, &edit.to_string());
            running = Some(server);
        });
        [ours, theirs]
    });
    at_most(
        0.5,
        ("Save to new page, an axum handler", &ours),
        ("restarting it with `cargo run`", &theirs),
    );
}
