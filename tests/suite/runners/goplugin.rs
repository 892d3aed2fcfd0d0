//! What is particular to quadroops/goplugin: its payloads, and its config.

use crate::runners::executables::install;
use crate::runners::servers::{project, start};
use replug_tests::*;
use serde_json::json;

#[test]
fn a_reply_is_json_or_text_or_base64() {
    for convention in ["goplugin-rest", "goplugin-grpc"] {
        let project = project();
        install(&project, "servers/p.py", &python_server(convention, 1, ""));
        let daemon = start(&project, convention, &[]);
        let exact = r#"{"b":20000000000000000001,"a":[1.10]}"#;
        assert_eq!(daemon.call("p", "echo", exact).text, exact);
        for (hex, result) in [
            ("6869", "hi"),
            ("", ""),
            ("c3a9", "é"),
            ("ff00", "/wA="),
            ("7b", "{"),
        ] {
            assert_eq!(daemon.call("p", "bytes", json!(hex)).ok(), result);
        }
        assert_eq!(daemon.call("p", "any%20name%22", "").ok(), 1);
        let large = json!("x".repeat(3_000_000));
        assert!(daemon.call("p", "echo", &large).ok() == large);
        assert_eq!(
            daemon.post("/v1/commands/*", "").ok()["responses"],
            json!([])
        );
    }
}

#[test]
fn a_connection_is_kept_until_either_side_closes_it() {
    let project = project();
    let server = python_server("goplugin-rest", 1, "").replace(
        "        try:\n",
        r#"        if request["command"] in ("port", "last"):
            self.close_connection = request["command"] == "last"
            body = json.dumps({"data": {"response": str(self.client_address[1]).encode().hex()}})
            self.wfile.write(b"HTTP/1.1 202 Ok\r\nTransfer-Encoding: chunked\r\n\r\n")
            for chunk in (body[:9], body[9:], ""):
                self.wfile.write(f"{len(chunk):x}\r\n{chunk}\r\n".encode())
            return
        try:
"#,
    );
    install(&project, "servers/p.py", &server);
    let daemon = start(&project, "goplugin-rest", &[]);
    let port = |command| daemon.call("p", command, "").ok().as_u64().unwrap();
    let is_open = |port: u64| {
        let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let mut rows = sockets
            .lines()
            .map(|row| Vec::from_iter(row.split_whitespace()));
        rows.any(|row| row[1].ends_with(&format!(":{port:04X}")) && row[3] == "01")
    };
    wait_until("two calls on one connection", || {
        port("port") == port("port")
    });
    let closed = port("last");
    wait_until("the server to close it", || !is_open(closed));
    let idle = port("port");
    wait_until("replug to close an idle one", || !is_open(idle));
}

#[test]
fn an_answer_may_come_before_a_large_request_has_been_read() {
    let project = project();
    let server = python_server("goplugin-rest", 1, "").replace(
        "        request = json.loads(",
        r#"        import os, time
        length = int(self.headers["Content-Length"])
        if length > 20_000_000:
            self.close_connection = True
            return self.answer(413, {"message": "too much"})
        self.answer(202, {"data": {"response": "31"}})
        while not os.path.exists(FOLDER + "/go"):
            time.sleep(0.005)
        return print("missing:", length - len(self.rfile.read(length)))
        request = json.loads("#,
    );
    let server = server.replace("FOLDER", &format!("{:?}", project.path("")));
    install(&project, "servers/p.py", &server);
    let daemon = start(&project, "goplugin-rest", &[]);
    let call = |length| daemon.call("p", "any", json!("x".repeat(length)));
    assert_eq!(call(8_000_000).ok(), 1);
    project.write("go", "");
    wait_until("the server to read", || daemon.log().contains("missing:"));
    assert_contains(daemon.log(), "missing: 0");
    assert_contains(call(11_000_000).error(500, "plugin_error"), "too much");
}

#[test]
fn one_that_listens_beyond_loopback_is_warned_of() {
    let project = project();
    let server = python_server("goplugin-rest", 1, "").replace("\"127.0.0.1\"", "\"0.0.0.0\"");
    install(&project, "servers/p.py", &server);
    // In a network of its own, where every interface is only loopback.
    let flags = [
        "--exec-dir",
        "servers",
        "--exec-convention",
        "goplugin-rest",
    ];
    let launcher = project.launcher(&flags).through(&["unshare", "-Urn"]);
    let daemon = launcher.after("ip link set lo up").launch();
    daemon.await_log("it listens on 0.0.0.0");
    daemon.await_log("1 of 1 plugins serve");
}

/// One server that is run by itself, one through an interpreter, and one of another host.
fn config(project: &Project) -> String {
    let md5 = |file| project.shell(&format!("md5sum {file}"))[..32].to_owned();
    let (first, second) = (md5("bin/one"), md5("scripts/two.py").to_uppercase());
    format!(
        r#"[meta]
version = "1.0.0"
[settings]
debug = true
[plugins]
    [plugins.first]
    author = "someone"
    md5 = "{first}"
    exec = {one:?}
    exec_args = ["-port", "1"]
    exec_file = {one:?}
    exec_time = 5
    comm_type = "rest"
    [plugins.second]
    md5 = "{second}"
    exec = "python3"
    exec_args = ["./scripts/two.py"]
    exec_file = "scripts/two.py"
    comm_type = "grpc"
    [plugins.third]
    exec = "/nowhere"
    comm_type = "nano"
[hosts.web]
plugins = ["first", "second"]
"#,
        one = project.path("bin/one")
    )
}

fn with_config() -> Project {
    let project = project();
    install(&project, "bin/one", &python_server("goplugin-rest", 1, ""));
    install(
        &project,
        "bin/unlisted",
        &python_server("goplugin-rest", 0, ""),
    );
    project.write(
        "scripts/two.py",
        python_server("goplugin-grpc", 2, "print(sys.argv[0])"),
    );
    project.write("goplugin.toml", config(&project));
    project
}

const FLAGS: [&str; 4] = [
    "--exec-goplugin",
    "goplugin.toml",
    "--exec-goplugin-host",
    "web",
];

#[test]
fn its_config_is_read_as_it_is_and_md5_is_checked() {
    let project = with_config();
    let daemon = project.start(&FLAGS);
    assert_eq!(
        (daemon.ask("first").ok(), daemon.ask("second").ok()),
        (json!(1), json!(2))
    );
    assert_eq!(daemon.metric(r#"plugins{status="ready"}"#), 2.0);
    assert_eq!(daemon.plugin("first")["authors"], json!(["someone"]));
    assert_contains(daemon.cli(&["show", "second", "--log"]).ok(), "/running/");

    install(&project, "bin/one", &python_server("goplugin-rest", 3, ""));
    daemon.await_error("first", "failed", "is not the `md5` in");
    assert_eq!(daemon.ask("first").ok(), 1);
    project.write("goplugin.toml", config(&project));
    daemon.await_answer("first", 3);
    daemon.hang_up();
    assert!(!daemon.log().contains("need a restart"));

    project.shell("rm scripts/two.py");
    daemon.await_gone("second");

    daemon.stop();
    project.shell("mv bin away");
    let daemon = project.start(&FLAGS);
    daemon.await_answer("first", 3);
    assert_contains(daemon.notes(), "second is not run, as there is no file");
}

#[test]
fn a_mistake_in_its_config_is_named() {
    let project = with_config();
    let good = project.read("goplugin.toml");
    let check = || project.replug(&[&["run", "--check-config"][..], &FLAGS].concat());
    for saved in as_people_save(&good) {
        project.write("goplugin.toml", saved);
        check().ok();
    }
    for (old, new, complaint) in [
        ("hosts.web", "hosts.shop", r#"choose one of ["shop"]"#),
        (
            r#""second"]"#,
            r#""third"]"#,
            r#""third": its `comm_type` is "nano""#,
        ),
        (r#""second"]"#, r#""fourth"]"#, "has no [plugins.NAME]"),
        ("exec_time = 5", "exec_time = '5'", "goplugin.toml: line 12"),
    ] {
        project.write("goplugin.toml", good.replace(old, new));
        assert_contains(check().fails(1), complaint);
    }
}
