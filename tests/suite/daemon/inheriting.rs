//! The daemon runs correctly whatever it inherits: signals, umask, limits, streams, PID 1, a
//! terminal, and a working directory that does not stay.

use crate::daemon::activation::loopback;
use crate::runners::executables::{bash, commands, install};
use replug_tests::*;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use std::net::TcpStream;
use std::time::Duration;

/// Its `shell` command gives the output of a script.
fn with_shell() -> String {
    answering(1)
        + r#"#[command] fn exit() { std::process::exit(7) }
        #[command] fn status() -> String { std::fs::read_to_string("/proc/thread-self/status").unwrap() }
        #[command] fn shell(script: String) -> Result<String> {
            let output = std::process::Command::new("sh").args(["-c", &script]).output()?;
            Ok(String::from_utf8(output.stdout)?.trim().into())
        }"#
}

/// Two masks from a process's `status`. The C library has its own use for signals above 31.
fn blocked_and_ignored(status: &str) -> [u64; 2] {
    ["SigBlk:\t", "SigIgn:\t"].map(|name| {
        let mask = status.lines().find_map(|line| line.strip_prefix(name));
        u64::from_str_radix(mask.unwrap(), 16).unwrap() & 0x7fff_ffff
    })
}

fn send(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

#[test]
fn ignored_and_blocked_signals_harm_neither_it_nor_its_children() {
    let project = Project::with("p.rs", uncached(&with_shell()));
    // A shell would unblock every signal as it starts.
    let tool =
        r#"BEGIN { while ((getline line < "/proc/self/status") > 0) print line > "status" }"#;
    install(
        &project,
        "hooks/tool",
        &format!("#!/usr/bin/awk -f\n{tool}\n"),
    );
    let mut daemon = project
        .launcher(&["plugins", "--exec-dir", "hooks"])
        .through(&[
            "env",
            "--default-signal",
            "--ignore-signal=CHLD,TERM,INT,PIPE,HUP,QUIT",
            "--block-signal",
        ])
        .start();
    assert_eq!(daemon.ask("p").ok(), 1);
    let worker = daemon.call("p", "status", "").ok();
    // Every Rust program ignores SIGPIPE.
    assert_eq!(blocked_and_ignored(worker.as_str().unwrap()), [0, 1 << 12]);
    daemon.post("/v1/topics/any", "").ok();
    assert_eq!(blocked_and_ignored(&project.read("status")), [0, 0]);
    assert_contains(daemon.call("p", "exit", "").error(500, "crash"), "code 7");
    // What was ignored, and has no meaning to the daemon, still does nothing to it.
    daemon.signal(Signal::QUIT);
    daemon.hang_up();
    daemon.signal(Signal::INT);
    assert_eq!(daemon.exit_code(), Some(0));

    project.save("p.rs", uncached(&answering(1)));
    let mut check = project.command("env");
    run(check
        .arg("--ignore-signal=CHLD")
        .arg(&project.binary)
        .arg("check"))
    .ok();
}

#[test]
fn under_any_umask_it_can_read_what_it_writes_and_others_cannot_change_it() {
    for (given, mended) in [("0", "0022"), ("0777", "0077"), ("002", "0002")] {
        let project = Project::with("p.rs", with_shell());
        let launcher = project.launcher(&["--data-dir", "made/data", "--log-dir", "made/logs"]);
        let daemon = launcher.after(&format!("umask {given}")).start();
        assert_eq!(daemon.call("p", "shell", r#"["umask"]"#).ok(), mended);
        daemon.stop();
        project.shell(&format!("umask {given}; {:?} new made/new", project.binary));
        let wrong = project.shell("find made ! -type l '(' -perm -o+w -o ! -perm -u+r ')'");
        assert_eq!(wrong, "");
    }
}

#[test]
fn low_soft_limits_are_raised_for_it_and_for_its_builds() {
    let project = Project::with("p.rs", uncached(&with_shell()));
    let limits = [
        "prlimit",
        "--nofile=12:",
        "--stack=131072:",
        "--fsize=8192:",
    ];
    let daemon = project.launcher(&[]).through(&limits).start();
    assert_eq!(daemon.call("p", "shell", r#"["ulimit -s"]"#).ok(), "8192");
}

#[test]
fn low_hard_limits_are_named_and_survived() {
    let project = Project::new();
    install(&project, "hooks/large", &bash(&"#".repeat(100_000)));
    install(&project, "hooks/small", &bash("echo {}"));
    let limits = ["prlimit", "--nofile=100", "--stack=131072", "--fsize=65536"];
    let launcher = project.launcher(&["--exec-dir", "hooks"]);
    let daemon = launcher.through(&limits).start();
    daemon.await_error("large", "failed", "File too large");
    for remedy in ["ulimit -n", "ulimit -s", "ulimit -f"] {
        daemon.await_log(remedy);
    }
    let _idle = [(); 120].map(|()| TcpStream::connect(&daemon.address).unwrap());
    let answer = Http::new(&daemon.address).post("/v1/topics/any", "").ok();
    assert_eq!(answer["responses"][0].get("error"), None);
}

#[test]
fn it_runs_with_its_standard_streams_closed() {
    let project = Project::with("p.rs", uncached(&with_shell()));
    let (socket, address) = loopback();
    let launcher = project.launcher(&[]).with_socket(&socket);
    let mut daemon = launcher.after("exec <&- >&- 2>&-").launch();
    daemon.http = Http::new(&address);
    daemon.await_answer("p", 1);
    daemon.stop();
}

#[test]
fn as_pid_1_it_reaps_orphans_and_follows_signals() {
    let project = Project::with("p.rs", with_shell());
    let launcher = project.launcher(&[]);
    let mut daemon = launcher
        .through(&["unshare", "-Urp", "--kill-child"])
        .start();
    let init = proc::children(daemon.pid())[0];
    let before = proc::children(init);
    let orphan = "(until [ -e go ]; do sleep 0.01; done) >/dev/null 2>&1 &";
    daemon.call("p", "shell", json!([orphan])).ok();
    assert_eq!(proc::children(init).len(), before.len() + 1);
    project.write("go", "");
    wait_until("the orphan to be reaped", || proc::children(init) == before);

    assert_contains(daemon.call("p", "exit", "").error(500, "crash"), "code 7");
    send(init, Signal::HUP);
    daemon.await_log("the configuration is reloaded");
    send(init, Signal::TERM);
    assert_eq!(daemon.exit_code(), Some(0));
    daemon.await_log("stopped");

    let launcher = project.launcher(&["missing"]);
    let launcher = launcher.through(&["unshare", "-Urp", "--kill-child"]);
    assert_contains(launcher.refusal(), "not a directory");
}

/// Runs a command on a terminal of its own, until the file `close` exists. The output stays where
/// it was. If the first argument is `disown`, the command is a background job of the session.
const TERMINAL: &str = r#"
import ctypes, fcntl, os, signal, sys, termios, time
def await_file(name):
    end = time.time() + 600
    while not os.path.exists(name) and time.time() < end: time.sleep(0.01)
ctypes.CDLL(None).prctl(36, 1)  # PR_SET_CHILD_SUBREAPER, to wait for a disowned command too
master, slave = os.openpty()
if os.fork() == 0:
    os.close(master)
    os.setsid()
    fcntl.ioctl(slave, termios.TIOCSCTTY, 0)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    if sys.argv[1] == "disown":
        if os.fork():
            signal.pause()
        os.setpgid(0, 0)
    os.set_inheritable(slave, True)
    open("pid", "w").write(str(os.getpid()))
    os.execvp(sys.argv[2], sys.argv[2:])
await_file("close")
os.close(master)
open("closed", "w")
if sys.argv[1] == "disown": os.wait()
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"#;

/// A daemon on a terminal. It is not the test's own child, so it is killed by its id.
struct OnTerminal {
    project: Project,
    daemon: Daemon,
    pid: u32,
}

impl OnTerminal {
    fn start(how: &[&str]) -> Self {
        let project = Project::new();
        let launcher = project.launcher(&[]).through(&["python3", "-c", TERMINAL]);
        let daemon = launcher.through(how).start();
        let pid = project.read("pid").parse().unwrap();
        Self {
            project,
            daemon,
            pid,
        }
    }

    fn close(&self) {
        self.project.write("close", "");
        wait_until("the close", || self.project.path("closed").exists());
    }
}

impl Drop for OnTerminal {
    fn drop(&mut self) {
        if std::thread::panicking() && proc::is_alive(self.pid) {
            send(self.pid, Signal::KILL);
        }
    }
}

#[test]
fn it_stops_when_its_terminal_closes_but_reloads_while_that_is_open() {
    let mut on = OnTerminal::start(&["foreground"]);
    send(on.pid, Signal::HUP);
    on.daemon.await_log("the configuration is reloaded");
    on.daemon.get("/readyz").ok();
    on.close();
    assert_eq!(on.daemon.exit_code(), Some(0));
    on.daemon.await_log("the terminal is gone");
    // The lock on the data directory is free.
    on.project.start(&[]).stop();
}

#[test]
fn under_nohup_or_disowned_it_outlives_its_terminal_and_still_reloads() {
    for how in [&["foreground", "nohup"][..], &["disown"]] {
        let mut on = OnTerminal::start(how);
        on.close();
        // Time itself is the condition: a signal within seconds of the loss is taken for part of it.
        std::thread::sleep(Duration::from_secs(8));
        let reloads = || on.daemon.log().matches("is reloaded").count();
        let before = reloads();
        send(on.pid, Signal::HUP);
        wait_until("a reload", || reloads() > before);
        on.daemon.get("/readyz").ok();
        send(on.pid, Signal::TERM);
        assert_eq!(on.daemon.exit_code(), Some(0));
    }
}

#[test]
fn its_paths_stay_when_a_plugin_changes_the_working_directory() {
    let leave = r#"#[init] fn start() { std::env::set_current_dir("/").unwrap() }"#;
    let project = Project::with("p.rs", answering(1) + leave);
    let tool = |answer: &str| {
        let info = json!({"manifestVersion": 1, "name": "tool", "commands": [{"path": ["get"]}]});
        commands(
            info,
            &format!("echo \"$(cat \"$(dirname \"$0\")/helper\"){answer}\""),
        )
    };
    project.write("tools/helper", "4");
    install(&project, "tools/tool", &tool("1"));
    project.write("token", "first");
    project.write(
        "manifest.json",
        r#"{"plugins":[{"name":"p"},{"name":"tool"}]}"#,
    );
    project.write(
        "replug.toml",
        "dirs = ['plugins']\nisolation = 'in-process'\ntoken-file = 'token'\nmanifest = 'manifest.json'\n\
         log-dir = 'logs'\n[[exec]]\ndir = 'tools'\nconvention = 'commands'",
    );
    let flags = ["--config", "replug.toml", "--listen", "unix:socket"];
    let daemon = project.launcher(&flags).spawn();
    daemon.await_log("ready:");
    let await_answer = |name, expected: &str| {
        let call = [
            "call",
            name,
            "get",
            "--addr=unix:socket",
            "--token-file=token",
        ];
        wait_for(|| match project.replug(&call) {
            ran if ran.stdout.contains(expected) => Ok(()),
            ran => Err(format!("{expected} from {name}, not {ran:?}")),
        })
    };
    await_answer("p", "1");

    project.write("token", "second");
    daemon.hang_up();
    assert_contains(daemon.log(), "the configuration is reloaded");
    assert!(!daemon.log().contains("need a restart"));
    install(&project, "tools/tool", &tool("2"));
    await_answer("tool", "42");
    project.save("q.rs", answering(2));
    project.write(
        "manifest.json",
        r#"{"plugins":[{"name":"p"},{"name":"q"}]}"#,
    );
    await_answer("q", "2");
    daemon.stop();
    assert!(!project.path("socket").exists());
    assert_contains(project.shell("cat logs/*"), "stopped");
}
