//! `#[route]`, and the `--web` listener.

use crate::daemon::activation::loopback;
use replug_tests::*;
use serde_json::json;
use std::io::{Read, Write};
use std::net::TcpStream;

const ROUTES: &str = r#"
#[route("GET /")] fn home(request: Request) -> String {
    format!("home of {}", request.header("x-forwarded-prefix").unwrap())
}
#[route("/seen/{id}/{*rest}")] fn seen(request: Request) -> Result<Response> {
    Response::json(json!([
        request.method, request.path, request.query_value("q"), request.param("id"),
        request.param("rest"), request.header("X-Mine"), request.peer,
    ]))
}
#[route("POST /echo")] fn echo(request: Request) -> Response { Response::bytes("image/png", request.body) }
#[route("POST /twice")] fn twice(request: Request) -> Response { Response::bytes("a/b", request.body.repeat(2)) }
#[route("POST /header")] fn header(request: Request) -> Result<Response> {
    let (status, name, value): (u16, String, String) = serde_json::from_slice(&request.body)?;
    Ok(Response::text("body").with_status(status).with_header(name, value))
}
#[route("/error")] fn error() -> Result<()> { Err("the password is hush".into()) }
#[route("/panic")] fn panics() { panic!("the password is hush") }
#[route("/absent")] fn absent() -> Result<()> { Err(replug_sdk::ClientError::not_found("no such tea").into()) }
#[route("/late")] fn late() -> Result<()> { fail_late() }
#[command] fn fail_late() -> Result<()> {
    log::info!("begun");
    let file = host::data_dir()?.join("go");
    while std::fs::remove_file(&file).is_err() { std::thread::sleep(std::time::Duration::from_millis(5)) }
    Err("too late".into())
}
#[route("/slow")] fn slow() { std::thread::sleep(std::time::Duration::from_secs(5)) }
#[command] fn get() -> i64 { 1 }
"#;

pub fn start(project: &Project, flags: &[&str]) -> (Daemon, Http) {
    let daemon = project.start(&[&["--web", "127.0.0.1:0"], flags].concat());
    let web = daemon.web();
    (daemon, web)
}

#[track_caller]
pub fn assert_echoes_10_mb(web: &Http, path: &str) {
    let mut sent = vec![0; 10_000_000];
    fastrand::Rng::with_seed(16).fill(&mut sent);
    let mut response = web.open("POST", path, &sent).unwrap();
    let body = response.body_mut().with_config().limit(1 << 30);
    assert!(body.read_to_vec().unwrap() == sent);
}

/// All that the server sends on one connection, for `first` and then a request for `/p/`.
fn converse(web: &Http, first: &str) -> String {
    let mut stream = TcpStream::connect(&web.address).unwrap();
    let last = "GET /p/ HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";
    write!(stream, "{first}{last}").unwrap();
    let mut all = String::new();
    stream.read_to_string(&mut all).unwrap();
    all
}

in_both_modes! {
    fn a_route_gets_the_request_as_it_was_sent(mode) {
        let project = Project::with("p.rs", plugin(ROUTES));
        let (daemon, web) = start(&project, &["--isolation", mode]);
        assert_eq!(
            web.with_header("x-mine", "a, b").put("/p/seen/a%2Fb/c/d?q=%C3%A9+x", "").ok(),
            json!(["PUT", "/seen/a%2Fb/c/d", "é x", "a/b", "c/d", "a, b", "127.0.0.1"])
        );
        for path in ["/p", "/p/", "/p?x"] {
            assert_eq!(web.with_header("x-forwarded-prefix", "//else").get(path).text, "home of /p");
        }
        assert_echoes_10_mb(&web, "/p/echo");
        let marked = web.open("POST", "/p/echo", b"\xFF\xFEa\0").unwrap();
        assert_eq!(marked.headers()["content-type"], "image/png");
        assert_eq!(marked.into_body().read_to_vec().unwrap(), b"\xFF\xFEa\0");
        let refused = web.open("GET", "/p/echo", b"").unwrap();
        assert_eq!(refused.status(), 405);
        assert_eq!(refused.headers()["allow"], "POST");
        assert_eq!(web.send("HEAD", "/p/", b"").status, 200);
        assert_eq!(web.get("/p/nowhere").status, 404);
        assert_contains(daemon.cli(&["show", "p"]).ok(), "POST /echo");
        project.delete("p.rs");
        wait_until("its routes to go", || web.get("/p/").status == 404);
    }

    fn a_failure_shows_only_its_request_id_and_limits_apply(mode) {
        let project = Project::with("p.rs", plugin(ROUTES));
        let limits = ["--isolation", mode, "--call-timeout", "2s", "--max-payload-size", "1MiB"];
        let (daemon, web) = start(&project, &limits);
        for path in ["/p/error", "/p/panic"] {
            let answer = web.get(path);
            let id = answer.text.strip_prefix("500 Internal Server Error\nrequest id: ").unwrap().trim();
            assert_eq!(id.len(), 32);
            wait_until("the cause in the log", || {
                daemon.log().lines().any(|line| line.contains(id) && line.contains("hush"))
            });
        }
        assert_eq!(web.get("/p/absent"), Answer { status: 404, text: "no such tea".into() });
        assert_eq!(web.send("POST", "/p/twice", &[0; 600_000]).status, 500);
        let mut stream = TcpStream::connect(&web.address).unwrap();
        let large = "POST /p/echo HTTP/1.1\r\nHost: a\r\nContent-Length: 2000000\r\n\r\n";
        assert_contains(crate::daemon::stopping::exchange(&mut stream, large), "413");
        assert_eq!(web.get("/p/slow").status, 504);
        wait_until("it to answer again", || web.get("/p/").status == 200);
    }

    fn a_request_whose_client_hangs_up_is_logged_and_counted(mode) {
        let project = Project::with("p.rs", plugin(ROUTES));
        let (daemon, web) = start(&project, &["--isolation", mode, "--access-log", "--data-dir", "data"]);
        let requests = [(&web, "/p/late", "/late"), (&daemon.http, "/v1/plugins/p/commands/fail_late", "fail_late")];
        for ((http, path, name), count) in requests.into_iter().zip(1..) {
            let mut stream = TcpStream::connect(&http.address).unwrap();
            write!(stream, "POST {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
            wait_until("it to begin", || daemon.log().matches("begun").count() == count);
            drop(stream);
            wait_until("its line", || daemon.log().matches("status=499").count() == count);
            wait_until("it to be counted", || {
                project.shell("find data -type d -name p -exec touch {}/go ';'");
                daemon.get("/metrics").text.contains(&format!(r#"command="{name}",code="plugin_error"}} 1"#))
            });
            project.shell("find data -name go -delete");
        }
        daemon.await_log("/late failed: too late");
    }

    fn no_header_or_status_that_a_plugin_sets_breaks_the_response(mode) {
        let project = Project::with("p.rs", plugin(ROUTES));
        let (_daemon, web) = start(&project, &["--isolation", mode]);
        let long = "x".repeat(100_000);
        for (status, name, value, expected) in [
            (200, "x-a", "1\r\nset-cookie: forged", 500),
            (200, "x-a\r\nset-cookie", "forged", 500),
            (200, "x-a", "1\0", 500),
            (200, "", "1", 500),
            (200, "x a", "1", 500),
            (200, "x-a", &long, 500),
            (200, "x-a", "é", 200),
            (200, "Content-Length", "1", 200),
            (200, "content-length", "99999", 200),
            (200, "Transfer-Encoding", "chunked", 200),
            (200, "Connection", "close", 200),
            (200, "x-request-id", "forged", 200),
            (101, "upgrade", "websocket", 500),
            (100, "x-a", "1", 500),
            (0, "x-a", "1", 500),
            (999, "x-a", "1", 500),
            (204, "content-length", "4", 204),
            (304, "x-a", "1", 304),
        ] {
            let body = json!([status, name, value]).to_string();
            let length = body.len();
            let request = format!("POST /p/header HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n{body}");
            let all = converse(&web, &request);
            let (head, rest) = all.split_once("\r\n\r\n").unwrap();
            assert!(head.starts_with(&format!("HTTP/1.1 {expected} ")), "{status} {name}: {all}");
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
            let next = &rest[length.map_or(0, |length| length.parse().unwrap())..];
            assert!(next.starts_with("HTTP/1.1 200 OK") && next.ends_with("home of /p"), "{all}");
            assert!(!all.contains("forged") && !head.contains("chunked"), "{all}");
        }
    }
}

#[test]
fn no_route_of_the_api_is_on_the_web_listener_and_no_plugins_on_the_apis() {
    let project = Project::with("p.rs", plugin(ROUTES));
    project.save("v1.rs", answering(1));
    let (daemon, web) = start(&project, &[]);
    let document = daemon.get("/openapi.json").ok();
    for (path, methods) in document["paths"].as_object().unwrap() {
        let path = path.replace("{name}", "p").replace("{command}", "get");
        for method in methods.as_object().unwrap().keys() {
            let answer = web.send(&method.to_uppercase(), &path.replace(['{', '}'], ""), b"");
            assert_eq!(answer.status, 404, "{method} {path}");
            assert!(answer.text.starts_with("404 Not Found\nrequest id"));
        }
    }
    for path in [
        "/",
        "/console/app.js",
        "/p/../v1/plugins",
        "//v1/plugins",
        "/p/get",
    ] {
        assert_eq!(web.get(path).status, 404, "{path}");
    }
    assert_eq!(daemon.get("/p/").status, 404);
    daemon
        .with_header("Origin", &format!("http://{}", web.address))
        .call("p", "get", "")
        .error(403, "forbidden");
}

#[test]
fn the_config_mounts_a_plugin_elsewhere_and_sighup_moves_it() {
    let project = Project::new();
    for name in ["p", "q", "r"] {
        project.save(&format!("{name}.rs"), plugin(ROUTES));
    }
    let mount = |p: &str, q: &str| {
        project.write(
            "replug.toml",
            format!("plugins.p.mount = {p:?}\nplugins.q.mount = {q:?}"),
        );
    };
    mount("/", "/r/v2/");
    let (daemon, web) = start(&project, &["--config", "replug.toml"]);
    assert_eq!(web.get("/").text, "home of ");
    assert_eq!(web.get("/seen/1/2").ok()[1], "/seen/1/2");
    assert_eq!(web.get("/r/v2").text, "home of /r/v2");
    assert_eq!(web.get("/r").text, "home of /r");
    assert_eq!([web.get("/q").status, web.get("/r/v22").status], [404; 2]);
    mount("/r", "/b");
    daemon.hang_up();
    daemon.await_log("hides the routes of r");
    mount("/a", "/b");
    daemon.hang_up();
    assert_eq!((web.get("/").status, web.get("/a").status), (404, 200));
    for (q, complaint) in [
        ("/a/", "is mounted at"),
        ("b", "not a path"),
        ("/../b", "not a path"),
    ] {
        mount("/a", q);
        daemon.hang_up();
        assert_contains(daemon.log().lines().last().unwrap(), complaint);
        assert_eq!(web.get("/b").text, "home of /b");
    }
}

#[test]
fn a_route_that_cannot_be_served_keeps_its_version_out() {
    let project = Project::with("p.rs", plugin(ROUTES));
    let (daemon, web) = start(&project, &[]);
    for (route, complaint) in [
        ("GET /", "is there twice"),
        ("GET /users/:id", "write `{id}`"),
        ("/seen/{other}/{*rest}", "change its path"),
    ] {
        project.save(
            "p.rs",
            plugin(&format!("{ROUTES} #[route({route:?})] fn more() {{}}")),
        );
        daemon.await_error("p", "failed", complaint);
        assert_eq!(web.get("/p").status, 200);
    }
}

#[test]
fn tls_covers_it() {
    let project = Project::with("p.rs", plugin(ROUTES));
    crate::security::access::issue_certificate(&project, "first");
    let flags = [
        "--tls-cert",
        "cert",
        "--tls-key",
        "key",
        "--web",
        "127.0.0.1:0",
    ];
    let daemon = project.launcher(&flags).spawn();
    daemon.await_log("ready:");
    let log = daemon.log();
    let url = log
        .split_once("routes are on ")
        .unwrap()
        .1
        .lines()
        .next()
        .unwrap();
    let curl = format!("curl -sS --noproxy '*' --cacert cert {url}/p");
    assert_eq!(project.shell(&curl), "home of /p");
}

#[test]
fn a_passed_socket_is_for_the_web_alone_and_holds_requests_over_a_restart() {
    let project = Project::with(
        "p.rs",
        plugin(r#"#[route("/")] fn one() -> &'static str { "1" }"#),
    );
    let (socket, address) = loopback();
    let flags = ["--web", &address, "--listen", "127.0.0.1:0"];
    let start = || project.launcher(&flags).with_socket(&socket).spawn();
    let (daemon, web) = (start(), Http::new(&address));
    wait_until("its first build", || {
        let status = web.get("/p").status;
        assert!([200, 503].contains(&status), "{status}");
        status == 200
    });
    daemon.await_log("ready:");
    assert_eq!(web.get("/v1/plugins").status, 404);
    daemon.stop();
    let early = std::thread::spawn(move || web.get("/p").ok());
    let _daemon = start();
    assert_eq!(early.join().unwrap(), 1);
}
