//! Tokens, sockets, TLS and unruly clients.

use crate::calls::running::{begin_slow_call, slow};
use replug_tests::*;
use std::io::{Read, Write};
use std::net::TcpStream;

#[test]
fn a_token_guards_all_but_the_health_routes_and_stays_secret() {
    let project = Project::with(
        "p.rs",
        plugin(r#"#[command] fn get() -> String { format!("{:?}", std::env::vars()) }"#),
    );
    let daemon = project
        .launcher(&["plugins", "--log", "trace"])
        .env("REPLUG_TOKEN", "s3cr3t-one")
        .start();
    let admitted = daemon.with_header("Authorization", "bearer s3cr3t-one");
    daemon.get("/healthz").ok();
    for (path, methods) in admitted.get("/openapi.json").ok()["paths"]
        .as_object()
        .unwrap()
    {
        for method in methods
            .as_object()
            .unwrap()
            .keys()
            .filter(|_| !path.ends_with('z'))
        {
            daemon
                .send(&method.to_uppercase(), &path.replace(['{', '}'], ""), b"")
                .error(401, "unauthorized");
        }
    }
    for wrong in [
        "Bearer s3cr3t-on",
        "Bearer s3cr3t-one1",
        "Basic s3cr3t-one",
        "s3cr3t-one",
        "Bearer ",
    ] {
        daemon
            .with_header("Authorization", wrong)
            .get("/v1/plugins")
            .error(401, "unauthorized");
    }
    admitted
        .with_header("Host", "replug.example")
        .get("/v1/plugins")
        .ok();
    admitted
        .with_header("Origin", "http://evil.example")
        .get("/v1/plugins")
        .error(403, "forbidden");
    assert_contains(daemon.cli(&["list"]).fails(1), "REPLUG_TOKEN");
    let environment = run(daemon
        .client(&["call", "p", "get"])
        .env("REPLUG_TOKEN", "s3cr3t-one"))
    .ok();
    assert!(environment.contains("PATH") && !environment.contains("s3cr3t"));
    assert!(!daemon.stop().contains("s3cr3t"));
}

#[test]
fn a_token_file_is_read_again_on_sighup_and_may_not_be_empty() {
    let project = Project::new();
    project.write("token", "\n");
    assert_contains(
        project.launcher(&["--token-file", "token"]).refusal(),
        "token must hold one word",
    );
    project.write("token", "old\r\n");
    let daemon = project.start(&["--token-file", "token"]);
    let status = |token: &str| {
        daemon
            .with_header("Authorization", &format!("Bearer {token}"))
            .get("/metrics")
            .status
    };
    project.write("token", "new");
    assert_eq!((status("old"), status("new")), (200, 401));
    daemon.hang_up();
    assert_eq!((status("old"), status("new")), (401, 200));
}

#[test]
fn a_unix_socket_survives_a_kill_but_is_not_stolen() {
    let project = Project::with("p.rs", answering(1));
    let start = || {
        let daemon = project.launcher(&["--listen", "unix:api"]).spawn();
        daemon.await_log("ready:");
        assert_eq!(
            project
                .replug(&["call", "p", "get", "--addr", "unix:api"])
                .ok(),
            "1"
        );
        daemon
    };
    drop(start());
    let daemon = start();
    assert_eq!(project.shell("stat -c %a api"), "660");
    assert_contains(
        project
            .launcher(&["--listen", "unix:api", "--data-dir", "other"])
            .refusal(),
        "cannot listen",
    );
    daemon.stop();
    assert!(!project.path("api").exists());
    project
        .launcher(&["--listen", "unix:plugins/p.rs"])
        .refusal();
    assert_eq!(project.read("plugins/p.rs"), answering(1));
}

/// Writes `key` and `cert`, and a copy of that under `name`.
pub fn issue_certificate(project: &Project, name: &str) {
    project.shell(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -days 2 \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE -keyout key -out cert
         cp cert {name}"
    ));
}

#[test]
fn tls() {
    let project = Project::with("p.rs", answering(1));
    issue_certificate(&project, "first");
    let daemon = project
        .launcher(&["--tls-cert", "cert", "--tls-key", "key"])
        .spawn();
    daemon.await_log("ready:");
    let call = |authority| {
        project.replug(&[
            "call",
            "p",
            "get",
            "--addr",
            &daemon.address,
            "--ca-cert",
            authority,
        ])
    };
    assert_eq!(call("first").ok(), "1");
    assert_eq!(
        project.shell(&format!(
            "curl -sS --noproxy '*' --cacert first -d '' {}/v1/plugins/p/commands/get",
            daemon.address
        )),
        "1"
    );
    issue_certificate(&project, "second");
    assert_contains(call("second").fails(1), "TLS with");
    daemon.hang_up();
    assert_eq!(call("second").ok(), "1");
    assert_contains(
        project
            .launcher(&["--tls-cert", "first", "--tls-key", "key"])
            .refusal(),
        "is not the key of",
    );
}

#[test]
fn slow_and_flooding_clients_starve_nobody() {
    let project = Project::with("p.rs", slow(1));
    let daemon = project.start(&["--max-connections", "20", "--max-payload-size", "256KiB"]);
    let (events, running) = (daemon.events(), begin_slow_call(&project, &daemon, "p"));
    let open = |start: &[u8]| {
        let mut stream = TcpStream::connect(&daemon.address).unwrap();
        // The daemon may have closed it already.
        let _ = stream.write_all(start);
        stream
    };
    let head = "POST /v1/plugins/p/commands/get HTTP/1.1\r\nHost: localhost\r\nContent-Length: 262144\r\n\r\n";
    let starts = [
        Vec::new(),
        b"GET /healthz HT".to_vec(),
        [head.as_bytes(), &[b' '; 200_000]].concat(),
    ];
    let mut stalled = Vec::from_iter(starts.iter().cycle().take(200).map(|start| open(start)));
    assert_eq!(Http::new(&daemon.address).call("p", "get", "").ok(), 1);
    assert!(
        !matches!(stalled[0].read(&mut [0]), Ok(1)),
        "the oldest is closed"
    );
    wait_until("few descriptors", || proc::descriptors(daemon.pid()) < 80);
    project.write("go", "");
    assert_eq!(running.join().unwrap().ok(), 1);
    daemon.reload("p");
    events.first("update", "p");
}
