//! Servers that misbehave.

use crate::runners::executables::install;
use crate::runners::servers::{pid, project, start};
use replug_tests::*;
use rustix::process::{Pid, Signal, kill_process};

/// Python that defines `listen()`, which binds the address that the server was given.
const LISTEN: &str = r#"
import socket
def listen():
    if sys.argv[-1].isdigit():
        return socket.create_server(("127.0.0.1", int(sys.argv[-1])))
    return socket.create_server(f"/tmp/{sys.argv[-1]}.sock", family=socket.AF_UNIX)
"#;

/// A process of another group takes the address first. It notes any byte that it is sent, and ends
/// by itself when nobody comes.
const STRANGER: &str = r#"
ready, listening = os.pipe()
if os.fork() == 0:
    os.setsid(); os.close(1); os.close(2)
    listener = listen(); listener.settimeout(3); os.write(listening, b".")
    while True:
        if listener.accept()[0].recv(1): open("overheard", "w")
os.read(ready, 1)
"#;

fn a_bad_version_gives_a_clear_result_and_the_old_one_serves(convention: &str) {
    let project = project();
    for name in ["p", "bystander"] {
        install(
            &project,
            &format!("servers/{name}.py"),
            &python_server(convention, 1, ""),
        );
    }
    let daemon = start(&project, convention, &["--hook-timeout", "5s"]);
    let old = pid(&daemon, "p");
    let garbage = "listener = listen()\nwhile True:\n    peer = listener.accept()[0]\n    \
                   if peer.recv(9999): peer.sendall(b'garbage' * 9)";
    for (fault, complaint) in [
        ("time.sleep(600)", "it does not listen on"),
        (
            "sys.exit('no model')",
            "the server exited with code 1: no model",
        ),
        (
            "listener = listen(); time.sleep(600)",
            "does not answer a ping",
        ),
        (
            "print('Error: no module\\n  at it\\nv20'); sys.exit(1)",
            "code 1: Error: no module",
        ),
        (garbage, "its ping fails"),
        (STRANGER, "another process has taken its address"),
    ] {
        // It never gets to its own server, which would take a stranger's socket over.
        let first = format!("{LISTEN}{fault}\ntime.sleep(600)");
        install(
            &project,
            "servers/p.py",
            &python_server(convention, 2, &first),
        );
        daemon.await_error("p", "failed", complaint);
        assert_eq!(pid(&daemon, "p"), old);
        assert_eq!(daemon.ask("bystander").ok(), 1);
    }
    assert!(!project.path("overheard").exists());
    install(&project, "servers/p.py", &python_server(convention, 3, ""));
    daemon.await_answer("p", 3);
}

fn one_that_crashes_or_hangs_is_replaced(convention: &str) {
    let project = project();
    install(&project, "servers/p.py", &python_server(convention, 1, ""));
    let flags = [
        "--call-timeout",
        "3s",
        "--hook-timeout",
        "3s",
        "--exec-start-time",
        "1m",
        "--health-interval",
        "200ms",
    ];
    let daemon = start(&project, convention, &flags);
    assert_contains(
        daemon.call("p", "crash", "").error(500, "crash"),
        "exited with code 7",
    );
    daemon.await_answer("p", 1);
    let hung = pid(&daemon, "p");
    daemon.call("p", "hang", "").error(504, "timeout");
    wait_until("it to be killed", || !proc::is_alive(hung));
    daemon.await_answer("p", 1);

    let frozen = Pid::from_raw(pid(&daemon, "p") as i32).unwrap();
    kill_process(frozen, Signal::STOP).unwrap();
    wait_until("its ping to fail", || {
        daemon.plugin("p")["health"] == "failing"
    });
    assert_contains(&daemon.plugin("p")["health_reason"], "its ping");
    kill_process(frozen, Signal::CONT).unwrap();
    wait_until("it to be well", || daemon.plugin("p")["health"] == "ok");

    let crashing = "def serve(*_): os._exit(1)";
    install(
        &project,
        "servers/p.py",
        &python_server(convention, 2, crashing),
    );
    wait_until("its probation to fail", || {
        daemon.ask("p");
        daemon.plugin("p")["status"] == "failed"
    });
    daemon.await_answer("p", 1);
}

macro_rules! for_each_convention {
    ($($check:ident),*) => {$(
        mod $check {
            #[test]
            fn goplugin_rest() { super::$check("goplugin-rest") }
            #[test]
            fn goplugin_grpc() { super::$check("goplugin-grpc") }
            #[test]
            fn grpc_socket() { super::$check("grpc-socket") }
        }
    )*};
}

for_each_convention!(
    a_bad_version_gives_a_clear_result_and_the_old_one_serves,
    one_that_crashes_or_hangs_is_replaced
);

#[test]
fn one_that_ignores_sigterm_is_killed_and_delays_nobody() {
    let project = project();
    let deaf = "signal.signal(signal.SIGTERM, signal.SIG_IGN)";
    install(
        &project,
        "servers/p.py",
        &python_server("goplugin-rest", 1, deaf),
    );
    let daemon = start(
        &project,
        "goplugin-rest",
        &["--hook-timeout", "3s", "--exec-start-time", "1m"],
    );
    let old = pid(&daemon, "p");
    install(
        &project,
        "servers/p.py",
        &python_server("goplugin-rest", 2, ""),
    );
    daemon.await_answer("p", 2);
    daemon.await_log("it has not ended within 3s of SIGTERM");
    wait_until("it to be killed", || !proc::is_alive(old));
}

#[test]
fn one_that_stops_listening_is_replaced() {
    let project = project();
    let stops = "try: server.serve_forever()\nfinally: server.server_close(); print('deaf'); time.sleep(600)";
    let server = python_server("goplugin-rest", 1, "")
        .replace("\nServer(", "\nserver = Server(")
        .replace(".serve_forever()", &format!("\n{stops}"))
        .replace("HTTP/1.1", "HTTP/1.0");
    install(&project, "servers/p.py", &server);
    let daemon = start(&project, "goplugin-rest", &[]);
    let first = pid(&daemon, "p");
    kill_process(Pid::from_raw(first as i32).unwrap(), Signal::INT).unwrap();
    daemon.await_log("deaf");
    assert_ne!(pid(&daemon, "p"), first);
    daemon.await_log("stopped listening");
}

#[test]
fn garbage_or_too_much_in_answer_to_a_call_fails_that_call_alone() {
    let project = project();
    let server = python_server("goplugin-rest", 1, "").replace(
        "        try:\n",
        r#"        if request["command"] == "raw":
            self.close_connection = True
            return self.wfile.write(json.loads(bytes.fromhex(request["payload"])).encode())
        if request["command"] == "large":
            return self.answer(202, {"data": {"response": "61" * 2_000_000}})
        try:
"#,
    );
    install(&project, "servers/p.py", &server);
    let daemon = start(&project, "goplugin-rest", &["--max-payload-size", "1MiB"]);
    let first = pid(&daemon, "p");
    for (raw, complaint) in [
        ("", "closed the connection without an answer"),
        ("garbage\r\n\r\n", "does not follow its convention"),
        (
            "HTTP/1.0 202 Ok\r\n\r\n<html>",
            "no hexadecimal data.response",
        ),
        (
            "HTTP/1.0 202 Ok\r\n\r\n{\"data\":{\"response\":\"xyz\"}}",
            "no hexadecimal data.response",
        ),
        (
            "HTTP/1.0 502 No\r\n\r\ndown",
            "502 Bad Gateway to POST /exec: down",
        ),
    ] {
        let answer = daemon.call("p", "raw", serde_json::json!(raw));
        assert_contains(answer.error(500, "plugin_error"), complaint);
    }
    assert_contains(daemon.call("p", "large", "").text, "max-payload-size");
    assert_eq!(pid(&daemon, "p"), first);
}

#[test]
fn an_unsigned_one_never_starts() {
    let project = project();
    project.replug(&["keygen", "key"]).ok();
    let save = |version: u64| {
        let first = format!("open('ran-{version}', 'w')");
        install(
            &project,
            "servers/p.py",
            &python_server("goplugin-rest", version, &first),
        );
    };
    save(1);
    let daemon = start(&project, "goplugin-rest", &["--trusted-key", "key.pub"]);
    daemon.await_error("p", "skipped", "sign");
    assert!(!project.path("ran-1").exists());
    project
        .replug(&["sign", "servers/p.py", "--key", "key"])
        .ok();
    daemon.await_answer("p", 1);
    save(2);
    daemon.await_error("p", "skipped", "sign");
    assert_eq!(daemon.ask("p").ok(), 1);
    assert!(!project.path("ran-2").exists());
}
