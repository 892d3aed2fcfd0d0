//! What a program that embeds replug can see and change while it runs.

use crate::embedding::library::{builder, next};
use replug::{
    ErrorCode, Event, LogLevel, Manifest, Memory, PluginHealth, Readiness, Rules, StartErrorKind,
    TrustedKey,
};
use replug_tests::*;
use std::sync::mpsc;
use std::time::{Duration, Instant};

const COMMANDS: &str = r#"
    #[command] fn hello() -> i32 { 1 }
    #[command] fn fail() -> Result<i32, String> { Err("no".into()) }
    #[command] fn wait(file: String) { while !std::path::Path::new(&file).exists() { std::thread::sleep(std::time::Duration::from_millis(5)) } }
    #[command] fn nested() -> i32 { host::call("p", "hello", ()).unwrap() }
"#;

fn memory(files: &[(&str, String)]) -> Memory {
    let memory = Memory::new();
    for (name, content) in files {
        memory.set(*name, content.as_str());
    }
    memory
}

#[test]
fn counters_are_kept_for_each_generation_and_command() {
    let project = Project::new();
    let replug = builder(&project)
        .source(memory(&[("p.rs", plugin(COMMANDS))]))
        .start()
        .unwrap();
    replug.ready().unwrap();
    let plugin = replug.plugin("p").unwrap();
    plugin.call::<i32>("hello", ()).unwrap();
    pollster::block_on(plugin.call_async::<i32>("hello", ())).unwrap();
    plugin.call::<i32>("fail", ()).unwrap_err();
    let first = plugin.counters().serving.unwrap();
    let of = |command: &str| {
        (
            first.commands[command].calls,
            first.commands[command].errors,
        )
    };
    assert_eq!(
        (first.generation, of("hello"), of("fail")),
        (1, (2, 0), (1, 1))
    );

    replug.reload("p", false).unwrap();
    plugin.call::<i32>("hello", ()).unwrap();
    let counters = plugin.counters();
    assert_eq!((counters.total.calls, counters.total.errors), (4, 1));
    let second = counters.serving.unwrap();
    assert_eq!(
        (second.generation, second.total.calls, second.total.errors),
        (2, 1, 0)
    );
    let builds = replug.counters();
    assert_eq!(builds.builds_compiled + builds.builds_cached, 2);
    assert_eq!(builds.reloads.buckets.last().unwrap().1, 2);
    replug.shutdown();
}

#[test]
fn a_host_reads_a_plugins_log() {
    let project = Project::new();
    let code = format!(
        "---\n[dependencies]\nlog = \"0.4\"\n---\n{}",
        plugin(r#"#[command] fn speak() { log::warn!("mind the {}", "gap") }"#)
    );
    let replug = builder(&project)
        .source(memory(&[("p.rs", code)]))
        .start()
        .unwrap();
    replug.ready().unwrap();
    replug.call::<()>("p", "speak", ()).unwrap();
    let [line] = &replug.plugin("p").unwrap().log()[..] else {
        panic!("not one line")
    };
    assert_eq!(
        (line.level, line.generation, &*line.message),
        (LogLevel::Warn, 1, "mind the gap")
    );
    replug.shutdown();
}

#[test]
fn one_call_can_have_a_timeout_of_its_own_which_nested_calls_inherit() {
    let project = Project::new();
    let (seen, deadlines) = mpsc::channel();
    let replug = builder(&project)
        .source(memory(&[("p.rs", plugin(COMMANDS))]))
        .intercept(move |call, next| {
            seen.send(call.deadline).unwrap();
            next(call.arguments)
        })
        .start()
        .unwrap();
    replug.ready().unwrap();
    let plugin = replug.plugin("p").unwrap();

    plugin.call::<i32>("hello", ()).unwrap();
    assert_eq!(
        deadlines.recv().unwrap(),
        None,
        "a blocking in-process call has no timeout"
    );

    let timeout = replug.limits().call_timeout - Duration::from_secs(5);
    plugin
        .with_timeout(timeout)
        .call::<i32>("nested", ())
        .unwrap();
    let [outer, inner] = [(); 2].map(|()| deadlines.recv().unwrap().unwrap());
    // A deadline is kept in whole milliseconds.
    let rounding = Duration::from_millis(2);
    assert!(outer <= Instant::now() + timeout + rounding);
    assert!(inner <= outer + rounding);

    let release = project.path("release");
    let hurried = plugin.with_timeout(Duration::from_millis(20));
    let error = hurried.call::<()>("wait", (&release,)).unwrap_err();
    assert_eq!(error.code, ErrorCode::Timeout);
    assert_contains(error, "20ms");
    project.write("release", "");
    assert_eq!(plugin.call::<i32>("hello", ()).unwrap(), 1);
    replug.shutdown();
}

#[test]
fn new_rules_take_effect_while_it_runs_and_health_follows() {
    let project = Project::new();
    let files = memory(&[("one.rs", answering(1)), ("two.rs", answering(2))]);
    let replug = builder(&project).source(files).start().unwrap();
    replug.ready().unwrap();
    let mut events = replug.subscribe();
    next(&mut events);
    let health = replug.health();
    assert_eq!(
        (health.readiness, &health.sources[0].error),
        (Readiness::Ready, &None)
    );
    let two = replug.plugin("two").unwrap();
    assert_eq!(two.health(), Some(PluginHealth::Ok));

    let mut rules = Rules::default();
    let manifest = r#"{"plugins":[{"name":"one"},{"name":"three","required":true}]}"#;
    rules.manifest = Some(manifest.parse().unwrap());
    let (before, mut changes) = (events.position().unwrap(), replug.changes());
    replug.set_rules(rules);
    pollster::block_on(changes.changed());
    let is_removal =
        |event: &Event| matches!(event, Event::Remove(plugin) if plugin.name() == "two");
    events.find(is_removal).unwrap();
    assert!(pollster::block_on(replug.ping_async()));
    assert_eq!(
        replug.health().readiness,
        Readiness::Missing("three".parse().unwrap())
    );
    assert_eq!(two.health(), None);
    assert_eq!(replug.call::<i64>("one", "get", ()).unwrap(), 1);
    // A subscriber that comes back gets what it missed.
    replug.subscribe_after(before).find(is_removal).unwrap();

    replug.shutdown();
    assert!(!pollster::block_on(replug.ping_async()));
}

#[test]
fn start_errors_can_be_told_apart() {
    let project = Project::new();
    let kind = |builder: replug::Builder| builder.start().err().unwrap().kind();
    assert_eq!(
        kind(builder(&project).watch(project.path("typo"))),
        StartErrorKind::MissingSource
    );

    let with_data = || builder(&project).data_dir(project.path("data"));
    let holder = with_data().prepare().unwrap();
    assert!(holder.is_first_start());
    assert_eq!(kind(with_data()), StartErrorKind::DataDirInUse);

    let manifest = r#"{"plugins":[{"name":"p","required":true}]}"#;
    let lacking = builder(&project).manifest(manifest.parse().unwrap());
    let error = lacking.start().unwrap().ready().unwrap_err();
    assert_eq!(error.kind(), StartErrorKind::RequiredPlugin);

    let absent = project.path("absent");
    assert_eq!(
        Manifest::read(&absent).unwrap_err().kind(),
        StartErrorKind::Manifest
    );
    assert_eq!(
        TrustedKey::read(&absent).unwrap_err().kind(),
        StartErrorKind::Key
    );
}
