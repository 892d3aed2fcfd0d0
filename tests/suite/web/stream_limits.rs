//! What bounds a router's requests, and what still sees them.

use super::app::{self, APP, Feed, Socket, ask, await_notes, connect, read_head, status};
use axum::body::Body;
use axum::http::Request;
use http_body_util::BodyExt;
use pollster::block_on;
use replug_tests::*;
use std::io::{Read, Write};

in_both_modes! {
    fn waiting_requests_hold_no_thread_unless_an_operator_limits_them(mode) {
        let project = Project::with("p.rs", APP);
        let (daemon, web) = app::start(&project, mode, &["--call-timeout", "5m"]);
        let mut waiting = Vec::from_iter((0..300).map(|_| ask(&web, "/p/wait/go")));
        await_notes(&web, "begun", 300);
        let all = [vec![daemon.pid()], proc::children(daemon.pid())].concat();
        let threads: u64 = all.iter().map(|pid| proc::field(*pid, "status", "Threads")).sum();
        assert!(threads < 60, "{threads} threads");
        project.write("go", "");
        waiting.iter_mut().for_each(|request| assert_eq!(status(request), 200));
        daemon.stop();

        // 64 is also the default.
        let (_daemon, web) = app::start(&project, mode, &["--max-running-calls", "64", "--max-waiting-calls", "1"]);
        let _stream = Feed::open(&web, "/p/ticks");
        let mut waiting = Vec::from_iter((0..66).map(|_| ask(&web, "/p/wait/later")));
        wait_until("one to be refused", || {
            waiting.iter().any(|request| {
                request.set_nonblocking(true).unwrap();
                let has_answer = request.peek(&mut [0]).is_ok();
                request.set_nonblocking(false).unwrap();
                has_answer
            })
        });
        project.write("later", "");
        let mut statuses = Vec::from_iter(waiting.iter_mut().map(status));
        statuses.sort();
        assert_eq!(statuses, [vec![200; 65], vec![503]].concat());
    }

    fn the_timeout_is_for_the_head_and_a_request_is_limited_by_its_plugin(mode) {
        let project = Project::with("p.rs", APP);
        project.save("q.rs", plugin(r#"#[route("/")] fn any() {} #[command] fn get(_text: String) {}"#));
        project.write("replug.toml", "[plugins.p]\nmax-payload-size = '2MB'\n[plugins.q]\nmax-payload-size = 10");
        let flags = ["--config", "replug.toml", "--max-payload-size", "100KB", "--call-timeout", "3s", "--access-log"];
        let (daemon, web) = app::start(&project, mode, &flags);
        let id = "4bf92f3577b34da6a3ce929d0e0e4736";
        let traced = web.with_header("traceparent", &format!("00-{id}-00f067aa0ba902b7-01"));
        let _stream = Feed::open(&traced, "/p/logging");
        let mut upload = connect(&web);
        write!(upload, "POST /p/sum HTTP/1.1\r\nHost: a\r\nContent-Length: 100000\r\n\r\na").unwrap();
        assert_eq!(web.get("/p/wait/never").status, 504);
        await_notes(&web, "handler dropped", 1);

        // Both have now outlasted the timeout.
        let steps = daemon.log().matches(" has Ok(0)").count();
        wait_until("the stream to go on", || daemon.log().matches(" has Ok(0)").count() > steps + 5);
        upload.write_all(&[0; 99_999]).unwrap();
        assert_eq!(status(&mut upload), 200);
        let log = daemon.log();
        let mut own = log.lines().filter(|line| line.contains(" has ") && line.contains("step ") || line.contains("GET /p/logging"));
        assert!(log.contains("GET /p/logging") && own.all(|line| line.contains(id) && !line.contains("Err")), "{log}");

        assert_eq!(web.send("POST", "/p/sum", &[0; 2_000_000]).text, "2000000 0");
        assert_eq!(web.send("POST", "/p/sum", &[0; 2_000_001]).status, 413);
        let mut endless = connect(&web);
        write!(endless, "POST /p/sum HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nffffff\r\n").unwrap();
        endless.write_all(&[0; 2_100_000]).unwrap();
        assert_eq!(status(&mut endless), 413);
        assert_eq!(web.get("/p/big/5").text.len(), 5 << 20);
        assert_eq!([10, 11].map(|size| web.send("POST", "/q/", &vec![0; size]).status), [204, 413]);
        assert_contains(daemon.call("q", "get", r#""123456789""#).error(413, "too_large"), "over 10 bytes");
        assert_eq!(daemon.call("p", "hits", " ".repeat(200_000) + "[]").ok(), 0);
    }

    fn a_handler_that_blocks_for_ever_is_found(mode) {
        let project = Project::with("p.rs", APP);
        let (daemon, web) = app::start(&project, mode, &["--call-timeout", "2s"]);
        let first = web.get("/p/version").text;
        assert_eq!(web.get("/p/block").status, 504);
        if mode == "process" {
            daemon.await_log("crashed: a task could not be dropped for 2s");
            assert_ne!(web.get("/p/version").text, first);
            wait_until("the old worker to end", || proc::children(daemon.pid()).len() == 1);
        } else {
            let _more = [(); 2].map(|()| ask(&web, "/p/block"));
            wait_until("it to fail", || daemon.plugin("p")["health"] == "failing");
            assert_contains(&daemon.plugin("p")["health_reason"], "blocks its thread");
            project.write("unblock", "");
            wait_until("it to recover", || web.get("/p/version").status == 200 && daemon.plugin("p")["health"] == "ok");
        }
    }
}

#[test]
fn a_crash_ends_its_streams_and_fails_a_probation() {
    let project = Project::with("p.rs", APP);
    let (daemon, web) = app::start(&project, "process", &[]);
    let (events, socket) = (Feed::open(&web, "/p/ticks"), Socket::open(&web, "/p/ws"));
    assert_eq!(web.get("/p/crash").status, 500);
    events.finish().expect_err("it is broken off");
    assert_eq!(socket.close_code(), 1011);
    daemon.await_log("GET /crash failed: the worker was killed by SIGABRT");
    assert_eq!(web.get("/p/hit").text, "1");
    assert_eq!(
        daemon.metric(r#"command_errors_total{plugin="p",command="*",code="crash"}"#),
        3.0
    );

    // Another source, which the cache has too.
    let good = daemon.plugin("p")["serving"].clone();
    project.save("p.rs", APP.replace("#[init]", "#[init(exclusive)]"));
    wait_until("the edit", || daemon.plugin("p")["serving"] != good);
    wait_until("it to be taken back", || {
        daemon.plugin("p")["serving"] == good || web.get("/p/crash").status == 0
    });
    assert_contains(&daemon.plugin("p")["error"], "SIGABRT");
}

#[test]
fn a_failure_after_the_head_is_told_and_counted_and_so_is_a_client_that_leaves() {
    let project = Project::with("p.rs", APP);
    let (daemon, web) = app::start(&project, "process", &[]);
    let errors = |code| {
        daemon.metric(&format!(
            r#"command_errors_total{{plugin="p",command="*",code="{code}"}}"#
        ))
    };
    let mut socket = Socket::open(&web, "/p/ws");
    socket.0.send("panic".into()).unwrap();
    assert_eq!((socket.close_code(), errors("panic")), (1011, 1.0));

    // Without chunks, an ordinary close would say that the response is complete.
    let without_chunks = |path| {
        let mut stream = connect(&web);
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_end(&mut Vec::new())
    };
    without_chunks("/p/broken").unwrap_err();
    assert!(without_chunks("/p/big/3").unwrap() > 3 << 20);
    assert_eq!(errors("plugin_error"), 1.0);

    let waiting = ask(&web, "/p/wait/never");
    await_notes(&web, "begun", 1);
    drop((waiting, Socket::open(&web, "/p/deaf")));
    wait_until("the socket to be given up", || {
        daemon.plugin("p")["streams"] == 0
    });
    assert_eq!(errors("bad_arguments"), 1.0);
}

#[test]
fn a_full_listener_closes_idle_connections_and_then_turns_new_ones_away() {
    let project = Project::with("p.rs", APP);
    let (daemon, web) = app::start(&project, "process", &["--max-connections", "4"]);
    let mut upload = connect(&web);
    write!(
        upload,
        "POST /p/sum HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n"
    )
    .unwrap();
    assert_eq!(status(&mut upload), 100);
    let (mut socket, mut download) = (Socket::open(&web, "/p/ws"), ask(&web, "/p/big/100"));
    assert_eq!(status(&mut download), 200);
    let mut idle = ask(&web, "/p/empty");
    assert_eq!(status(&mut idle), 204);

    let mut events = ask(&web, "/p/ticks");
    assert_eq!(status(&mut events), 200);
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);
    let refusal = read_head(&mut ask(&web, "/p/empty"));
    assert!(
        refusal.contains(" 503 ") && refusal.contains("connection: close"),
        "{refusal}"
    );
    daemon.await_log("all 4 connections are busy");
    upload.write_all(b"abcd").unwrap();
    assert_eq!(status(&mut upload), 200);
    assert_eq!(socket.exchange("a"), "a".into());
    download.read_exact(&mut vec![0; 100 << 20]).unwrap();
    events.read_exact(&mut [0; 100]).unwrap();
}

#[test]
fn one_peer_cannot_keep_all_connections_from_the_others() {
    let project = Project::with("p.rs", APP);
    let (_daemon, web) = app::start(&project, "process", &["--max-connections", "4"]);
    let _all = [(); 4].map(|()| Socket::open(&web, "/p/ws"));
    let curl = |from| {
        project.shell(&format!(
            "curl -sw '%{{http_code}}' -o /dev/null --interface {from} {}/p/empty",
            web.address
        ))
    };
    assert_eq!([curl("127.0.0.1"), curl("127.0.0.2")], ["503", "204"]);
}

#[test]
fn a_host_with_no_runtime_streams_from_a_router_until_it_shuts_down() {
    let project = Project::with("p.rs", APP);
    let builder = crate::embedding::library::builder(&project).profile(replug::Profile::Dev);
    let replug = builder.watch(project.path("plugins")).start().unwrap();
    replug.ready().unwrap();
    let ask = |method, path, body: Vec<u8>| {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .body(Body::from(body));
        block_on(replug.stream_web("p", request.unwrap()))
            .unwrap()
            .into_body()
    };
    let echoed = block_on(ask("POST", "/echo", vec![7; 1 << 20]).collect()).unwrap();
    assert!(echoed.to_bytes() == vec![7; 1 << 20]);
    let whole = block_on(replug.serve_web("p", Request::get("/big/2").body(b"").unwrap()));
    assert_eq!(whole.unwrap().body().as_ref().len(), 2 << 20);

    let mut events = ask("GET", "/ticks", Vec::new());
    let first = block_on(events.frame())
        .unwrap()
        .unwrap()
        .into_data()
        .unwrap();
    assert!(first.starts_with(b"data: 0\n\n"));
    wait_until("one stream", || {
        replug.plugin("p").unwrap().counters().streams == 1
    });
    replug.shutdown();
    block_on(events.collect()).expect("it ends cleanly");
}
