//! A program that was written against the library of a release still compiles, and still works.
//!
//! This file is frozen: add to it at a release, never change it. If it fails, so does someone's
//! program, and the fault is in replug.

#[macro_use]
mod signatures;
mod signatures_0_1_1;

use replug::{
    CallError, Digest, ErrorCode, Event, Feed, Isolation, Kind, Name, Replug, Selection, Source,
    Status, Watching,
};
use replug_tests::Project;
use serde_json::{Value, json};

const PLUGIN: &str = r#"---
[package.metadata.replug]
tags = ["maths"]
settings.step = { type = "integer", default = 1 }
---
use replug_sdk::prelude::*;

#[command]
fn add(x: i64, y: i64) -> i64 { x + y }

#[command]
fn ask_host() -> Result<String> { host::call("echo", "hello", ()) }

#[subscribe("numbers.*")]
fn double(event: Event<i64>) -> i64 { event.data * 2 }

#[unsafe(no_mangle)]
pub extern "C" fn seven() -> i32 { 7 }
"#;

struct OnePlugin;

impl Source for OnePlugin {
    fn id(&self) -> String {
        "one plugin".into()
    }

    fn watch(&self, feed: Feed) -> Watching {
        Box::pin(async move {
            feed.files([("sums.rs", PLUGIN)]);
            std::future::pending().await
        })
    }
}

#[test]
fn a_host_with_its_own_source_loads_and_uses_a_plugin() -> Result<(), Box<dyn std::error::Error>> {
    let project = Project::new();
    let replug = Replug::builder()
        .cache_dir(&project.cache)
        .data_dir(project.path("data"))
        .isolation(Isolation::InProcess)
        .source(OnePlugin)
        .service("echo".parse()?, |command, _| Ok(command.into()))
        .intercept(|call, next| match call.command {
            "forbidden" => Err(CallError::new(ErrorCode::BadArguments, "intercepted")),
            _ => next(call.arguments),
        })
        .start()?;
    replug.ready()?;
    assert!(matches!(replug.subscribe().next(), Some(Event::Scan(all)) if all.len() == 1));

    let plugin = replug.plugin("sums").ok_or("no plugin")?;
    assert_eq!(plugin.info().status, Status::Ready);
    assert_eq!(plugin.info().serving, Some(Digest::of(PLUGIN)));
    assert_eq!(plugin.source().ok_or("no source")?.kind(), Kind::File);

    assert_eq!(replug.call::<i64>("sums", "add", (1, 2))?, 3);
    assert_eq!(
        pollster::block_on(plugin.call_async::<i64>("add", (3, 4)))?,
        7
    );
    assert_eq!(plugin.call::<String>("ask_host", ())?, "hello");
    assert_eq!(
        plugin.call::<()>("forbidden", ()).unwrap_err().message,
        "intercepted"
    );
    assert_eq!(
        plugin.call::<()>("absent", ()).unwrap_err().code,
        ErrorCode::UnknownCommand
    );
    let responses = replug.call_all(&Selection::default().tag("maths"), "add", (5, 6))?;
    assert_eq!(responses[0].result.clone()?, 11);

    let mut messages = replug.listen("numbers.*")?;
    assert_eq!(replug.collect("numbers.new", 21)?[0].result.clone()?, 42);
    assert_eq!(messages.next().ok_or("no message")?.data::<i64>()?, 21);

    plugin.set_settings(json!({ "step": 2 }))?;
    assert_eq!(plugin.settings()?, json!({ "step": 2 }));

    // SAFETY: the plugin exports `seven` with this signature.
    let seven = unsafe { plugin.symbol::<extern "C" fn() -> i32>("seven") }?;
    assert_eq!(replug.reload("sums", false)?.info().generation, 2);
    assert_eq!(seven(), 7);
    replug.shutdown();
    Ok(())
}

#[test]
fn values_are_written_and_read_as_they_were() -> Result<(), Box<dyn std::error::Error>> {
    let error = json!({ "code": "unknown_plugin", "message": "why" });
    assert_eq!(
        json!(CallError::new(ErrorCode::UnknownPlugin, "why")),
        error
    );
    assert_eq!(
        serde_json::from_value::<CallError>(error)?.to_string(),
        "why"
    );
    assert_eq!(
        json!([Status::Building, Status::Ready]),
        json!(["building", "ready"])
    );

    let empty = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
    assert_eq!(empty.parse::<Digest>()?, Digest::of(""));
    assert_eq!(json!(Digest::of("")), Value::from(empty));
    assert_eq!(&*"a.b-c".parse::<Name>()?, "a.b-c");
    assert!("../a".parse::<Name>().is_err());
    Ok(())
}
