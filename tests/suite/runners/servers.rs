//! Plugins that are servers, by each convention, while all is well.

use crate::runners::executables::{bash, commands, install};
use replug_tests::*;
use rustix::process::Signal;
use serde_json::json;

/// With the folder `servers` in it.
pub fn project() -> Project {
    let mut project = Project::new();
    project.use_python_tools();
    project.shell("mkdir servers");
    project
}

pub fn start(project: &Project, convention: &str, flags: &[&str]) -> Daemon {
    let own = ["--exec-dir", "servers", "--exec-convention", convention];
    project.start(&[&own, flags].concat())
}

pub fn pid(daemon: &Daemon, name: &str) -> u32 {
    daemon.call(name, "pid", "").ok().as_u64().unwrap() as u32
}

/// The socket that a `grpc-socket` server was told to make.
fn socket_of(pid: u32) -> std::path::PathBuf {
    let line = std::fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap();
    let id = line.split_terminator('\0').next_back().unwrap();
    format!("/tmp/{id}.sock").into()
}

fn is_added_edited_20_times_under_8_callers_and_removed(convention: &str) {
    let project = project();
    let daemon = start(&project, convention, &[]);
    let events = daemon.events();
    let save = |version| {
        install(
            &project,
            "servers/p.py",
            &python_server(convention, version, "print('up')"),
        );
        daemon.await_answer("p", version);
        pid(&daemon, "p")
    };
    let mut pids = vec![save(0)];
    let callers = Callers::start(&daemon, "p", 8);
    pids.extend((1..=20).map(save));
    callers.finish();
    assert_eq!(daemon.plugin("p")["health"], "ok");
    assert_contains(daemon.cli(&["show", "p", "--log"]).ok(), "up");
    assert_eq!(
        daemon.post("/v1/commands/get", "").ok()["responses"][0]["result"],
        20
    );
    assert_contains(
        daemon.call("p", "fail", "").error(500, "plugin_error"),
        "out of tea",
    );
    project.shell("rm servers/p.py");
    events.first("remove", "p");
    assert_eq!(events.changes("p").len(), 22);
    wait_until("them all to end", || {
        !pids.iter().copied().any(proc::is_alive)
    });
    wait_until("no child to be left", || {
        proc::children(daemon.pid()).is_empty()
    });
    assert!(!daemon.log().contains("WARN"));
}

#[test]
fn goplugin_rest() {
    is_added_edited_20_times_under_8_callers_and_removed("goplugin-rest");
}

#[test]
fn goplugin_grpc() {
    is_added_edited_20_times_under_8_callers_and_removed("goplugin-grpc");
}

#[test]
fn grpc_socket() {
    is_added_edited_20_times_under_8_callers_and_removed("grpc-socket");
}

#[test]
fn the_examples_answer() {
    let project = project();
    project.copy_example("rest");
    project.copy_example("grpc");
    project.write(
        "replug.toml",
        "[[exec]]\ndir = 'plugins/rest'\nconvention = 'goplugin-rest'\n\
         [[exec]]\ndir = 'plugins/grpc'\nconvention = 'grpc-socket'",
    );
    let daemon = project.start(&["--config", "replug.toml"]);
    let call = |name, command, json| daemon.cli(&["call", name, command, json]);
    assert_eq!(call("greeter", "greet", r#""Ada""#).json(), "Hello, Ada!");
    daemon
        .call("greeter", "greet", 7)
        .error(400, "bad_arguments");
    assert_contains(
        daemon
            .call("greeter", "wave", "")
            .error(404, "unknown_command"),
        "it has: greet",
    );
    assert_eq!(daemon.plugin("greeter")["version"], "1.0.0");
    for _ in 0..2 {
        assert_eq!(call("words", "count", r#""tea or tea""#).json()["tea"], 2);
    }
    assert_eq!(
        call("words", "total", "null").json(),
        json!({ "tea": 4, "or": 2 })
    );
    assert_contains(call("words", "other", "1").fails(1), "the commands are");
    assert_eq!(
        daemon.metric(r#"call_duration_seconds_count{plugin="words",command="*"}"#),
        4.0
    );
}

#[test]
fn nothing_outlives_the_daemon_however_it_ends() {
    for signal in [Signal::TERM, Signal::KILL] {
        let project = project();
        let helper = "subprocess.Popen(['timeout', '600', 'sleep', '600'])";
        install(
            &project,
            "servers/p.py",
            &python_server("grpc-socket", 1, helper),
        );
        let waits = "timeout 600 sleep 600 & echo started >&2; wait";
        install(&project, "hooks/hook", &bash(waits));
        install(
            &project,
            "commands/slow",
            &commands(json!({ "manifestVersion": 1, "commands": [{}] }), waits),
        );
        project.write(
            "replug.toml",
            "[[exec]]\ndir = 'hooks'\n[[exec]]\ndir = 'commands'\nconvention = 'commands'",
        );
        let mut daemon = start(
            &project,
            "grpc-socket",
            &["--config", "replug.toml", "--call-timeout", "5s"],
        );
        daemon.post("/v1/topics/news?wait=false", "1");
        let http = daemon.http.clone();
        let call = std::thread::spawn(move || http.call("slow", "run", ""));
        wait_until("both to run", || {
            daemon.log().matches("started").count() == 2
        });
        let (socket, all) = (
            socket_of(pid(&daemon, "p")),
            proc::descendants(daemon.pid()),
        );
        assert!(socket.exists() && all.len() >= 6);
        daemon.signal(signal);
        daemon.exit_code();
        wait_until("all to end", || {
            !all.iter().copied().any(proc::is_alive) && !socket.exists()
        });
        call.join().unwrap();
    }
}

#[test]
fn a_server_behind_a_script_is_its_own_and_gets_time_to_end() {
    for convention in ["goplugin-rest", "grpc-socket"] {
        let project = project();
        let slow_end = "import atexit; atexit.register(lambda: (time.sleep(0.5), print('saved')))\n\
                        signal.signal(signal.SIGTERM, lambda *_: sys.exit())";
        project.write("real.py", python_server(convention, 1, slow_end));
        install(
            &project,
            "servers/p",
            &bash("timeout 600 python3 real.py \"$@\"; echo over"),
        );
        let daemon = start(&project, convention, &[]);
        assert_eq!(daemon.ask("p").ok(), 1);
        assert_contains(daemon.stop(), "saved");
    }
}

#[test]
fn start_time_is_for_one_that_loads_for_long() {
    let project = project();
    install(
        &project,
        "servers/p.py",
        &python_server("goplugin-rest", 1, "time.sleep(3)"),
    );
    let daemon = start(
        &project,
        "goplugin-rest",
        &["--hook-timeout", "2s", "--exec-start-time", "1m"],
    );
    daemon.call("p", "crash", "").error(500, "crash");
    daemon.await_answer("p", 1);
}

#[test]
fn neither_an_edit_nor_a_stop_waits_for_one_that_is_starting() {
    let project = project();
    let slow = python_server("goplugin-rest", 1, "print('loading'); time.sleep(600)");
    let flags = ["--exec-start-time", "10m", "--call-timeout", "10m"];
    let daemon = start(&project, "goplugin-rest", &flags);
    install(&project, "servers/p.py", &slow);
    daemon.await_log("loading");
    install(
        &project,
        "servers/p.py",
        &python_server("goplugin-rest", 2, ""),
    );
    daemon.await_answer("p", 2);
    install(&project, "servers/p.py", &slow);
    wait_until("another start", || {
        daemon.log().matches("loading").count() == 2
    });
    daemon.stop();
}

#[test]
fn one_with_a_single_thread_is_not_taken_for_broken_while_it_is_busy() {
    let project = project();
    let server = python_server("goplugin-rest", 1, "")
        .replace("ThreadingHTTPServer", "HTTPServer")
        .replace("HTTP/1.1", "HTTP/1.0")
        .replace("sleep(600)", "sleep(3)");
    install(&project, "servers/p.py", &server);
    let flags = [
        "--hook-timeout",
        "2s",
        "--health-interval",
        "100ms",
        "--exec-start-time",
        "1m",
        "--exec-max-calls",
        "1",
    ];
    let daemon = start(&project, "goplugin-rest", &flags);
    let (events, callers) = (daemon.events(), Callers::start(&daemon, "p", 20));
    assert_eq!(daemon.call("p", "hang", "").ok(), 1);
    callers.finish();
    assert_eq!(events.about("p"), [""; 0]);
}
