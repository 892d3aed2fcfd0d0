//! JSON passes through the daemon as it was written, and is read in the encodings that people save.

use crate::embedding::library::builder;
use crate::runners::executables::{bash, commands, install};
use replug::Selection;
use replug_tests::*;
use serde_json::json;
use serde_json::value::RawValue;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

const BIG: u128 = 20_000_000_000_000_000_001;

/// Each part of it would be changed or refused by a `serde_json::Value`.
const DELICATE: &str =
    r#"{"z":20000000000000000001,"a":[1.10,1e400,-0,0.1234567890123456789012],"z":"\u00e9 "}"#;

/// A plugin that answers a call or an event with the very text that it was given.
fn mirror() -> String {
    let code = plugin(
        r#"use serde_json::value::RawValue;
        #[command] fn echo(json: Box<RawValue>) -> Box<RawValue> { json }
        #[subscribe("echo")] fn hear(event: Event<Box<RawValue>>) -> Box<RawValue> { event.data }
        #[command] fn big() -> u128 { 20_000_000_000_000_000_001 }
        #[command] fn nest(depth: usize) -> Result<Box<RawValue>> {
            Ok(RawValue::from_string("[".repeat(depth) + &"]".repeat(depth))?)
        }"#,
    );
    let dependency = "serde_json = { version = '1', features = ['raw_value'] }";
    format!("---\n[dependencies]\n{dependency}\n---\n{code}")
}

fn responses(result: &str) -> String {
    format!(r#"{{"responses":[{{"plugin":"p","result":{result}}}]}}"#)
}

in_both_modes! {
    fn results_are_unchanged_over_http_and_on_the_command_line(mode) {
        let project = Project::with("p.rs", mirror());
        let daemon = project.start_in(mode);
        // The long one is wider than `format!` can pad.
        for (command, arguments, result) in [
            ("echo", format!("[{DELICATE}]"), DELICATE.to_owned()),
            ("echo", "[null]".into(), "null".into()),
            ("big", "[]".into(), BIG.to_string()),
            ("nest", "[40000]".into(), "[".repeat(40_000) + &"]".repeat(40_000)),
        ] {
            assert_eq!(daemon.call("p", command, &arguments).text, result);
            assert_eq!(daemon.post(&format!("/v1/commands/{command}"), &arguments).text, responses(&result));
            assert_eq!(daemon.cli(&["call", "p", command, &arguments]).ok(), result);
            assert_eq!(daemon.cli(&["call", "--all", command, &arguments]).ok(), format!("p  {result}"));
            assert_eq!(daemon.cli(&["call", "--all", command, &arguments, "--json"]).ok(), responses(&result));
        }
        assert_eq!(daemon.post("/v1/topics/echo", DELICATE).text, responses(DELICATE));
        let spread = DELICATE.replace(',', ",\n  ");
        assert_eq!(daemon.cli(&["emit", "echo", &spread]).ok(), format!("p  {DELICATE}"));
        assert_eq!(daemon.cli(&["emit", "echo", &spread, "--json"]).ok(), responses(DELICATE));
    }
}

#[test]
fn a_topic_is_followed_unchanged() {
    let project = Project::new();
    let daemon = project.start(&[]);
    for (flags, expected) in [
        (&[][..], format!("t {DELICATE}")),
        (
            &["--json"],
            format!(r#"{{"topic":"t","data":{DELICATE},"missed":0}}"#),
        ),
    ] {
        let mut command = daemon.client(&["events", "--topic", "t"]);
        let mut follower = command.args(flags).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
        let first = std::thread::spawn(move || lines.next());
        // Nothing tells when it has subscribed, so publish until it has heard.
        wait_until("an event to be printed", || {
            daemon.post("/v1/topics/t", DELICATE).ok();
            first.is_finished()
        });
        follower.kill().unwrap();
        follower.wait().unwrap();
        assert_eq!(first.join().unwrap().unwrap().unwrap(), expected);
    }
}

#[test]
fn an_embedder_can_have_the_exact_result() {
    let project = Project::with("p.rs", mirror());
    let replug = builder(&project)
        .watch(project.path("plugins"))
        .start()
        .unwrap();
    replug.ready().unwrap();
    let called = replug.call_all(&Selection::default(), "big", ()).unwrap();
    assert_eq!(called[0].result_as::<u128>().unwrap(), BIG);
    assert_eq!(called[0].result.as_ref().unwrap(), &json!(2e19));
    let collected = replug
        .collect("echo", RawValue::from_string(DELICATE.into()).unwrap())
        .unwrap();
    assert_eq!(
        collected[0].result_as::<Box<RawValue>>().unwrap().get(),
        DELICATE
    );
}

#[test]
fn a_plugin_collects_exact_responses_and_an_unreadable_one_fails_alone() {
    let code = plugin(
        r#"#[command] fn get() -> Result<Vec<String>> {
            let show = |response: host::Response| response.result.map_or_else(|e| e, |v| v.to_string());
            Ok(host::collect("t", ())?.into_iter().map(show).collect())
        }"#,
    );
    // With this feature the plugin's own `Value` rounds nothing.
    let dependency = "serde_json = { version = '1', features = ['arbitrary_precision'] }";
    let project = Project::with(
        "p.rs",
        format!("---\n[dependencies]\n{dependency}\n---\n{code}"),
    );
    let exact = format!(r#"{{"data":[{BIG},1.10]}}"#);
    install(&project, "hooks/a", &bash(&format!("echo '{exact}'")));
    install(&project, "hooks/b", &bash(r#"echo '{"data":1e400}'"#));
    let collected = project.start(&["--exec-dir", "hooks"]).ask("p").ok();
    assert_eq!(collected[0], exact);
    assert_contains(&collected[1], "number out of range");
}

#[test]
fn executables_get_and_give_numbers_as_written() {
    let project = Project::new();
    let deep = "[".repeat(200) + &"]".repeat(200);
    let reply = format!(r#"{{"state":{deep},"data":{DELICATE}}}"#);
    install(
        &project,
        "hooks/p",
        &bash(&format!(
            "cat > event; echo '{}'",
            reply.replace(',', ",\n")
        )),
    );
    let info = json!({ "manifestVersion": 1, "commands": [{}] });
    install(&project, "commands/c", &commands(info, r#"printf %s "$*""#));
    project.write(
        "replug.toml",
        "[[exec]]\ndir = 'hooks'\n[[exec]]\ndir = 'commands'\nconvention = 'commands'",
    );
    let daemon = project.start(&["--config", "replug.toml"]);
    assert_eq!(
        daemon.post("/v1/topics/t", DELICATE).text,
        responses(&reply)
    );
    assert_contains(project.read("event"), &json!(DELICATE).to_string());
    let list = format!("[ {BIG}, 1.10, 1e400, -0, true ]");
    for arguments in [format!(r#"{{"args": {list}}}"#), list] {
        assert_eq!(
            daemon.call("c", "run", arguments).ok(),
            format!("{BIG} 1.10 1e400 -0 true")
        );
    }
    assert_eq!(daemon.call("c", "run", "1.10").ok(), "1.10");
}

#[test]
fn a_setting_keeps_a_number_or_refuses_it() {
    let declared = "settings.id.type = 'integer'\nsettings.shop.rate.type = 'number'";
    let code = "#[command] fn get() -> Result<Value> { host::settings() }";
    let project = Project::with("p.rs", declaring(declared, code));
    let daemon = project.start(&[]);
    let kept = r#"{"id":18446744073709551615,"shop":{"rate":1.1}}"#;
    assert_eq!(
        daemon
            .cli(&["settings", "p", &kept.replace("1.1", "1.10"), "--json"])
            .ok(),
        kept
    );
    for number in [
        "20000000000000000001",
        "0.1234567890123456789012",
        "1e400",
        "1e-400",
    ] {
        let changes = format!(r#"{{"id":{number},"shop":{{"rate":{number}}}}}"#);
        let refused = daemon.put("/v1/plugins/p/settings", changes);
        for field in ["id", "shop.rate"] {
            assert_contains(
                &refused.json()["error"]["fields"][field],
                "cannot be held exactly",
            );
        }
        refused.error(400, "bad_arguments");
    }
    assert_eq!(daemon.ask("p").text, kept);
}

#[test]
fn nan_and_infinity_become_null() {
    let code = r#"#[command] fn divide(x: f64) -> f64 { x / 0.0 }
        #[command] fn is_some(x: Option<f64>) -> bool { x.is_some() }
        #[command] fn pass_on() -> Result<bool> { host::call("p", "is_some", [Some(f64::INFINITY)]) }"#;
    let project = Project::with("p.rs", plugin(code));
    let daemon = project.start(&[]);
    for x in [0, 1, -1] {
        assert_eq!(
            daemon.call("p", "divide", x),
            Answer {
                status: 200,
                text: "null".into()
            }
        );
    }
    assert_eq!(daemon.call("p", "pass_on", "").ok(), false);
    assert_contains(
        daemon
            .call("p", "divide", "1e400")
            .error(400, "bad_arguments"),
        "out of range",
    );
}

const ROUTES_WITH_A_BODY: [(&str, &str); 5] = [
    ("POST", "/v1/plugins/p/commands/get"),
    // An escaped path takes another way through the server.
    ("POST", "/v1/plugins/%70/commands/get"),
    ("POST", "/v1/commands/get"),
    ("POST", "/v1/topics/t"),
    ("PUT", "/v1/plugins/p/settings"),
];

fn project_that_takes_a_word() -> Project {
    let code = r#"#[command] fn get(word: String) -> String { word }
        #[subscribe("t")] fn hear(event: Event<Value>) -> Value { event.data }"#;
    Project::with("p.rs", declaring("settings.word.type = 'string'", code))
}

#[test]
fn a_body_saved_on_windows_is_read_and_any_other_encoding_is_named() {
    let project = project_that_takes_a_word();
    let daemon = project.start(&[]);
    let [_, marked, little, big] = as_people_save("{\n\"word\": \"é𝄞\"\n}\n");
    let [.., ascii_little, ascii_big] = as_people_save(r#"{"word":"a"}"#);
    for (method, path) in ROUTES_WITH_A_BODY {
        for body in [&marked, &little, &big] {
            assert_contains(daemon.send(method, path, body).ok(), r#""é𝄞""#);
        }
        for (body, cause) in [
            (
                &b"{\"word\":\"caf\xE9\"}"[..],
                "Latin-1 (byte 0xE9 on line 1): save it as UTF-8",
            ),
            (&ascii_little[2..], "UTF-16 without a byte-order mark"),
            (&ascii_big[2..], "UTF-16 without a byte-order mark"),
            (&little[..little.len() - 1], "damaged UTF-16"),
            (b"\xFF\xFE\0\0{\0\0\0}\0\0\0", "UTF-32"),
            (b"\0\0\xFE\xFF\0\0\0{\0\0\0}", "UTF-32"),
        ] {
            assert_contains(
                daemon.send(method, path, body).error(400, "bad_arguments"),
                cause,
            );
        }
    }
}

#[test]
fn limits_hold_for_the_decoded_body() {
    let project = project_that_takes_a_word();
    let daemon = project.start(&["--max-payload-size", "1000"]);
    let [.., grows] = as_people_save(&json!({ "word": "語".repeat(400) }).to_string());
    assert!(grows.len() < 1000);
    for (method, path) in ROUTES_WITH_A_BODY {
        assert_contains(
            daemon.send(method, path, &grows).error(413, "too_large"),
            "in UTF-8",
        );
    }
    let [.., deep] = as_people_save(&("[".repeat(200) + &"]".repeat(200)));
    let refused = daemon.send("POST", "/v1/plugins/p/commands/get", &deep);
    assert_contains(refused.error(400, "bad_arguments"), "max-json-depth");
}
