//! Sockets that are passed to the daemon, as systemd passes them.

use crate::daemon::stopping::exchange;
use replug_tests::*;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

const LIST: &str = "GET /v1/plugins HTTP/1.1\r\nHost: localhost\r\n\r\n";

pub fn loopback() -> (TcpListener, String) {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

#[test]
fn restarts_refuse_no_connection_and_fail_no_request() {
    let project = Project::new();
    let (socket, address) = loopback();
    let start = || project.launcher(&[]).with_socket(&socket).start();
    let mut daemon = start();
    // The callers end when this is dropped.
    let answered = Arc::new(AtomicU64::new(0));
    let callers = [true, false].repeat(4).into_iter().map(|keeps_alive| {
        let (address, answered) = (address.clone(), Arc::downgrade(&answered));
        std::thread::spawn(move || {
            let mut kept = None;
            while answered.strong_count() > 0 {
                let stream = kept.take();
                let stream = stream.unwrap_or_else(|| TcpStream::connect(&address).unwrap());
                let head = exchange(&stream, LIST);
                assert_contains(&head, "200 OK");
                if let Some(count) = answered.upgrade() {
                    count.fetch_add(1, Ordering::Relaxed);
                }
                if keeps_alive && !head.contains("connection: close") {
                    kept = Some(stream);
                }
            }
        })
    });
    let callers = Vec::from_iter(callers);
    for _ in 0..5 {
        let before = answered.load(Ordering::Relaxed);
        wait_until("requests", || {
            answered.load(Ordering::Relaxed) > before + 100
        });
        daemon.stop();
        daemon = start();
    }
    drop(answered);
    for caller in callers {
        caller.join().unwrap();
    }
}

#[test]
fn a_passed_unix_socket_outlives_the_daemon_and_is_not_bound_again() {
    let project = Project::new();
    let socket = UnixListener::bind(project.path("socket")).unwrap();
    for flags in [&[][..], &["--listen", "unix:socket"]] {
        let early = UnixStream::connect(project.path("socket")).unwrap();
        let daemon = project.launcher(flags).with_socket(&socket).spawn();
        assert_contains(exchange(early, LIST), "200 OK");
        assert_eq!(daemon.stop().matches("listening on").count(), 1);
    }
}

#[test]
fn a_configured_address_is_served_as_well_unless_it_is_the_passed_one() {
    let project = Project::new();
    let (socket, address) = loopback();
    let launch = |listen| {
        let launcher = project.launcher(&["--listen", listen]);
        launcher.with_socket(&socket).start()
    };
    let daemon = launch("127.0.0.1:0");
    assert_ne!(daemon.address, address);
    Http::new(&address).get("/healthz").ok();
    daemon.stop();
    assert_eq!(launch(&address).address, address);
}

#[test]
fn the_token_and_tls_apply_to_passed_sockets() {
    let project = Project::new();
    project.write("token", "secret");
    project.shell(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert \
         -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    let secure = ["--token-file=token", "--tls-cert=cert", "--tls-key=key"];
    let list = |address: &str, flags: &[&str]| {
        project.replug(&[&["list", "--ca-cert=cert", "--addr", address], flags].concat())
    };
    let (tcp, address) = loopback();
    let daemon = project.launcher(&secure).with_socket(&tcp).spawn();
    assert_eq!(daemon.address, format!("https://{address}"));
    list(&daemon.address, &["--token-file=token"]).ok();
    assert_contains(list(&daemon.address, &[]).fails(1), "token is missing");
    daemon.stop();

    // The package passes its socket to a daemon that is configured for HTTPS, too.
    let unix = UnixListener::bind(project.path("socket")).unwrap();
    let both = [&secure[..], &["--listen", "127.0.0.1:0"]].concat();
    let daemon = project.launcher(&both).with_socket(&unix).spawn();
    list(&daemon.address, &["--token-file=token"]).ok();
    list("unix:socket", &["--token-file=token"]).ok();
    assert_contains(list("unix:socket", &[]).fails(1), "token is missing");
    daemon.stop();
    let refusal = project.launcher(&secure).with_socket(&unix).refusal();
    assert_contains(refusal, "a Unix socket takes no TLS");
}

#[test]
fn a_public_socket_without_a_token_is_refused_and_so_is_one_that_does_not_listen() {
    let project = Project::new();
    // In a network namespace of its own, where nobody can reach it.
    let public = "import os, socket, sys
os.set_inheritable(socket.create_server(('0.0.0.0', 0)).detach(), True)
os.environ.update(LISTEN_FDS='1', LISTEN_PID=str(os.getpid()))
os.execv(sys.argv[1], sys.argv[1:])";
    let launcher = project.launcher(&[]);
    let launcher = launcher.through(&["unshare", "-Urn", "python3", "-c", public]);
    assert_contains(launcher.refusal(), "needs a token");

    let datagrams = UdpSocket::bind("127.0.0.1:0").unwrap();
    let refusal = project.launcher(&[]).with_socket(datagrams).refusal();
    assert_contains(refusal, "ListenStream=");
}

#[test]
fn variables_that_are_meant_for_another_process_are_ignored() {
    let project = Project::new();
    let launcher = project.launcher(&[]).env("LISTEN_FDS", "1");
    launcher.env("LISTEN_PID", "1").start().stop();
}

in_both_modes! {
    fn no_child_gets_the_socket_or_its_variables(mode) {
        let project = Project::with("p.rs", plugin(
            r#"#[command] fn get() -> Result<String> {
                let child = std::process::Command::new("sh").args(["-c", "env; ls -l /proc/self/fd"]).output()?;
                Ok(String::from_utf8(child.stdout)?)
            }"#,
        ));
        let (socket, _) = loopback();
        let launcher = project.launcher(&["--isolation", mode]).with_socket(&socket);
        let seen = launcher.env("LISTEN_ADDR", "the plugin's own").start().ask("p").ok();
        let seen = seen.as_str().unwrap();
        assert_eq!(seen.matches("LISTEN_").count(), 1, "{seen}");
        assert_contains(seen, "LISTEN_ADDR=");
        let inode = rustix::fs::fstat(&socket).unwrap().st_ino;
        assert!(!seen.contains(&format!("socket:[{inode}]")), "{seen}");
    }
}
