//! The examples in `plugins/`, through the command line.

use replug_tests::*;

#[test]
fn every_example_answers_and_an_edit_goes_live() {
    let project = Project::new();
    project.copy_example("");
    let daemon = project.start(&[]);
    let calls = [
        (["add", "add", r#"{"x":1,"y":2}"#], "3"),
        (["markdown", "render", r##"["# Hi"]"##], r#""<h1>Hi</h1>\n""#),
        (["textstats", "count", r#"["a b\nc"]"#], r#"{"lines":2,"words":3,"characters":5}"#),
        (["textstats", "top", r#"["b a b", 1]"#], r#"[["b",2]]"#),
    ];
    for (call, answer) in calls {
        assert_eq!(daemon.cli(&[&["call"][..], &call].concat()).ok(), answer);
    }
    for example in daemon.get("/v1/plugins").ok()["plugins"].as_array().unwrap() {
        assert!(
            calls.iter().any(|(call, _)| example["name"] == call[0]),
            "{example} is not tested"
        );
    }
    project.save("add.rs", project.read("plugins/add.rs").replace("x + y", "x * y * 7"));
    wait_until("the edit", || daemon.call("add", "add", "[1,2]").ok() == 14);
}
