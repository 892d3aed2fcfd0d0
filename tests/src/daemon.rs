//! A running `replug run` or `replug dev`.

use crate::{Answer, EventLog, Http, Project, Ran, answering, run, wait_for, wait_until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::fs::{self, File};
use std::ops::Deref;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::process::{Child, Command};

pub struct Launcher<'a> {
    project: &'a Project,
    subcommand: &'static str,
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
    /// The start of a command line that ends with the daemon's.
    wrapper: Vec<String>,
    listens_on_free_port: bool,
    socket: Option<OwnedFd>,
}

impl<'a> Launcher<'a> {
    pub(crate) fn new(project: &'a Project, arguments: &[&str]) -> Self {
        Self {
            project,
            subcommand: "run",
            arguments: Vec::from_iter(arguments.iter().map(|text| text.to_string())),
            environment: Vec::new(),
            wrapper: Vec::new(),
            listens_on_free_port: !arguments.contains(&"--listen"),
            socket: None,
        }
    }

    /// Makes it `replug dev`, with its pages on a free port.
    pub fn dev(mut self) -> Self {
        self.subcommand = "dev";
        self.env("REPLUG_WEB", "127.0.0.1:0")
    }

    pub fn env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.environment
            .push((name.into(), value.as_ref().to_str().unwrap().into()));
        self
    }

    /// Runs it in user and mount namespaces of its own, after `script` has set them up.
    pub fn in_namespace(self, script: &str) -> Self {
        self.through(&["unshare", "-Urm"]).after(script)
    }

    /// Runs it through a command such as `nohup`, which takes the rest as its arguments.
    pub fn through(mut self, wrapper: &[&str]) -> Self {
        self.wrapper
            .extend(wrapper.iter().map(|word| word.to_string()));
        self
    }

    /// Has a shell run `script` and then exec it.
    pub fn after(self, script: &str) -> Self {
        self.through(&["sh", "-c", &format!("{script} && exec \"$@\""), "sh"])
    }

    /// Passes it a socket as systemd does, in the place of a free port.
    pub fn with_socket(mut self, socket: impl AsFd) -> Self {
        self.socket = Some(socket.as_fd().try_clone_to_owned().unwrap());
        self.listens_on_free_port = false;
        self.after("exec 3<&0 </dev/null; export LISTEN_FDS=1 LISTEN_PID=$$ LISTEN_FDNAMES=test")
    }

    fn command(self) -> Command {
        let project = self.project;
        let mut command = project.command(&project.binary);
        if let [program, arguments @ ..] = &self.wrapper[..] {
            command = project.command(program);
            command.args(arguments).arg(&project.binary);
        }
        command
            .arg(self.subcommand)
            .args(self.arguments)
            .envs(self.environment);
        if self.listens_on_free_port {
            command.args(["--listen", "127.0.0.1:0"]);
        }
        if let Some(socket) = self.socket {
            command.stdin(socket);
        }
        command
    }

    /// Starts it, and waits for nothing.
    pub fn launch(self) -> Daemon {
        let log = self.project.path(format!("log-{}", fastrand::u64(..)));
        let file = File::create(&log).unwrap();
        let binary = self.project.binary.clone();
        let child = self
            .command()
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        Daemon {
            child,
            log,
            http: Http::new(""),
            binary,
        }
    }

    /// Starts it, and waits until it listens.
    pub fn spawn(self) -> Daemon {
        let mut daemon = self.launch();
        let address = wait_for(|| {
            assert_eq!(daemon.child.try_wait().unwrap(), None, "the daemon ended");
            let log = daemon.log();
            let rest = log
                .split_once("listening on ")
                .and_then(|(_, rest)| rest.split_once(['\n', '"']));
            rest.map(|(address, _)| address.to_owned())
                .ok_or_else(|| "listening".into())
        });
        daemon.http = Http::new(address.trim_start_matches("http://"));
        daemon
    }

    /// Starts it, and waits until its first scan has settled.
    pub fn start(self) -> Daemon {
        let daemon = self.spawn();
        daemon.await_ready();
        daemon
    }

    /// What it says as it exits with code 1 by itself.
    #[track_caller]
    pub fn refusal(self) -> String {
        let mut daemon = self.launch();
        assert_eq!(daemon.exit_code(), Some(1));
        daemon.log()
    }
}

pub struct Daemon {
    child: Child,
    log: PathBuf,
    binary: PathBuf,
    pub http: Http,
}

impl Deref for Daemon {
    type Target = Http;

    fn deref(&self) -> &Http {
        &self.http
    }
}

impl Daemon {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    #[track_caller]
    pub fn await_log(&self, part: &str) {
        wait_until(&format!("{part:?} in the log"), || {
            self.log().contains(part)
        });
    }

    #[track_caller]
    fn await_ready(&self) {
        wait_until("ready", || self.get("/readyz").status == 200);
    }

    /// Whether its one plugin runs in a worker that has the dependencies as a library of their own.
    pub fn shares_dependencies(&self) -> bool {
        let worker = wait_for(|| match crate::proc::children(self.pid())[..] {
            [worker] => Ok(worker),
            ref all => Err(format!("one worker, not {all:?}")),
        });
        crate::proc::has_shared_dependencies(worker)
    }

    /// A client of its `--web` listener.
    pub fn web(&self) -> Http {
        const START: &str = "routes are on http://";
        self.await_log(START);
        let log = self.log();
        let (_, rest) = log.split_once(START).unwrap();
        Http::new(rest.split(['\n', '"']).next().unwrap())
    }

    /// Subscribes, and waits for the scan.
    pub fn events(&self) -> EventLog {
        let events = EventLog::follow(self, "/v1/events");
        events.first("scan", "");
        events
    }

    pub fn plugin(&self, name: &str) -> Value {
        self.get(&format!("/v1/plugins/{name}")).json()
    }

    /// The notes of all its sources, a line each.
    pub fn notes(&self) -> String {
        let listed = self.get("/v1/plugins").ok();
        let notes = listed["sources"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|source| source["notes"].as_array().unwrap());
        Vec::from_iter(notes.map(|note| note.as_str().unwrap())).join("\n")
    }

    /// One sample from `/metrics`, by its name and labels after `replug_`.
    pub fn metric(&self, sample: &str) -> f64 {
        let (page, start) = (self.get("/metrics").text, format!("replug_{sample} "));
        page.lines()
            .find_map(|line| line.strip_prefix(&start)?.parse().ok())
            .expect(sample)
    }

    /// Calls the command `get`.
    pub fn ask(&self, name: &str) -> Answer {
        self.call(name, "get", "")
    }

    /// Waits until the command `get` gives `expected`.
    #[track_caller]
    pub fn await_answer(&self, name: &str, expected: impl Into<Value>) {
        let expected = expected.into();
        wait_for(|| match self.ask(name) {
            answer if answer.status == 200 && answer.json() == expected => Ok(()),
            answer => Err(format!(
                "{expected} from {name}, not {answer:?}; {}",
                self.plugin(name)
            )),
        });
    }

    /// Waits until a plugin has `status`, with `part` in its error.
    #[track_caller]
    pub fn await_error(&self, name: &str, status: &str, part: &str) -> Value {
        wait_for(|| match self.plugin(name) {
            found
                if found["status"] == status
                    && found["error"].as_str().is_some_and(|e| e.contains(part)) =>
            {
                Ok(found)
            }
            found => Err(format!("{name} {status} with {part:?}, not {found}")),
        })
    }

    /// Waits until its last source has an error with `part` in it, or for `None`, has none.
    #[track_caller]
    pub fn await_outage(&self, part: Option<&str>) {
        wait_for(|| {
            let source = self.get("/v1/plugins").ok()["sources"]
                .as_array()
                .unwrap()
                .last()
                .unwrap()
                .clone();
            match (source["error"].as_str(), part) {
                (Some(error), Some(part)) if error.contains(part) => Ok(()),
                (None, None) => Ok(()),
                _ => Err(format!("the outage {part:?}, not {source}")),
            }
        });
    }

    #[track_caller]
    pub fn await_gone(&self, name: &str) {
        wait_until(&format!("{name} to go"), || {
            self.get(&format!("/v1/plugins/{name}")).status == 404
        });
    }

    #[track_caller]
    pub fn reload(&self, name: &str) -> Value {
        self.post(&format!("/v1/plugins/{name}/reload"), "").ok()
    }

    /// Adds a plugin and removes it. Removal waits out the watcher's grace period, so by then
    /// everything done before this has been seen, and its absence from `events` means something.
    pub fn sync(&self, project: &Project, events: &EventLog) {
        let removals = events.changes("barrier").len() / 2;
        project.save("barrier.rs", answering(0));
        events.nth(removals + 1, "add", "barrier");
        project.delete("barrier.rs");
        events.nth(removals + 1, "remove", "barrier");
    }

    pub fn client(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command
            .args(arguments)
            .env("REPLUG_ADDR", &self.http.address)
            .env_remove("REPLUG_TOKEN");
        command
    }

    pub fn cli(&self, arguments: &[&str]) -> Ran {
        run(&mut self.client(arguments))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGHUP, and waits for the daemon to accept or refuse its configuration.
    pub fn hang_up(&self) {
        let count = || self.log().matches("the configuration ").count();
        let before = count();
        self.signal(Signal::HUP);
        wait_until("SIGHUP to be handled", || count() > before);
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for(|| {
            self.child
                .try_wait()
                .unwrap()
                .ok_or_else(|| "the daemon to exit".into())
        })
        .code()
    }

    /// Stops it with SIGTERM, and returns its log.
    #[track_caller]
    pub fn stop(mut self) -> String {
        self.signal(Signal::TERM);
        assert_eq!(self.exit_code(), Some(0));
        self.log()
    }
}

/// Dropping a daemon sends it SIGKILL.
impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- the daemon's log ---\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(6000))..]
            );
        }
    }
}
