//! The example blog under subsecond, the hot-patching of Dioxus, set up as its manual shows.

use crate::measure::{alternate, at_most, time};
use crate::subjects::fresh_edit;
use crate::twins::{Files, Twins};
use replug_tests::*;
use rustix::process::{Pid, Signal, kill_process};
use std::fs::{self, File};
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

const INSTALL: &str = "cargo install dioxus-cli --version 0.7.10 --locked";
const DEPENDENCY: &str = "
[dependencies.dioxus-devtools]
version = '=0.7.10'
features = ['serve']
";

/// Follows the library's root in `main.rs`: subsecond's manual has it patch only the binary crate.
const MAIN: &str = r#"
#[tokio::main]
async fn main() {
    dotenvy::dotenv().ok();
    dioxus_devtools::serve_subsecond(serve).await;
}

async fn serve() {
    let app = app().await.unwrap();
    let address = std::env::var("BLOG_ADDRESS").unwrap();
    let listener = tokio::net::TcpListener::bind(address).await.unwrap();
    axum::serve(listener, app).await.unwrap();
}
"#;

pub fn blog() {
    // Before the twins, whose cold builds take minutes.
    let mut version = Command::new("dx");
    version.arg("--version").env("DX_TELEMETRY_ENABLED", "0");
    assert!(
        version.output().is_ok(),
        "this figure needs `dx` on the PATH: {INSTALL}"
    );
    let mut twins = Twins::blog();
    let mut peer = Peer::start(&twins.sources.files);
    // One edit more, for the round that only warms up.
    let mix = [vec![Edit::AddLine], twins.sources.mix(2)].concat();
    let [ours, cargo, theirs] = alternate(mix.len() - 1, |round| {
        let [ours, cargo] = twins.edit(mix[round]);
        [ours, cargo, peer.time(&twins.sources.files)]
    });
    let ours = ("14 edits of the mix, the blog", &ours);
    at_most(1.0, ours, ("subsecond", &theirs));
    at_most(0.5, ours, ("warm `cargo build`", &cargo));
}

struct Peer {
    project: Project,
    dx: Child,
    web: Http,
}

impl Peer {
    fn start(files: &Files) -> Self {
        let project = Project::new();
        project.copy_blog("blog");
        let manifest = project.read("blog/Cargo.toml") + DEPENDENCY;
        project.write("blog/Cargo.toml", manifest);
        fs::remove_file(project.path("blog/src/lib.rs")).unwrap();
        let marker = save(&project, files);
        project.shell("cd blog; cargo fetch");

        let address = format!("127.0.0.1:{}", free_port());
        let log = File::create(project.path("dx.log")).unwrap();
        let dx = project
            .command("dx")
            .args(["serve", "--hot-patch", "--exit-on-error"])
            .args(["--interactive=false", "--open=false", "--addr=127.0.0.1"])
            .arg(format!("--port={}", free_port()))
            .current_dir(project.path("blog"))
            .env("BLOG_ADDRESS", &address)
            .env(
                "CARGO_TARGET_DIR",
                project.cache.with_file_name("bench-subsecond"),
            )
            .env("TMPDIR", project.path(""))
            .env("DX_HOME", project.path("dx"))
            .env("DX_TELEMETRY_ENABLED", "0")
            .env("NO_DOWNLOADS", "1")
            // No setting stops its check for updates, so that goes to the blog's port, and fails.
            .env("HTTPS_PROXY", format!("http://{address}"))
            .env("CARGO_NET_OFFLINE", "true")
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        // A connection that is kept open would keep the router from before the patch.
        let web = Http::new(&address).with_header("connection", "close");
        let mut peer = Self { project, dx, web };
        peer.await_marker(&marker);
        peer.settle();
        peer
    }

    /// From the save to the first new answer, whether by a patch or by a full rebuild.
    fn time(&mut self, files: &Files) -> f64 {
        let took = time(|| self.await_marker(&save(&self.project, files)));
        self.settle();
        took
    }

    /// Not `wait_for`, which polls too coarsely for a timing, and gives up before a cold build ends.
    fn await_marker(&mut self, marker: &str) {
        let started = Instant::now();
        while self.web.get("/api/health").json()["status"] != marker {
            assert!(
                self.dx.try_wait().unwrap().is_none() && started.elapsed() < PATIENCE * 10,
                "no new answer under dx:\n{}",
                self.project.read("dx.log")
            );
            sleep(Duration::from_millis(10));
        }
    }

    /// Waits until dx has run nothing but the blog for a second. A save of two files often makes it
    /// patch a second time, which would take a core from the next measurement.
    fn settle(&self) {
        let mut busy = Instant::now();
        wait_until("dx is idle", || {
            if proc::children(self.dx.id()).len() > 1 {
                busy = Instant::now();
            }
            busy.elapsed() > Duration::from_secs(1)
        });
    }
}

/// Writes the files that differ, and gives the new status text that tells when they are live.
fn save(project: &Project, files: &Files) -> String {
    let marker = fresh_edit().to_string();
    let write = |path: &str, code: &str| {
        let path = format!("blog/{path}");
        if project.read(&path) != code {
            project.write(&path, code);
        }
    };
    for (path, code) in files {
        match path.as_str() {
            "src/lib.rs" => write("src/main.rs", &format!("{code}{MAIN}")),
            "src/health.rs" => {}
            _ => write(path, code),
        }
    }
    // Last, so that a build that has the marker has the edit too.
    let health = files["src/health.rs"].replace("\"ok\"", &format!("{marker:?}"));
    write("src/health.rs", &health);
    marker
}

/// By their ids: in a process group of their own, they would outlive a Ctrl-C.
impl Drop for Peer {
    fn drop(&mut self) {
        if let Ok(None) = self.dx.try_wait() {
            let descendants = proc::descendants(self.dx.id());
            let _ = self.dx.kill();
            for id in descendants {
                let _ = kill_process(Pid::from_raw(id as i32).unwrap(), Signal::KILL);
            }
            let _ = self.dx.wait();
        }
    }
}
