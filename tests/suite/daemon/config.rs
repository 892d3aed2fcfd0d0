//! The config file, and SIGHUP.

use crate::calls::running::slow;
use replug_tests::*;
use serde_json::json;

fn check(project: &Project) -> Ran {
    project.replug(&["run", "--config", "etc/replug.toml", "--check-config"])
}

#[test]
fn the_file_is_read_as_people_save_it_and_flags_and_variables_win() {
    let project = Project::new();
    ["a", "b", "c", "d"]
        .iter()
        .for_each(|name| project.write(&format!("etc/näme/{name}.rs"), answering(1)));
    let config = "dirs = ['näme']\nISOLATION = 'In-Process'\nmax_plugins = 1\ncall-timeout = '5S'\npoll = 'TRUE'\n";
    let serving = |launcher: Launcher<'_>| {
        let daemon = launcher.start();
        assert!(
            proc::mapped_plugins(daemon.pid()) > 0,
            "it does not run in-process"
        );
        ["a", "b", "c", "d"]
            .iter()
            .filter(|name| daemon.ask(name).status == 200)
            .count()
    };
    let launcher =
        |flags: &[&str]| project.launcher(&[&["--config", "etc/replug.toml"], flags].concat());
    for saved in as_people_save(config) {
        project.write("etc/replug.toml", saved);
        assert_eq!(serving(launcher(&[])), 1);
    }
    assert_eq!(serving(launcher(&[]).env("REPLUG_MAX_PLUGINS", "2")), 2);
    assert_eq!(
        serving(launcher(&["--max-plugins", "3"]).env("REPLUG_MAX_PLUGINS", "2")),
        3
    );
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    let project = Project::new();
    for (config, said) in [
        (
            &b"\ncal-timeout = '1s'"[..],
            "replug.toml:2: unknown key `cal-timeout`: did you mean `call-timeout`?",
        ),
        (
            b"\n\n[plugin.a]",
            ":3: unknown key `plugin`: did you mean `plugins`?",
        ),
        (
            b"[plugins.a]\nmax-memroy = 1",
            ":2: unknown key `max-memroy`: did you mean `max-memory`?",
        ),
        (
            b"\ncall-timeout = 30",
            ":2: `call-timeout`: \"30\" is not a time",
        ),
        (
            b"isolation = 'thread'",
            ":1: `isolation`: \"thread\" is none of: process, in-process",
        ),
        (
            b"\n\nlisten = ['a:1', 'b:2']",
            ":3: `listen` takes one value",
        ),
        (b"log = 'loud'", ":1: `log`: \"loud\" is not a log filter"),
        (b"max-plugins = 1\nmax_plugins = 2", "is set twice"),
        (b"[plugins.'a b']", ":1: \"a b\" is not a plugin name"),
        (b"\nlisten = ", "replug.toml:2: "),
        (b"format = 2", "newer replug"),
        (b"# caf\xE9", "Latin-1"),
        (b"trusted-key = 'none.pub'", "etc/none.pub: No such file"),
    ] {
        project.write("etc/replug.toml", config);
        assert_contains(check(&project).fails(1), said);
    }
    project.write("etc/replug.toml", "");
    check(&project).ok();
}

#[test]
fn a_plugin_has_its_own_isolation_timeout_memory_and_environment() {
    let code = slow(1)
        + r#"#[command] fn about() -> (u32, Option<String>) { (std::process::id(), std::env::var("WHO").ok()) }
        #[command] fn take(mib: usize) -> usize { std::hint::black_box(vec![1_u8; mib << 20]).len() >> 20 }"#;
    let mut project = Project::with("near.rs", &code);
    // On a busy machine, printing a failed allocation's backtrace can outlast the call timeout.
    project.set_env("RUST_BACKTRACE", "0");
    project.save("far.rs", &code);
    let config = |who: &str| {
        let far = format!("timeout = '2s'\nmax-memory = '64MiB'\nenv = {{ WHO = '{who}' }}");
        project.write(
            "replug.toml",
            format!("[plugins.near]\nisolation = 'in-process'\n[plugins.far]\n{far}"),
        );
    };
    config("first");
    let daemon = project.start(&["--config", "replug.toml"]);
    assert_eq!(
        daemon.call("near", "about", "").ok(),
        json!([daemon.pid(), null])
    );
    assert_eq!(daemon.call("far", "about", "").ok()[1], "first");
    assert_eq!(daemon.call("far", "take", 32).ok(), 32);
    assert_contains(
        daemon.call("far", "take", 200).error(500, "crash"),
        "memory allocation",
    );
    assert_contains(
        daemon
            .call("far", "slow", json!(["begun"]))
            .error(504, "timeout"),
        "2s",
    );

    let events = daemon.events();
    config("second");
    daemon.hang_up();
    events.first("update", "far");
    assert_eq!(daemon.call("far", "about", "").ok()[1], "second");
    assert_eq!(events.about("near"), [""; 0]);

    project.write("replug.toml", "nonsense");
    daemon.hang_up();
    daemon.await_log("stays as it was: replug.toml:1:");
    assert_eq!(daemon.call("far", "about", "").ok()[1], "second");
    project.write("replug.toml", "max-plugins = 5");
    daemon.hang_up();
    daemon.await_log("need a restart");
}

#[test]
fn a_stop_waits_as_long_as_a_plugins_own_timeout_and_for_events_that_events_cause() {
    let relay = r#"#[subscribe("first")] fn relay(_event: Event) -> Result<()> {
        slow("relaying".into()); (0..5).try_for_each(|n| host::publish("second", n)) }"#;
    let project = Project::with("z.rs", slow(1) + relay);
    let hears =
        r#"#[subscribe("second")] fn hear(event: Event) { log::info!("heard {}", event.data) }"#;
    project.save("a.rs", declaring("requires = ['z']", hears));
    project.write("replug.toml", "call-timeout = '1ms'\nhook-timeout = '1m'\nplugins.z.timeout = '1m'\nplugins.a.timeout = '1m'");
    let mut daemon = project.start(&["--config", "replug.toml"]);
    let call = crate::calls::running::begin_slow_call(&project, &daemon, "z");
    daemon.post("/v1/topics/first?wait=false", "").ok();
    daemon.signal(rustix::process::Signal::TERM);
    daemon.await_log("stopping");
    project.write("go", "");
    assert_eq!(
        (call.join().unwrap().ok(), daemon.exit_code()),
        (json!(1), Some(0))
    );
    assert_eq!(daemon.log().matches("heard").count(), 5);
}

#[test]
fn rules_for_a_plugin_that_is_not_there_get_a_warning() {
    let project = Project::with("p.rs", answering(1));
    project.write(
        "replug.toml",
        "plugins.p.timeout = '1m'\nplugins.typo.timeout = '1m'",
    );
    let daemon = project.start(&["--config", "replug.toml"]);
    daemon.await_log("the config has [plugins.typo]");
    assert!(!daemon.log().contains("[plugins.p]"));
}
