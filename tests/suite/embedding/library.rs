//! replug inside a host program.

use replug::{
    Builder, ErrorCode, Event, Events, Feed, Isolation, Memory, Replug, Source, Watching,
};
use replug_tests::*;

pub fn builder(project: &Project) -> Builder {
    Replug::builder().cache_dir(&project.cache)
}

/// The next event other than `building`.
pub fn next(events: &mut Events) -> Event {
    events
        .find(|event| !matches!(event, Event::Building(_)))
        .unwrap()
}

#[test]
fn a_host_watches_subscribes_calls_and_shuts_down() {
    let project = Project::new();
    project.copy_example("add.rs");
    let replug = builder(&project)
        .watch(project.path("plugins"))
        .start()
        .unwrap();
    let mut events = replug.subscribe();
    let Event::Scan(all) = next(&mut events) else {
        panic!("the first event is no scan")
    };
    let add = &all[0];
    assert_eq!(add.call::<i64>("add", (1, 2)).unwrap(), 3);
    assert_eq!(
        add.call::<String>("add", (1, 2)).unwrap_err().code,
        ErrorCode::BadResult
    );
    assert_eq!(
        replug.call::<i64>("sub", "add", ()).unwrap_err().code,
        ErrorCode::UnknownPlugin
    );

    let edited = project.read("plugins/add.rs").replace('+', "-");
    project.save("add.rs", &edited);
    let Event::Update(updated) = next(&mut events) else {
        panic!("no update")
    };
    assert_eq!(
        updated.source().unwrap().file("add.rs").unwrap().bytes(),
        edited.as_bytes()
    );
    assert_eq!(
        pollster::block_on(add.call_async::<i64>("add", (1, 2))).unwrap(),
        -1
    );

    project.delete("add.rs");
    assert!(matches!(next(&mut events), Event::Remove(_)));
    assert_eq!(
        add.call::<i64>("add", (1, 2)).unwrap_err().code,
        ErrorCode::Unavailable
    );
    project.copy_example("add.rs");
    assert!(matches!(next(&mut events), Event::Add(_)));
    assert_eq!(add.call::<i64>("add", (1, 2)).unwrap(), 3);

    replug.shutdown();
    assert!(events.next().is_none());
    assert_eq!(
        add.call::<i64>("add", (1, 2)).unwrap_err().code,
        ErrorCode::Unavailable
    );
    assert_eq!(
        pollster::block_on(add.call_async::<i64>("add", ()))
            .unwrap_err()
            .code,
        ErrorCode::Unavailable
    );
}

#[test]
fn a_raw_symbol_keeps_its_code_loaded() {
    let raw = |factor| {
        format!(
            "#[unsafe(no_mangle)] pub static FACTOR: i64 = {factor};
         #[unsafe(no_mangle)] pub extern \"C\" fn scale(x: i64) -> i64 {{ x * FACTOR }}"
        )
    };
    let (project, files) = (Project::new(), Memory::new());
    files.set("raw.rs", raw(2));
    let replug = builder(&project).source(files.clone()).start().unwrap();
    let mut events = replug.subscribe();
    next(&mut events);
    let plugin = replug.plugin("raw").unwrap();
    // SAFETY: these are the types in the source above.
    let look_up = || unsafe {
        assert!(plugin.symbol::<*const u8>("missing").is_err());
        let factor = **plugin.symbol::<*const i64>("FACTOR").unwrap();
        (
            factor,
            plugin.symbol::<extern "C" fn(i64) -> i64>("scale").unwrap(),
        )
    };
    let (factor, old) = look_up();
    files.set("raw.rs", raw(3));
    assert!(matches!(next(&mut events), Event::Update(_)));
    let (new_factor, new) = look_up();
    replug.shutdown();
    assert_eq!((factor, old(10), new_factor, new(10)), (2, 20, 3, 30));
}

#[test]
fn a_custom_source_serves_through_its_outage() {
    struct Flaky;
    impl Source for Flaky {
        fn id(&self) -> String {
            "flaky".into()
        }
        fn watch(&self, feed: Feed) -> Watching {
            Box::pin(async move {
                feed.files([("p.rs", answering(1))]);
                feed.unavailable("the line is down");
            })
        }
    }
    let replug = builder(&Project::new()).source(Flaky).start().unwrap();
    replug.ready().unwrap();
    assert_eq!(replug.call::<i64>("p", "get", ()).unwrap(), 1);
}

#[test]
fn a_slow_subscriber_gets_a_scan_in_place_of_what_it_missed() {
    let project = Project::with("p.rs", answering(1));
    let replug = builder(&project)
        .watch(project.path("plugins"))
        .start()
        .unwrap();
    let mut events = replug.subscribe();
    next(&mut events);
    for _ in 0..600 {
        replug.reload("p", false).unwrap();
    }
    let Some(Event::Scan(all)) = events.next() else {
        panic!("no scan")
    };
    assert_eq!(all[0].info().generation, 601);
}

#[test]
fn process_isolation_says_what_the_host_must_add() {
    let project = Project::with("p.rs", answering(1));
    let replug = builder(&project)
        .watch(project.path("plugins"))
        .isolation(Isolation::Process)
        .start()
        .unwrap();
    replug.ready().unwrap();
    assert_contains(
        replug.plugin("p").unwrap().info().error.as_ref().unwrap(),
        "run_worker_if_asked",
    );
}

#[test]
fn without_default_features_there_is_no_server_or_command_line() {
    let arguments = [
        "tree",
        "--package=replug",
        "--no-default-features",
        "--edges=normal",
        "--prefix=none",
    ];
    let tree = run(std::process::Command::new("cargo")
        .args(arguments)
        .current_dir(repository()))
    .ok();
    assert_contains(&tree, "libloading");
    for heavy in ["axum", "hyper", "clap"] {
        assert!(
            !tree.lines().any(|line| line.starts_with(heavy)),
            "{heavy} is in:\n{tree}"
        );
    }
}
