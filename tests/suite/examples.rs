//! The examples in `plugins/`, through the command line.

use replug_tests::*;

#[test]
fn every_example_answers_and_an_edit_goes_live() {
    let project = Project::new();
    project.copy_example("");
    let daemon = project.start(&[]);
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
    for example in daemon.get("/v1/plugins").ok()["plugins"]
        .as_array()
        .unwrap()
    {
        assert!(
            calls.iter().any(|(call, _)| example["name"] == call[0]),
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
