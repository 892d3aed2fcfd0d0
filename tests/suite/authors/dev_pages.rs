//! What `replug dev` adds to responses. `tests/console/live.test.js` has what a browser makes of it.

use replug_tests::*;

const ROUTES: &str = r#"#[route("/")] fn page() -> Response { Response::html("<p>page</p>") }
#[route("/data")] fn data() -> Result<Response> { Response::json(1) }
#[route("/packed")] fn packed() -> Response { page().with_header("content-encoding", "x-own") }
#[route("/fail")] fn fail() { panic!("the secret cause") }"#;
const PAGE: &str = "<p>page</p>";

fn as_browser(web: &Http) -> Http {
    web.with_header("Accept", "text/html,*/*")
        .with_header("Sec-Fetch-Dest", "document")
}

#[test]
fn only_a_page_for_the_authors_browser_gets_the_script() {
    let project = Project::with("p.rs", plugin(ROUTES));
    let daemon = project.dev("plugins");
    let (web, browser) = (daemon.web(), as_browser(&daemon.web()));
    assert_contains(
        browser.get("/p/").text,
        &format!("{PAGE}<script src=\"/.replug/live.js\""),
    );
    assert_eq!(web.get("/.replug/live.js").status, 200);
    assert_eq!(browser.get("/p/data").text, "1");
    assert_eq!(browser.get("/p/packed").text, PAGE);
    assert_eq!(web.get("/p/").text, PAGE);
    let fragment = web
        .with_header("Accept", "text/html")
        .with_header("Sec-Fetch-Dest", "empty");
    assert_eq!(fragment.get("/p/").text, PAGE);
    assert!(
        web.get("/p/fail")
            .text
            .starts_with("500 Internal Server Error\nrequest id")
    );

    let foreign = browser.with_header("Host", "example.com");
    assert_eq!(foreign.get("/p/").text, PAGE);
    assert_eq!(foreign.get("/.replug/live/p").status, 404);
}

#[test]
fn none_of_it_exists_under_run() {
    let project = Project::with("p.rs", plugin(ROUTES));
    let daemon = project.start(&["--web", "127.0.0.1:0", "--profile", "quick"]);
    let browser = as_browser(&daemon.web());
    assert_eq!(browser.get("/p/").text, PAGE);
    assert!(
        browser
            .get("/p/fail")
            .text
            .starts_with("500 Internal Server Error\nrequest id")
    );
    for path in ["/.replug/live.js", "/.replug/live/p"] {
        assert_eq!(browser.get(path).status, 404);
    }
}
