//! Publishing and subscribing.

use crate::embedding::library::builder;
use replug_tests::*;
use serde_json::{Value, json};

const RECORDER: &str = r#"#[state] static SEEN: State<Vec<Value>> = State::new();
    #[subscribe("n.*")] fn seen(event: Event) -> usize { let mut seen = SEEN.lock(); seen.push(event.data); seen.len() }
    #[command] fn get() -> Vec<Value> { SEEN.lock().clone() }"#;

const PUBLISHER: &str = r#"#[command] fn send(from: u32, to: u32) -> Result<()> { (from..to).try_for_each(|n| host::publish("n.next", n)) }"#;

in_both_modes! {
    fn ten_thousand_events_across_twenty_reloads_arrive_once_and_in_order(mode) {
        let project = Project::with("sub.rs", plugin(RECORDER));
        project.save("pub.rs", plugin(PUBLISHER));
        let daemon = project.start_in(mode);
        let (events, stream) = (daemon.events(), EventLog::follow(&daemon, "/v1/topics/n.*"));
        for round in 0..20 {
            project.save("sub.rs", plugin(&format!("{RECORDER} // {}", round % 2)));
            daemon.call("pub", "send", json!([round * 500, round * 500 + 500])).ok();
            events.nth(round + 1, "update", "sub");
        }
        // This one is answered only after all that were queued before it.
        assert_eq!(daemon.post("/v1/topics/n.last", 10_000).ok()["responses"][0]["result"], 10_001);
        let expected = Value::from_iter(0..=10_000);
        assert!(daemon.ask("sub").ok() == expected);
        wait_until("the stream", || stream.all().len() == 10_001);
        assert!(Value::from_iter(stream.all().iter().map(|event| event["data"].clone())) == expected);
    }

    fn a_failing_or_stuck_subscriber_harms_no_other(mode) {
        let stuck = r#"#[subscribe("*")] fn all(_event: Event) { while !std::path::Path::new("go").exists() { std::thread::sleep(std::time::Duration::from_millis(5)) } }"#;
        let project = Project::with("good.rs", plugin(RECORDER));
        project.save("panics.rs", plugin(r#"#[subscribe("n.one", "m.*")] fn one(_event: Event) { panic!("oops") }"#));
        project.save("stuck.rs", plugin(stuck));
        project.save("typed.rs", plugin(r#"#[subscribe("n.one")] fn one(event: Event<String>) -> String { event.topic + &event.data }"#));
        let daemon = project.start(&["--isolation", mode, "--max-waiting-events", "3"]);
        for n in 1..=5 {
            assert_eq!(daemon.post("/v1/topics/n.one?wait=false", n).ok(), json!({ "responses": [] }));
            daemon.await_answer("good", Value::from_iter(1..=n));
        }
        daemon.await_log("stuck is too far behind");
        daemon.await_log("failed on the event n.one: panicked");
        project.write("go", "");
        wait_until("room", || daemon.post("/v1/topics/other", "").ok()["responses"][0]["error"].is_null());

        let emitted = daemon.cli(&["emit", "n.one", r#""!""#]);
        assert_eq!(emitted.stdout, "good    6\npanics  error: panicked at panics.rs:2:54: oops\nstuck   null\ntyped   \"n.one!\"\n");
        assert_contains(emitted.fails(1), "1 of 4 plugins failed");
    }

    fn a_plugin_collects_responses_and_hears_of_the_lifecycle(mode) {
        let project = Project::with("sub.rs", plugin(RECORDER));
        project.save("p.rs", plugin(
            r#"#[state] static HEARD: State<Vec<String>> = State::new();
            #[subscribe("replug.add", "replug.remove")] fn life(event: Event) { HEARD.lock().push(format!("{} {}", event.topic, event.data["name"])) }
            #[subscribe("*")] fn relay(event: Event) -> Result<Vec<(String, Value)>> {
                assert!(!event.topic.starts_with("replug."));
                if event.topic != "ask" { return Ok(Vec::new()) }
                host::collect("n.relayed", event.data)?.into_iter().map(|r| Ok((r.plugin, r.result?))).collect()
            }
            #[command] fn get() -> Vec<String> { HEARD.lock().clone() }"#,
        ));
        let daemon = project.start_in(mode);
        assert_eq!(daemon.post("/v1/topics/ask", 1).ok(), json!({ "responses": [{ "plugin": "p", "result": [["sub", 1]] }] }));
        daemon.sync(&project, &daemon.events());
        daemon.await_answer("p", json!(["replug.add \"barrier\"", "replug.remove \"barrier\""]));
        assert!(!daemon.log().contains("panicked"));
        for (topic, body) in [("replug.add", "1"), ("a%22b", "1"), ("n.*", "1"), ("fine", "{")] {
            daemon.post(&format!("/v1/topics/{topic}"), body).error(400, "bad_arguments");
        }
    }
}

#[test]
fn a_host_publishes_collects_and_listens() {
    let project = Project::with("sub.rs", plugin(RECORDER));
    project.save("pub.rs", plugin(PUBLISHER));
    let mut limits = replug::Limits::default();
    limits.max_waiting_events = 2;
    let replug = builder(&project)
        .watch(project.path("plugins"))
        .limits(limits)
        .start()
        .unwrap();
    replug.ready().unwrap();
    let mut messages = replug.listen("n.*").unwrap();
    replug.publish("n.first", "a").unwrap();
    let responses = replug.collect("n.second", "b").unwrap();
    assert_eq!(
        (&*responses[0].plugin, responses[0].result.as_ref().unwrap()),
        ("sub", &json!(2))
    );
    replug.call::<()>("pub", "send", (0, 3)).unwrap();
    assert_eq!(
        Vec::from_iter(
            messages
                .by_ref()
                .take(2)
                .map(|message| message.data::<String>().unwrap())
        ),
        ["a", "b"]
    );
    replug.publish("n.last", ()).unwrap();
    replug.shutdown();
    assert_eq!(
        Vec::from_iter(messages.map(|message| (message.topic, message.missed))),
        [("n.last".to_owned(), 3)]
    );
}
