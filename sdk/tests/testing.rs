//! `replug_sdk::testing`, used as a plugin's own tests use it.

use replug_sdk::prelude::*;
use replug_sdk::testing::TestHost;
use std::panic::catch_unwind;
use std::thread;

#[state]
static HITS: State<u64> = State::new();

#[command]
fn hit() -> Result<Value> {
    *HITS.lock() += 1;
    host::publish("hit", *HITS.lock())?;
    host::call("echo", "echo", host::settings::<Value>()?)
}

#[command]
async fn hit_in_a_task() -> Result<Value> {
    tokio::spawn(async { hit() }).await?
}

#[test]
fn parallel_tests_see_only_their_own_host_and_state() {
    let test = |number: u32| {
        let host = TestHost::new();
        host.set_settings(json!({ "number": number }));
        host.on_call("echo", "echo", |settings: Value| {
            Ok(settings["number"].clone())
        });
        assert_eq!(host.data_dir().read_dir().unwrap().count(), 0);
        std::fs::write(host::data_dir().unwrap().join("file"), "").unwrap();
        assert_eq!(hit().unwrap(), number);
        assert_eq!(thread::spawn(hit).join().unwrap().unwrap(), number);
        assert_eq!(
            host.published(),
            [Event::new("hit", json!(1)), Event::new("hit", json!(2))]
        );
        assert_eq!(host.calls().len(), 2);
        host.data_dir()
    };
    let tests = Vec::from_iter((0..32).map(|number| thread::spawn(move || test(number))));
    for test in tests {
        assert!(!test.join().unwrap().exists());
    }
}

#[test]
fn tasks_reach_the_host_and_may_hold_it() {
    let runtime = tokio::runtime::Builder::new_multi_thread().build().unwrap();
    let host = TestHost::new();
    let test = runtime.spawn(async move {
        host.on_call("echo", "echo", |_: Value| Ok(7));
        assert_eq!(hit_in_a_task().await.unwrap(), 7);
        assert_eq!(host.calls()[0].arguments, json!({}));
    });
    runtime.block_on(test).unwrap();
}

#[test]
fn a_test_that_fails_holding_a_state_leaves_nothing_to_the_next() {
    let failed = catch_unwind(|| {
        let _host = TestHost::new();
        let mut hits = HITS.lock();
        *hits = 5;
        panic!("the test fails");
    });
    assert!(failed.is_err());
    let _host = TestHost::new();
    assert_eq!(*HITS.lock(), 0);
}

#[test]
fn a_second_host_in_one_test_panics_instead_of_waiting() {
    let _host = TestHost::new();
    let panic = catch_unwind(TestHost::new).unwrap_err();
    assert!(
        panic
            .downcast_ref::<&str>()
            .unwrap()
            .contains("drop that one first")
    );
    assert_eq!(host::settings::<Value>().unwrap(), json!({}));
}

#[test]
fn a_call_without_a_fitting_answer_says_why() {
    let host = TestHost::new();
    host.on_call("a", "typed", |number: u8| Ok(number));
    host.on_call("a", "panics", |_: Value| -> Result<()> { panic!("wrong") });
    for (command, reason) in [
        (
            "missing",
            r#"a.missing: it has no answer: write `on_call("a", "missing", ..)`"#,
        ),
        ("typed", "cannot take what was sent: invalid type"),
        ("panics", "the test's closure panicked"),
    ] {
        let error = host::call::<Value>("a", command, "text")
            .unwrap_err()
            .to_string();
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn responders_may_fail_be_replaced_and_use_the_host() {
    let host = TestHost::new();
    host.on_collect("quote", "a", |_: Value| Ok(1));
    host.on_collect("quote", "a", |item: String| {
        host::publish("asked", item).map(|()| 2)
    });
    host.on_collect("quote", "b", |_: Value| -> Result<()> {
        Err("closed".into())
    });
    host.on_collect("other", "c", |_: Value| Ok(3));
    let responses = host::collect("quote", "tea").unwrap().into_iter();
    assert_eq!(
        Vec::from_iter(responses.map(|response| (response.plugin, response.result))),
        [
            ("a".into(), Ok(json!(2))),
            ("b".into(), Err("closed".into()))
        ]
    );
    let topics = Vec::from_iter(host.published().into_iter().map(|event| event.topic));
    assert_eq!(topics, ["quote", "asked"]);
}
