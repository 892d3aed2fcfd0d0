//! What plugin authors write.

use replug_tests::*;
use serde_json::json;

in_both_modes! {
    fn async_functions_share_one_runtime_that_ends_with_the_version(mode) {
        let code = plugin(
            r#"#[state] static TICKS: State<u64> = State::new();
            #[init] async fn start() { tokio::spawn(async { loop { *TICKS.lock() += 1; tokio::time::sleep(std::time::Duration::from_millis(1)).await } }); }
            #[command] async fn get() -> Result<bool> { Ok(tokio::spawn(async { *TICKS.lock() > 3 }).await?) }
            #[command] async fn again() -> Result<bool> { host::call("p", "get", ()) }"#,
        );
        let tokio = "dependencies.tokio = { version = '1', features = ['rt-multi-thread', 'time'] }";
        let project = Project::with("p.rs", format!("---\n{tokio}\n---\n{code}"));
        let daemon = project.start_in(mode);
        daemon.await_answer("p", true);
        (0..5).for_each(|_| assert_eq!(daemon.reload("p")["status"], "ready"));
        assert_eq!(daemon.call("p", "again", "").ok(), true);
        wait_until("old versions to go", || proc::mapped_plugins(daemon.pid()) + proc::children(daemon.pid()).len() == 1);
    }

    fn commands_take_and_give_serde_types(mode) {
        let project = Project::with("p.rs", plugin(
            r#"#[derive(Serialize, Deserialize)] struct Point { x: i32, y: i32 }
            mod inner { #[replug_sdk::command] pub(crate) fn swap(p: &super::Point) -> super::Point { super::Point { x: p.y, y: p.x } } }
            /// Joins "things".
            ///
            /// Twice.
            #[command] fn r#match(mut parts: Vec<String>, r#type: Option<&str>, more: &[String], map: std::collections::HashMap<String, u8>) -> String {
                parts.extend_from_slice(more); parts.extend(map.into_keys()); parts.join(r#type.unwrap_or("+"))
            }
            #[command] fn parse(text: &str) -> Result<u8> { Ok(text.parse()?) }
            #[command] fn own(arguments: bool, output: u8) -> std::result::Result<u8, String> { if arguments { Ok(output) } else { Err("mine".into()) } }
            #[command] fn nothing() {}"#,
        ));
        let daemon = project.start_in(mode);
        assert_eq!(daemon.call("p", "swap", json!([{ "x": 1, "y": 2 }])).ok(), json!({ "x": 2, "y": 1 }));
        assert_eq!(daemon.call("p", "match", json!({ "parts": ["a"], "more": ["b"], "map": { "c": 1 } })).ok(), "a+b+c");
        assert_eq!(daemon.call("p", "match", json!([["a"], "\n", ["b"], {}])).ok(), "a\nb");
        assert_eq!(daemon.call("p", "parse", json!("7")).ok(), 7);
        assert_contains(daemon.call("p", "parse", json!(["x"])).error(500, "plugin_error"), "invalid digit");
        assert_eq!(daemon.call("p", "own", json!([false, 1])).error(500, "plugin_error"), "mine");
        assert_eq!(daemon.call("p", "nothing", "").text, "null");
        let described = &daemon.plugin("p")["commands"][0];
        assert_eq!(described["doc"], "Joins \"things\".\n\nTwice.");
        assert_eq!(described["arguments"][3]["type"], "std::collections::HashMap<String, u8>");
    }
}

#[test]
fn attributes_go_with_other_attributes_and_in_any_scope() {
    let project = Project::with(
        "p.rs",
        "#![deny(warnings)] #![forbid(unused_imports)]\n".to_owned()
            + &plugin(
                r#"#[command] #[inline(never)] fn a() -> u8 { 1 }
                #[unsafe(no_mangle)] #[command] pub fn b() -> u8 { 2 }
                #[command] #[subscribe("x")] #[subscribe("y")] fn c(_event: Event) -> u8 { 3 }
                #[allow(dead_code)] fn outer() { #[command] fn d() -> u8 { 4 } }
                macro_rules! make { ($($name:ident)*) => { $(#[command] fn $name() -> u8 { 5 })* } }
                make!(e f);
                macro_rules! typed { ($($name:ident $ty:ty),*) => { $(#[command] fn $name(x: $ty) -> String { format!("{x:?}") })* } }
                #[derive(Debug, Deserialize)] struct Plain(#[allow(dead_code)] u8);
                typed!(text &str, list Option<&[u32]>, maybe Option<&str>, sized Option<&Plain>, array &[u8; 1]);
                /**
                 * The longer.
                 */
                #[command] fn longest<'a, 'b: 'a>(x: &'a str, y: std::borrow::Cow<'b, str>) -> std::result::Result<String, &'a str> {
                    if x.len() > y.len() { Err(x) } else { Ok(y.into()) }
                }
                #[subscribe("z")] fn ignores(_: Event) -> u8 { 6 }
                #[derive(Debug)] struct Outer(std::fmt::Error);
                impl std::fmt::Display for Outer { fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result { f.write_str("outer") } }
                impl std::error::Error for Outer { fn source(&self) -> Option<&(dyn std::error::Error + 'static)> { Some(&self.0) } }
                #[command] fn own() -> std::result::Result<u8, Outer> { Err(Outer(std::fmt::Error)) }
                #[command] fn boxed() -> Result<u8> { Ok(own()?) }
                #[cfg(any())] #[command] fn g() {}"#,
            ),
    );
    let daemon = project.start(&[]);
    for (command, answer) in [("a", 1), ("b", 2), ("d", 4), ("e", 5), ("f", 5)] {
        assert_eq!(daemon.call("p", command, "").ok(), answer);
    }
    assert_eq!(
        daemon.post("/v1/topics/y", "").ok()["responses"][0]["result"],
        3
    );
    assert_eq!(
        daemon.post("/v1/topics/z", "").ok()["responses"][0]["result"],
        6
    );
    for (command, arguments, answer) in [
        ("text", r#"["a"]"#, r#""a""#),
        ("list", "[[1]]", "Some([1])"),
        ("maybe", "", "None"),
        ("sized", "[1]", "Some(Plain(1))"),
        ("array", "[[1]]", "[1]"),
        ("longest", r#"["a","bc"]"#, "bc"),
    ] {
        assert_eq!(daemon.call("p", command, arguments).ok(), answer);
    }
    assert_eq!(
        daemon
            .call("p", "longest", r#"["bc","a"]"#)
            .error(500, "plugin_error"),
        "bc"
    );
    assert_contains(
        daemon
            .call("p", "list", "[1,2]")
            .error(400, "bad_arguments"),
        "goes inside [ ]",
    );
    assert_contains(daemon.plugin("p"), r#""doc":"The longer.""#);
    for command in ["own", "boxed"] {
        assert_contains(
            daemon.call("p", command, "").error(500, "plugin_error"),
            "outer: an error occurred",
        );
    }
    daemon.call("p", "g", "").error(404, "unknown_command");
}

#[test]
fn a_misused_attribute_says_what_to_write() {
    let mistakes = [
        ("#[command] struct A;", "goes on a function"),
        (
            "#[command(name = \"x\")] fn b() {}",
            "write `#[command]` alone",
        ),
        ("#[command] fn c<T>(_t: T) {}", "write concrete types"),
        (
            "#[command] fn d((_a, _b): (u8, u8)) {}",
            "write `name: Type`",
        ),
        (
            "struct E; impl E { #[command] fn e(&self) {} }",
            "write a free function",
        ),
        (
            "#[command] fn f(_x: impl Sized) {}",
            "write a concrete type",
        ),
        (
            "#[command] fn l(_x: &[&str]) {}",
            "write owned types inside it",
        ),
        (
            "#[command] fn n<'a, T>(_t: &'a T) {}",
            "write concrete types",
        ),
        (
            "#[state] fn h() {}",
            "write `static NAME: State<T> = State::new();`",
        ),
        ("#[state] static I: u8 = 0;", "cannot carry `u8`"),
        ("#[subscribe] fn j(_event: Event) {}", "name its topics"),
        (
            "#[subscribe(\"t\")] fn k() {}",
            "write `fn k(event: Event)`",
        ),
        ("#[init] fn g(_x: u8) {}", "write `fn g() -> Result<()>`"),
    ];
    let project = Project::with("p.rs", plugin(&mistakes.map(|(code, _)| code).join("\n")));
    project.save(
        "q.rs",
        plugin("struct Plain;\n#[command] fn a() -> Plain { Plain }"),
    );
    project.save("u.rs", plugin("#[command] async fn a() {}"));
    project.save(
        "twice.rs",
        plugin("#[command] fn a() {} mod m { #[replug_sdk::command] fn a() {} }"),
    );
    let report: serde_json::Value =
        serde_json::from_str(&project.replug(&["check", "--json"]).stdout).unwrap();
    let diagnostics = report["plugins"][0]["diagnostics"].as_array().unwrap();
    for ((_, remedy), line) in mistakes.into_iter().zip(2..) {
        let found = diagnostics.iter().find(|found| found["line"] == line);
        assert_contains(
            found.unwrap_or_else(|| panic!("nothing on line {line}: {report}")),
            remedy,
        );
    }
    assert_contains(&report["plugins"][1]["error"], "Serialize");
    assert_eq!(report["plugins"][1]["diagnostics"][0]["line"], 3);
    assert_contains(&report["plugins"][2]["error"], "two commands are named `a`");
    assert_contains(&report["plugins"][2]["error"], "plugin::m::a");
    assert_contains(
        &report["plugins"][3]["error"],
        "an `async fn` needs a runtime",
    );
}

#[test]
fn a_parameter_may_exist_only_in_some_builds() {
    let items = r#"#[command] fn get(#[cfg(feature = "off")] a: Missing, b: i64, #[cfg(unix)] #[cfg(feature = "on")] c: &str, #[cfg(not(unix))] d: u8, e: i64) -> Value { json!([b, c, e]) }"#;
    let frontmatter = "---\n[features]\ndefault = ['on']\non = []\noff = []\n---\n";
    let project = Project::with("p.rs", frontmatter.to_owned() + &plugin(items));
    let daemon = project.start(&[]);
    for arguments in [r#"[1,"x",2]"#, r#"{"e":2,"c":"x","b":1}"#] {
        assert_eq!(
            daemon.call("p", "get", arguments).ok(),
            serde_json::json!([1, "x", 2])
        );
    }
    assert_eq!(
        daemon.plugin("p")["commands"][0]["arguments"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
}
