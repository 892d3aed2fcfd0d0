//! `#[every]` and `#[cron]`, on one node and on several.

use replug_tests::*;
use rustix::process::Signal;

/// Each run adds the second that it is in, and its node, to the file `runs`. It then goes on for as
/// long as the file `hold` is there.
const JOB: &str = r#"
fn job() -> Result<()> {
    use std::{io::Write, path::Path, time::*};
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
    let folder = std::env::var("FOLDER")?;
    let line = format!("{now} {}\n", std::env::var("WHO")?);
    std::fs::File::options().create(true).append(true).open(format!("{folder}/runs"))?.write_all(line.as_bytes())?;
    while Path::new(&format!("{folder}/hold")).exists() {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
"#;
/// In seconds. It is long enough for a run to begin in its own period on a busy machine.
const PERIOD: u64 = 2;

fn job(scope: &str) -> String {
    plugin(&format!("#[every(\"{PERIOD}s\"{scope})] {JOB}"))
}

fn launcher<'a>(project: &'a Project, who: &str, flags: &[&str]) -> Launcher<'a> {
    let launcher = project.launcher(&[&["--data-dir", who], flags].concat());
    launcher.env("FOLDER", project.path("")).env("WHO", who)
}

/// The period of each run, and who made it.
fn runs(project: &Project) -> Vec<(u64, String)> {
    let read = |line: &str| {
        let (second, who) = line.split_once(' ').unwrap();
        (second.parse::<u64>().unwrap() / PERIOD, who.to_owned())
    };
    project.read("runs").lines().map(read).collect()
}

fn await_more_runs(project: &Project, count: usize) {
    let wanted = runs(project).len() + count;
    wait_until("more runs", || runs(project).len() >= wanted);
}

/// Waits until the time of this many more runs has passed.
fn await_periods(daemon: &Daemon, count: u64) {
    let next = || daemon.plugin("p")["schedules"][0]["next"].as_u64().unwrap();
    let wanted = next() + count * PERIOD * 1000;
    wait_until("time to pass", || next() >= wanted);
}

#[track_caller]
fn assert_each_period_once(runs: &[(u64, String)]) {
    assert!(
        runs.windows(2).all(|pair| pair[0].0 + 1 == pair[1].0),
        "{runs:?}"
    );
}

#[track_caller]
fn assert_no_period_twice(runs: &[(u64, String)]) {
    assert!(
        runs.windows(2).all(|pair| pair[0].0 < pair[1].0),
        "{runs:?}"
    );
}

in_both_modes! {
    fn runs_never_overlap_and_missed_ones_are_not_made_up(mode) {
        let project = Project::with("p.rs", job(""));
        project.write("hold", "");
        let daemon = launcher(&project, "a", &["--isolation", mode]).start();
        wait_until("a run", || runs(&project).len() == 1);
        assert_contains(daemon.cli(&["show", "p"]).ok(), "running");
        daemon.reload("p");
        await_periods(&daemon, 2);
        assert_eq!(runs(&project).len(), 1);
        project.shell("rm hold");
        await_more_runs(&project, 2);
        assert_no_period_twice(&runs(&project));
        wait_until("the outcome", || daemon.cli(&["show", "p"]).ok().contains("ok in"));
    }
}

#[test]
fn a_run_that_fails_or_crashes_is_reported_and_the_next_comes() {
    let source = plugin(
        r#"#[every("200ms")] fn fails() -> Result<()> { Err("no disk".into()) }
        #[every("2s")] fn crashes() { std::process::abort() }
        #[cron("0 3 1 1 *", zone = "Asia/Tokyo")] fn yearly() {}
        #[cron("0 0 0 1 1 * 2020")] fn launched() {}"#,
    );
    let project = Project::with("p.rs", &source);
    let daemon = project.start(&[]);
    wait_until("two crashes", || {
        daemon.metric(r#"crashes_total{plugin="p"}"#) >= 2.0
    });
    wait_until("the failure", || {
        daemon.cli(&["show", "p"]).ok().contains("failed: no disk")
    });
    assert_contains(daemon.cli(&["show", "p"]).ok(), "-12-31T18:00:00Z");
    let errors = r#"command_errors_total{plugin="p",command="@fails",code="plugin_error"}"#;
    assert!(daemon.metric(errors) > 1.0);
    for (good, bad, complaint) in [
        ("200ms", "often", "is not a period"),
        ("0 3 1 1 *", "0 25 * * *", "is not a cron pattern"),
        ("0 3 1 1 *", "0 3 30 2 *", "never comes"),
        (
            "fn yearly",
            r#"#[every("1h")] fn yearly"#,
            "has one schedule",
        ),
        ("Asia/Tokyo", "Asia/Nowhere", "is no time zone"),
    ] {
        project.save("p.rs", source.replace(good, bad));
        daemon.await_error("p", "failed", complaint);
    }
}

#[test]
fn a_run_that_a_wrong_clock_has_taken_far_ahead_is_reported_with_its_remedy() {
    let consul = Agent::dev();
    let project = consul.project();
    let key = "app/plugins.replug/v1/schedules/p/job/run";
    consul.put(
        key,
        r#"{"format":1,"due":4102444800000,"node":"hasty","running_until":null}"#,
    );
    project.save("p.rs", job(", fleet"));
    project.replug(&["push", "plugins"]).ok();
    let node = launcher(&project, "a", &["--node", "a"]).start();
    node.await_log("hasty has taken a run that is not due for");
    assert_contains(node.log(), key);
    consul.delete(key);
    await_more_runs(&project, 1);
}

#[test]
fn three_nodes_make_each_run_once_and_never_twice_when_one_is_killed_or_cut_off() {
    let consul = Agent::dev();
    let project = consul.project();
    project.save("p.rs", job(", fleet"));
    project.replug(&["push", "plugins"]).ok();
    let mut nodes = Vec::from_iter(["a", "b", "c"].map(|who| {
        let proxy = Proxy::to(&consul.http.address);
        let launcher = launcher(&project, who, &["--node", who, "--call-timeout", "8s"]);
        let node = launcher.env("CONSUL_HTTP_ADDR", &proxy.address).start();
        (who, node, proxy)
    }));
    let first = runs(&project).len();
    await_more_runs(&project, 5);
    assert_each_period_once(&runs(&project)[first..]);

    // Each fault strikes the node that is in the middle of a run.
    let mut take_runner = || {
        project.write("hold", "");
        let who = wait_for(|| {
            let run = consul.value("app/plugins.replug/v1/schedules/p/job/run");
            let (period, who) = runs(&project).pop().unwrap();
            await_periods(&nodes[0].1, 1);
            let now = consul.value("app/plugins.replug/v1/schedules/p/job/run");
            let is_held = now == run && run["due"] == period * PERIOD * 1000;
            is_held.then_some(who).ok_or("a run that goes on".into())
        });
        nodes.remove(nodes.iter().position(|node| node.0 == who).unwrap())
    };
    let (who, cut_off, proxy) = take_runner();
    proxy.set(Fault::NotConsul);
    project.shell("rm hold");
    let before = runs(&project).len();
    await_more_runs(&project, 2);
    assert!(runs(&project)[before..].iter().all(|run| run.1 != who));
    assert!(
        cut_off.metric(r#"command_errors_total{plugin="p",command="@job",code="unavailable"}"#)
            > 0.0
    );
    proxy.set(Fault::BlackHole);
    cut_off.await_log("Consul has not answered since");

    let (_, killed, _) = take_runner();
    killed.signal(Signal::KILL);
    project.shell("rm hold");
    await_more_runs(&project, 2);
    assert_eq!(runs(&project).last().unwrap().1, nodes[0].0);
    assert_no_period_twice(&runs(&project));
}

#[test]
fn reloads_neither_skip_nor_double_a_run() {
    let project = Project::with("p.rs", job(""));
    let daemon = launcher(&project, "a", &[]).start();
    while runs(&project).len() < 4 {
        daemon.reload("p");
    }
    assert_each_period_once(&runs(&project));
    assert!(daemon.plugin("p")["generation"].as_u64() > Some(4));
}
