//! Tokens that may do less than all, and the lines that say who did what.

use replug_tests::*;
use std::collections::BTreeSet;

/// Each token's name, and its `allow`.
const TOKENS: [(&str, &str); 8] = [
    ("admin", r#""admin""#),
    ("read", r#""read""#),
    ("metrics", r#""metrics""#),
    ("all-calls", r#""call:*""#),
    ("plugin", r#""call:p""#),
    ("command", r#""call:p/g*""#),
    ("other", r#""call:pp", "call:p/set""#),
    ("nothing", ""),
];

fn start(project: &Project, flags: &[&str]) -> Daemon {
    let mut config = String::new();
    for (name, allow) in TOKENS {
        project.write(name, format!("secret-{name}\n"));
        config += &format!("[[token]]\nname = {name:?}\nfile = {name:?}\nallow = [{allow}]\n");
    }
    project.write("replug.toml", config);
    let launcher = project.launcher(&[&["plugins", "--config", "replug.toml"], flags].concat());
    launcher.env("REPLUG_TOKEN", "secret-main").start()
}

fn with_token(daemon: &Daemon, name: &str) -> Http {
    daemon.with_header("Authorization", &format!("Bearer secret-{name}"))
}

#[test]
fn every_route_with_every_kind_of_token() {
    const OPEN: &str = "unknown nothing read metrics all-calls plugin command other";
    // Who may use each, besides `main` and `admin`.
    let table = [
        ("GET /healthz", OPEN),
        ("GET /readyz", OPEN),
        ("GET /metrics", "metrics"),
        ("GET /openapi.json", "read"),
        ("GET /v1/events", "read"),
        ("GET /v1/fleet", "read"),
        ("GET /v1/plugins", "read"),
        ("GET /v1/plugins/{name}", "read"),
        ("GET /v1/plugins/{name}/source", "read"),
        ("GET /v1/plugins/{name}/pages/{id}", "read"),
        ("GET /v1/plugins/{name}/log", "read"),
        ("GET /v1/plugins/{name}/state-copies", "read"),
        ("GET /v1/plugins/{name}/settings", "read"),
        ("GET /v1/topics/{topic}", "read"),
        ("PUT /v1/plugins/{name}/settings", ""),
        ("POST /v1/plugins/{name}/reload", ""),
        ("POST /v1/topics/{topic}", ""),
        ("POST /v1/commands/{command}", "all-calls"),
        (
            "POST /v1/plugins/{name}/commands/{command}",
            "all-calls plugin command",
        ),
        (
            "POST /v1/plugins/p/commands/get",
            "all-calls plugin command",
        ),
    ];
    let project = Project::with("p.rs", answering(1));
    let daemon = start(&project, &[]);
    let document = with_token(&daemon, "main").get("/openapi.json").ok();
    let mut all = BTreeSet::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        let methods = methods.as_object().unwrap().keys();
        all.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    assert_eq!(all, table.map(|(route, _)| route.to_owned()).into());

    let encoded = (
        "POST /v1/plugins/%70/commands/%67et",
        "all-calls plugin command",
    );
    for (route, allowed) in table.into_iter().chain([encoded]) {
        let route = route.replace("{name}", "p").replace("{command}", "get");
        let route = route.replace(['{', '}'], "");
        let (method, path) = route.split_once(' ').unwrap();
        for token in OPEN.split(' ').chain(["main", "admin"]) {
            let response = with_token(&daemon, token).open(method, path, b"{}");
            let refusal = Some(response.unwrap().status().as_u16())
                .filter(|status| [401, 403].contains(status));
            let expected = match token {
                "main" | "admin" => None,
                _ if allowed.split(' ').any(|name| name == token) => None,
                "unknown" => Some(401),
                _ => Some(403),
            };
            assert_eq!(refusal, expected, "{route} with {token}");
        }
    }
    let refusal = with_token(&daemon, "read").call("p", "get", "");
    assert_contains(refusal.error(403, "forbidden"), r#"add "call:p/get""#);
    assert!(!daemon.stop().contains("secret-"));
}

#[test]
fn sighup_reads_them_again_and_a_mistake_changes_nothing() {
    let project = Project::with("p.rs", answering(1));
    let daemon = start(&project, &[]);
    let status = |token| with_token(&daemon, token).call("p", "get", "").status;
    let config = project.read("replug.toml");
    project.write(
        "replug.toml",
        config.replace(r#"["read"]"#, r#"["call:p"]"#),
    );
    project.write("plugin", "secret-new");
    let stream = with_token(&daemon, "read").open("GET", "/v1/topics/news", b"");
    daemon.hang_up();
    assert_eq!(["read", "plugin", "new"].map(status), [200, 401, 200]);
    with_token(&daemon, "admin")
        .post("/v1/topics/news", "7584")
        .ok();
    let heard = stream.unwrap().into_body().read_to_string().unwrap();
    assert!(!heard.contains("7584"), "{heard}");
    for (good, bad, complaint) in [
        (r#"["read"]"#, r#"["write"]"#, "is none of"),
        (r#"file = "read""#, r#"file = "lost""#, "the token read"),
        (r#"file = "read""#, r#"file = "admin""#, "are the same"),
        (
            r#"name = "read""#,
            r#"name = "admin""#,
            "two tokens are called",
        ),
    ] {
        project.write("replug.toml", config.replace(good, bad));
        daemon.hang_up();
        daemon.await_log(complaint);
        assert_eq!(["read", "plugin", "new"].map(status), [200, 401, 200]);
    }
}

#[test]
fn changes_and_refusals_are_always_logged_and_other_requests_on_demand() {
    let project = Project::with("p.rs", answering(1));
    let lines = |log: &str, part: &str| {
        Vec::from_iter(
            log.lines()
                .filter(|line| line.contains(part))
                .map(String::from),
        )
    };
    let daemon = start(&project, &["--log", "info,replug::audit=off"]);
    with_token(&daemon, "admin")
        .post("/v1/plugins/p/reload", "")
        .ok();
    with_token(&daemon, "plugin").call("p", "get", "").ok();
    for _ in 0..200 {
        with_token(&daemon, "read")
            .call("p", "get", "")
            .error(403, "forbidden");
    }
    let page = with_token(&daemon, "metrics").get("/metrics").text;
    assert_contains(page, "replug_refused_requests_total 200");
    let log = daemon.stop();
    assert_contains(
        &lines(&log, "change: POST /v1/plugins/p/reload")[0],
        "token=\"admin\"",
    );
    let refusals = lines(&log, "refused: POST /v1/plugins/p/commands/get");
    assert!((10..100).contains(&refusals.len()), "{log}");
    assert_contains(&refusals[0], "token=\"read\"");
    assert_eq!(lines(&log, "token=\"plugin\""), [""; 0]);

    let daemon = start(&project, &["--access-log", "--log-format", "json"]);
    with_token(&daemon, "plugin")
        .post("/v1/plugins/p/commands/get?key=hush", "")
        .ok();
    let log = daemon.stop();
    let line = &lines(&log, "POST /v1/plugins/p/commands/get")[0];
    for part in [
        r#""status":200"#,
        r#""token":"plugin""#,
        r#""ms":"#,
        "127.0.0.1",
    ] {
        assert_contains(line, part);
    }
    assert!(!log.contains("hush"));
}
