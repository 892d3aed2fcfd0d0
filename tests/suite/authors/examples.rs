//! The examples in `plugins/`, through the command line.

use replug_tests::*;

const CLIENT: &str = r##"
from replug_client.api.add import add_add
from replug_client.api.markdown import markdown_render
from replug_client.api.textstats import textstats_top
from replug_client.models import AddAddBody, MarkdownRenderBody, TextstatsTopBody
assert add_add.sync(client=client, body=AddAddBody(x=1, y=2)) == 3
assert markdown_render.sync(client=client, body=MarkdownRenderBody("# Hi")) == "<h1>Hi</h1>\n"
assert textstats_top.sync(client=client, body=TextstatsTopBody("b a b", 1)) == [["b", 2]]
"##;

#[test]
fn every_example_answers_and_an_edit_goes_live() {
    let project = Project::new();
    project.copy_example("");
    let daemon = project.start(&["--web", "127.0.0.1:0"]);
    let calls = [
        (["add", "add", r#"{"x":1,"y":2}"#], "3"),
        (["counter", "increment", "[2]"], "2"),
        (["notes", "write", r#"["tea", "green"]"#], "null"),
        (["kv", "get", r#"["notes/tea"]"#], r#""green""#),
        (["notes", "read", r#"["tea"]"#], r#""green""#),
        (["orders", "quote", r#"["tea"]"#], r#"{"stock":10}"#),
        (["orders", "place", r#"["tea"]"#], "null"),
        (["orders", "quote", r#"["tea"]"#], r#"{"stock":9}"#),
        (["stock", "left", r#"["tea"]"#], "9"),
        (["sweeper", "keep", r#"["old", "a"]"#], "null"),
        (["sweeper", "sweep", "[]"], "0"),
        (["tasks", "tidy", "[]"], "null"),
        (
            ["markdown", "render", r##"["# Hi"]"##],
            r#""<h1>Hi</h1>\n""#,
        ),
        (
            ["textstats", "count", r#"["a b\nc"]"#],
            r#"{"lines":2,"words":3,"characters":5}"#,
        ),
        (["textstats", "top", r#"["b a b", 1]"#], r#"[["b",2]]"#),
    ];
    for (call, answer) in calls {
        assert_eq!(daemon.cli(&[&["call"][..], &call].concat()).ok(), answer);
    }
    check_sweeper(&project, &daemon);
    check_webhook(&project, &daemon);
    check_guestbook(&daemon);
    crate::daemon::openapi::check_generated_client(&project, &daemon, CLIENT);
    for example in daemon.get("/v1/plugins").ok()["plugins"]
        .as_array()
        .unwrap()
    {
        assert!(
            calls.iter().any(|(call, _)| example["name"] == call[0])
                || ["webhook", "guestbook"].contains(&example["name"].as_str().unwrap()),
            "{example} is not tested"
        );
    }
    daemon.reload("kv");
    assert_eq!(daemon.call("notes", "read", r#""tea""#).ok(), "green");
    project.save(
        "add.rs",
        project.read("plugins/add.rs").replace("x + y", "x * y * 7"),
    );
    wait_until("the edit", || daemon.call("add", "add", "[1,2]").ok() == 14);
}

fn check_sweeper(project: &Project, daemon: &Daemon) {
    daemon
        .call("sweeper", "keep", r#"["../x", "a"]"#)
        .error(422, "unprocessable");
    daemon.call("sweeper", "keep", r#"["new", "b"]"#).ok();
    project.shell("find state -name old -exec touch -d '8 days ago' {} +");
    assert_eq!(daemon.call("sweeper", "sweep", "").ok(), 1);
    assert_contains(daemon.cli(&["show", "sweeper"]).ok(), "T03:00:00Z");
}

fn check_webhook(project: &Project, daemon: &Daemon) {
    // The spaces would not outlive being parsed and written again.
    let body = r#"{ "action" :  "opened" }"#;
    project.write("body", body);
    let signature = project.shell("openssl dgst -sha256 -hmac hush -r body");
    let header = format!("sha256={}", &signature[..64]);
    let web = daemon.web().with_header("X-Hub-Signature-256", &header);
    assert_eq!(web.post("/webhook/github", body).status, 500);
    daemon
        .cli(&["settings", "webhook", r#"{"secret":"hush"}"#])
        .ok();
    let heard = EventLog::follow(daemon, "/v1/topics/webhook.*");
    assert_eq!(
        web.post("/webhook/github", r#"{"action":"opened"}"#).status,
        401
    );
    assert_eq!(daemon.web().post("/webhook/github", body).status, 401);
    assert_eq!(web.post("/webhook/github", body).status, 204);
    wait_until("the event", || heard.all().len() == 1);
    assert_contains(&heard.all()[0], "opened");
}

fn check_guestbook(daemon: &Daemon) {
    let form = "application/x-www-form-urlencoded";
    let web = daemon.web().with_header("Content-Type", form);
    let signed = web.open("POST", "/guestbook/entries", b"name=Me&message=%3Cb%3E");
    assert_eq!(signed.unwrap().headers()["location"], "/guestbook/");
    daemon.reload("guestbook");
    assert_contains(web.get("/guestbook").text, "Me</strong>: &#60;b&#62;");
    assert_eq!(web.get("/guestbook/entries/0").ok()["message"], "<b>");
}

#[test]
fn a_generated_plugin_answers() {
    let project = Project::new();
    let links = [
        "fn escape(text: &str) -> String = regex::escape",
        "fn int(text: &str, base: u32) -> Result<i64> = i64::from_str_radix",
    ];
    project
        .replug(&[
            "generate", "re", "--dep", "regex@1", "--link", links[0], "--link", links[1],
        ])
        .ok();
    assert_contains(
        project.read("plugins/re.rs"),
        "#[command]\nfn escape(text: &str) -> String {\n    regex::escape(text)\n}",
    );
    let daemon = project.start(&[]);
    assert_eq!(
        daemon.call("re", "escape", r#"{"text":"a.b"}"#).ok(),
        r"a\.b"
    );
    assert_eq!(daemon.call("re", "int", r#"["ff",16]"#).ok(), 255);
    daemon
        .call("re", "int", r#"["zz",16]"#)
        .error(500, "plugin_error");
    assert_contains(
        project
            .replug(&["generate", "x", "--link", "fn a() {} fn b() = c"])
            .fails(1),
        "is not a link",
    );
    assert_contains(
        project
            .replug(&["generate", "x", "--dep", "regex", "--link", links[0]])
            .fails(1),
        "NAME@VERSION",
    );
}
