//! `#[router]`, on the example that uses axum.

use crate::web::web_routes::{assert_echoes_10_mb, start};
use replug_tests::*;

const MORE: &str = r#"
    .route("/one", get(async || "1"))
    .route("/version", get(async || "first"))
    .route("/echo", post(async |body: axum::body::Bytes| body))
    .route("/never", get(std::future::pending::<()>))
    .route("/panic", get(async || -> () { panic!("hush") }))
    .route("/task", get(async || tokio::spawn(async { "spawned" }).await.unwrap()))
    .route("/peer", get(async |peer: axum::Extension<std::net::IpAddr>| peer.to_string()))
    .layer(axum::extract::DefaultBodyLimit::disable())
"#;

/// The example with more routes.
fn guestbook() -> (Project, String) {
    let project = Project::new();
    project.copy_example("guestbook");
    let source = project.read("plugins/guestbook/src/lib.rs");
    let source = source.replace("Router::new()", &format!("Router::new(){MORE}"));
    project.save("guestbook/src/lib.rs", &source);
    (project, source)
}

in_both_modes! {
    fn eight_clients_lose_no_request_through_100_reloads(mode) {
        let (project, source) = guestbook();
        let (daemon, web) = start(&project, &["--isolation", mode]);
        let form = web.with_header("Content-Type", "application/x-www-form-urlencoded");
        assert_eq!(form.post("/guestbook/entries", "name=a&message=kept").status, 303);
        let mut callers = None;
        // The first two are built, which would take long beside the clients.
        for (round, version) in ["second", "first"].iter().cycle().take(102).enumerate() {
            if round == 2 {
                callers = Some(Callers::requesting(&web, "GET", "/guestbook/one", 8));
            }
            project.save("guestbook/src/lib.rs", source.replace("\"first\"", &format!("{version:?}")));
            wait_until(version, || web.get("/guestbook/version").text == *version);
        }
        assert!(callers.unwrap().finish() > 100);
        assert_eq!(daemon.plugin("guestbook")["generation"], 103);
        assert_contains(web.get("/guestbook/").text, "kept");
    }

    fn it_is_an_ordinary_application(mode) {
        let (project, _) = guestbook();
        let (daemon, web) = start(&project, &["--isolation", mode, "--call-timeout", "4s"]);
        assert_echoes_10_mb(&web, "/guestbook/echo");
        assert_eq!(web.get("/guestbook/task").text, "spawned");
        assert_eq!(web.get("/guestbook/peer").text, "127.0.0.1");
        assert_contains(web.get("/guestbook/entries/x").text, "Cannot parse");
        assert_eq!(web.post("/guestbook/entries", "").status, 415);
        let head = web.open("HEAD", "/guestbook/version", b"").unwrap();
        assert_eq!(head.headers()["content-length"], "5");
        assert_eq!(head.headers()["content-security-policy"], "script-src 'none'");
        let failed = web.get("/guestbook/panic");
        assert!(failed.status == 500 && !failed.text.contains("hush"));
        daemon.await_log("hush");
        assert_eq!(web.get("/guestbook/never").status, 504);
        assert_eq!(web.get("/guestbook/one").ok(), 1);
        assert_eq!(daemon.metric(r#"crashes_total{plugin="guestbook"}"#), 0.0);
    }
}

in_both_modes! {
    fn a_router_that_knows_no_tasks_is_asked_for_whole_answers(mode) {
        // All that the first release with routers says and does. It answers with the peer's address.
        let code = r##"
            #include <stdint.h>
            #include <string.h>
            typedef struct { const char *start; size_t length; } Bytes;
            typedef struct { uint32_t op; uint64_t context; Bytes name, payload; } Request;
            typedef struct { void *sink; void (*append)(void *, Bytes); } Reply;
            static uint32_t attach(void *host) { return 1; }
            static uint32_t invoke(const Request *request, Reply *reply) {
                const char *offers = "{\"has_router\":true}";
                if (request->op == 1) reply->append(reply->sink, (Bytes){ offers, strlen(offers) });
                if (request->op != 13) return request->op > 14 ? 2 : 0;
                uint32_t head[] = { 201, 0 }, length = 4;
                const char *part = request->payload.start + 4;
                for (int i = 0; i < 3; i++) { part += length; memcpy(&length, part, 4); part += 4; }
                reply->append(reply->sink, (Bytes){ (char *)head, sizeof head });
                reply->append(reply->sink, (Bytes){ part, length });
                return 0;
            }
            struct { uint32_t version; void *attach, *invoke; } replug_plugin = { 1, attach, invoke };"##;
        let project = Project::new();
        project.write("p.c", code);
        project.shell("cc -shared -fPIC p.c -o plugins/p.so");
        let (daemon, web) = start(&project, &["--isolation", mode]);
        daemon.reload("p");
        let answers = [web.send("POST", "/p/a", &[0; 1 << 20]), web.with_header("Upgrade", "websocket").get("/p/")];
        for answer in answers {
            assert_eq!((answer.status, &*answer.text), (201, "127.0.0.1"));
        }
    }
}
