//! One deadline for a call and all that it waits for, and which failures cost a worker.

use crate::calls::running::{begin_slow_call, slow};
use crate::embedding::library::builder;
use crate::lifecycle::state::COUNTER;
use replug::{Feed, Limits, Memory, Source, Watching};
use replug_tests::*;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use std::time::Duration;

const BACK: &str = r#"
    #[command] fn hang() { loop { std::thread::park() } }
    #[command] fn wait() { while !std::path::Path::new("go").exists() { std::thread::sleep(std::time::Duration::from_millis(5)) } }
    #[subscribe("question")] fn asked(_: Event) { hang() }"#;
const FRONT: &str = r#"
    #[command] fn relay(target: &str, command: &str, next: Value) -> Value {
        host::call(target, command, next).unwrap_or_else(|error| error.to_string().into())
    }
    #[command] fn gather() -> Result<String> { Ok(host::collect("question", ())?.remove(0).result.unwrap_err()) }
    #[command] fn linger() { relay("back", "wait", Value::Null); std::thread::sleep(std::time::Duration::from_secs(2)); log::info!("lingered") }"#;

fn front_and_back() -> Project {
    let project = Project::with("front.rs", plugin(&[COUNTER, FRONT].concat()));
    project.save("back.rs", plugin(&[COUNTER, BACK].concat()));
    // The margin is a tenth of this, which a busy machine must be able to use.
    project.write(
        "c.toml",
        "call-timeout = '8s'\n[plugins.back]\ncall-timeout = '10m'",
    );
    project
}

in_both_modes! {
    fn the_innermost_wait_ends_first_and_costs_nobody_their_state(mode) {
        let project = front_and_back();
        let daemon = project.start(&["--isolation", mode, "--config", "c.toml"]);
        for name in ["front", "back"] {
            assert_eq!(daemon.call(name, "hit", "").ok(), 1);
        }
        let calls = [
            ("relay", r#"["back","hang",null]"#),
            ("relay", r#"["front","relay",["back","hang",null]]"#),
            ("gather", ""),
        ];
        std::thread::scope(|scope| {
            for (command, arguments) in calls {
                let http = &daemon.http;
                scope.spawn(move || {
                    let handled = http.call("front", command, arguments).ok();
                    assert_contains(&handled, "no answer in the time that its caller had left");
                    assert!(!handled.to_string().contains("front.relay"), "{handled}");
                });
            }
        });
        for name in ["front", "back"] {
            assert_eq!(daemon.call(name, "hit", "").ok(), 2);
        }
    }

    fn a_call_that_waits_in_the_queue_has_no_more_time_in_all(mode) {
        let project = Project::with("p.rs", slow(1));
        let daemon = project.start(&["--isolation", mode, "--max-running-calls", "1", "--call-timeout", "4s"]);
        let first = begin_slow_call(&project, &daemon, "p");
        let (http, began) = (daemon.http.clone(), std::time::Instant::now());
        let second = std::thread::spawn(move || http.call("p", "slow", r#"["begun"]"#));
        first.join().unwrap().error(504, "timeout");
        second.join().unwrap().error(504, "timeout");
        assert!(began.elapsed() < Duration::from_secs(7), "it got a second timeout to run in");
    }
}

#[test]
fn a_caller_that_overruns_after_a_slow_provider_keeps_its_worker() {
    let project = front_and_back();
    let daemon = project.start(&["--config", "c.toml"]);
    assert_eq!(daemon.call("front", "hit", "").ok(), 1);
    daemon.call("front", "linger", "").error(504, "timeout");
    daemon.await_log("lingered");
    assert_eq!(daemon.call("front", "hit", "").ok(), 2);
}

#[test]
fn crashes_that_one_caller_causes_never_make_others_wait_out_a_back_off() {
    let project = Project::with(
        "p.rs",
        answering(1) + "#[command] fn die() { std::process::abort() }",
    );
    let daemon = project.start(&[]);
    for _ in 0..12 {
        daemon.call("p", "die", "").error(500, "crash");
    }
    assert_eq!(daemon.ask("p").ok(), 1);
}

/// Lets a process open no more files, until this is dropped.
pub struct NoDescriptors(Pid, Rlimit);

impl NoDescriptors {
    pub fn new(pid: u32) -> Self {
        let pid = Pid::from_raw(pid as i32).unwrap();
        let none = Rlimit {
            current: Some(3),
            ..getrlimit(Resource::Nofile)
        };
        Self(pid, prlimit(Some(pid), Resource::Nofile, none).unwrap())
    }
}

impl Drop for NoDescriptors {
    fn drop(&mut self) {
        // The process may have ended.
        let _ = prlimit(Some(self.0), Resource::Nofile, self.1);
    }
}

#[test]
fn a_worker_that_is_out_of_descriptors_refuses_a_call_and_loses_no_state_or_event() {
    let project = Project::with(
        "p.rs",
        slow(1)
            + COUNTER
            + "#[command] fn pid() -> u32 { std::process::id() }
            #[subscribe(\"tick\")] fn ticked(_: Event) { hit(); log::info!(\"ticked\") }",
    );
    let daemon = project.start(&[]);
    assert_eq!(daemon.call("p", "hit", "").ok(), 1);
    let worker = daemon.call("p", "pid", "").ok().as_u64().unwrap() as u32;
    // It takes the one connection that the worker has.
    let running = begin_slow_call(&project, &daemon, "p");
    let exhausted = NoDescriptors::new(worker);
    daemon.post("/v1/topics/tick?wait=false", "").ok();
    assert_contains(
        daemon.call("p", "hit", "").error(503, "overloaded"),
        "out of descriptors",
    );
    drop(exhausted);
    project.write("go", "");
    running.join().unwrap().ok();
    daemon.await_log("ticked");
    assert_eq!(daemon.call("p", "hit", "").ok(), 3);
}

#[test]
fn timeouts_may_be_as_long_as_a_duration_can_be() {
    let (project, source) = (Project::new(), Memory::new());
    source.set(
        "p.rs",
        plugin(&[COUNTER, FRONT, "#[health] fn works() {}"].concat()),
    );
    let mut limits = Limits::default();
    limits.call_timeout = Duration::MAX;
    limits.hook_timeout = Duration::MAX;
    limits.probation = Duration::MAX;
    limits.health_interval = Duration::MAX;
    limits.build_timeout = Duration::MAX;
    let replug = builder(&project)
        .source(source)
        .limits(limits)
        .start()
        .unwrap();
    let mut events = replug.subscribe();
    replug.ready().unwrap();
    let plugin = replug
        .reload("p", false)
        .unwrap()
        .with_timeout(Duration::MAX);
    assert_eq!(plugin.call::<u64>("relay", ("p", "hit", ())).unwrap(), 1);
    assert!(replug.collect("question", ()).unwrap().is_empty());
    replug.shutdown();
    assert_eq!(events.next().unwrap().kind(), "scan");
    assert_eq!(events.count(), 0);
}

#[test]
fn a_panic_of_the_driver_ends_the_subscriptions() {
    struct Panicking;
    impl Source for Panicking {
        fn id(&self) -> String {
            "panicking".into()
        }

        fn watch(&self, _: Feed) -> Watching {
            panic!("on the driver's thread")
        }
    }
    let replug = builder(&Project::new()).source(Panicking).start().unwrap();
    let messages = replug.listen("*").unwrap();
    assert_eq!((replug.subscribe().count(), messages.count()), (0, 0));
    assert_eq!(replug.health().readiness, replug::Readiness::Stopped);
    replug.shutdown();
}
