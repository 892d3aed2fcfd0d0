//! Directories that are odd, swapped, absent or silent.

use replug_tests::*;
use rustix::process::Signal;
use std::fs;

#[test]
fn swapping_a_config_maps_data_link_gives_one_update() {
    let project = Project::with("..1/p.rs", answering(1));
    project.shell("cd plugins; ln -s ..1 ..data; ln -s ..data/p.rs p.rs");
    let daemon = project.start(&[]);
    let events = daemon.events();
    for version in [2, 3] {
        project.save(&format!("..{version}/p.rs"), answering(version));
        project.shell(&format!(
            "cd plugins; ln -s ..{version} ..tmp; mv -T ..tmp ..data; rm -r ..{}",
            version - 1
        ));
        daemon.await_answer("p", version);
    }
    daemon.sync(&project, &events);
    assert_eq!(
        events.about("p"),
        ["building", "update", "building", "update"]
    );
    assert_eq!(
        daemon.get("/v1/plugins").ok()["plugins"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
}

#[test]
fn swapping_the_watched_link_gives_one_update_and_follows_it() {
    let project = Project::new();
    project.write("one/p.rs", answering(1));
    project.write("two/p.rs", answering(2));
    project.shell("rmdir plugins; ln -s one plugins");
    let daemon = project.start(&[]);
    let events = daemon.events();
    project.shell("ln -s two next; mv -T next plugins");
    daemon.await_answer("p", 2);
    project.write("one/p.rs", answering(9));
    daemon.sync(&project, &events);
    assert_eq!(events.about("p"), ["building", "update"]);
    project.write("two/p.rs", answering(3));
    daemon.await_answer("p", 3);
}

#[test]
fn plugins_serve_while_their_directory_is_away() {
    let project = Project::with("p.rs", answering(1));
    let daemon = project.start(&[]);
    let events = daemon.events();
    project.shell("mv plugins away");
    daemon.await_outage(Some("cannot read the directory"));
    daemon.await_log("its plugins keep serving");
    assert_eq!(daemon.ask("p").ok(), 1);
    project.write("away/p.rs", answering(2));
    project.shell("mv away plugins");
    daemon.await_answer("p", 2);

    project.shell("rm -r plugins");
    daemon.await_outage(Some("cannot read the directory"));
    assert_eq!(daemon.ask("p").ok(), 2);
    project.save("p.rs", answering(3));
    events.nth(2, "update", "p");
    assert_eq!(events.changes("p"), ["update"; 2]);

    daemon.stop();
    project.shell("rm -r plugins");
    let daemon = project.start(&[]);
    assert_eq!(daemon.ask("p").ok(), 3);
    project.save("p.rs", answering(4));
    daemon.await_answer("p", 4);
}

#[test]
fn a_directory_that_never_existed_is_refused() {
    assert_contains(
        Project::new().launcher(&["typo"]).refusal(),
        "typo is not a directory",
    );
}

#[test]
fn an_overflow_of_the_event_queue_causes_a_rescan() {
    let project = Project::with("p.rs", answering(1));
    let daemon = project.start(&[]);
    let queue = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    daemon.signal(Signal::STOP);
    for index in 0..queue.trim().parse::<usize>().unwrap() {
        fs::write(project.path(format!("plugins/.noise{}", index % 2)), "x").unwrap();
    }
    project.save("p.rs", answering(2));
    daemon.signal(Signal::CONT);
    daemon.await_log("fs.inotify.max_queued_events");
    daemon.await_answer("p", 2);
    project.save("p.rs", answering(3));
    daemon.await_answer("p", 3);
}

#[test]
fn running_out_of_watches_falls_back_to_polling() {
    for (limit, named) in [
        ("watches", "max_user_watches"),
        ("instances", "max_user_instances"),
    ] {
        let project = Project::with("p.rs", answering(1));
        let script = format!("echo 0 > /proc/sys/user/max_inotify_{limit}");
        let daemon = project.launcher(&["plugins"]).in_namespace(&script).start();
        daemon.await_log(named);
        project.save("p.rs", answering(2));
        daemon.await_answer("p", 2);
    }
}

#[test]
fn a_change_that_sends_no_event_is_found() {
    for flags in [&["--poll"][..], &[]] {
        let project = Project::with("p.rs", answering(1));
        // A write through a link in an unwatched folder tells the watched one nothing.
        project.shell("mkdir elsewhere; ln plugins/p.rs elsewhere/p.rs");
        let daemon = project.start(flags);
        fs::write(project.path("elsewhere/p.rs"), answering(2)).unwrap();
        daemon.await_answer("p", 2);
        project.delete("p.rs");
        daemon.await_gone("p");
    }
}

#[test]
fn an_idle_large_tree_is_not_read_again() {
    let project = Project::with("c/Cargo.toml", manifest("c", ""));
    project.save("c/src/lib.rs", answering(1));
    for index in 0..1000 {
        project.save(&format!("c/data/{}/{index}.txt", index % 50), [b'x'; 8000]);
    }
    let daemon = project.start(&[]);
    let events = daemon.events();
    // New files are read once more when their times have aged enough to be trusted. After that,
    // several rounds of other activity must pass without the 8 MB being read.
    let mut quiet_rounds = 0;
    wait_until("the reading to stop", || {
        let before = proc::field(daemon.pid(), "io", "rchar");
        daemon.sync(&project, &events);
        let read = proc::field(daemon.pid(), "io", "rchar") - before;
        quiet_rounds = if read < 4_000_000 {
            quiet_rounds + 1
        } else {
            0
        };
        quiet_rounds == 12
    });
    assert_eq!(events.about("c"), [""; 0]);
}

#[test]
fn odd_entries_are_reported_and_hold_nothing_up() {
    let project = Project::new();
    project.write("mes plügins/c/Cargo.toml", manifest("c", ""));
    project.write("mes plügins/c/src/lib.rs", answering(1));
    project.write("mes plügins/not valid.rs", answering(1));
    project.shell(
        "cd 'mes plügins'; mkfifo pipe.rs c/pipe; ln -s loop.rs loop.rs; ln -s .. c/src/up
         truncate -s 1G huge.rs huge.bin",
    );
    let daemon = project.launcher(&["mes plügins"]).start();
    assert_eq!(daemon.ask("c").ok(), 1);
    daemon.await_error("pipe", "failed", "is a FIFO");
    daemon.await_error("loop", "failed", "is a link loop");
    daemon.await_error("huge", "failed", "max-source-size");
    for note in [
        "c/pipe is a FIFO",
        "c/src/up is a link loop",
        "1 to 64 of A-Z a-z 0-9",
    ] {
        daemon.await_log(note);
        assert_contains(daemon.cli(&["list"]).stderr, note);
    }
}

#[test]
fn the_first_directory_with_a_name_wins() {
    let project = Project::with("p.rs", answering(1));
    project.write("fallback/p.rs", answering(2));
    project.write("fallback/q.rs", answering(3));
    let daemon = project.start(&["fallback"]);
    let events = daemon.events();
    assert_eq!(
        (daemon.ask("p").ok(), daemon.ask("q").ok()),
        (1.into(), 3.into())
    );
    daemon.await_log("is shadowed by");
    project.delete("p.rs");
    events.first("update", "p");
    assert_eq!(daemon.ask("p").ok(), 2);
    assert_eq!(events.changes("p"), ["update"]);

    project.save("q.rs", answering(3));
    assert!(
        events.first("status", "q")["source"]
            .as_str()
            .unwrap()
            .ends_with("/plugins")
    );
    assert_eq!(events.changes("q"), [""; 0]);
}

#[test]
fn absurd_nesting_fails_its_own_plugin_alone() {
    let key = ["a"; 70].join(".");
    let toml = format!(
        "{}x = 1{}",
        format!("{key} = {{").repeat(70),
        "}".repeat(70)
    );
    let project = Project::with("tables.rs", format!("---\n{toml}\n---\n{}", answering(1)));
    project.save("folders/Cargo.toml", manifest("folders", ""));
    project.save(&format!("folders/{}file", "d/".repeat(500)), "");
    let daemon = project.start(&[]);
    daemon.await_error("tables", "failed", "tables.rs:2: tables are nested over");
    daemon.await_error("folders", "failed", "folders over 64 deep");
}
