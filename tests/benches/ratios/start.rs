//! From starting the daemon to serving.

use crate::measure::{Samples, alternate, at_most, time};
use crate::subjects::{ADDER, Plain, fresh_edit};
use replug_tests::*;

pub fn empty_cache() {
    let (mut ours, mut cargo) = (Samples::default(), Samples::default());
    for _ in 0..3 {
        let mut project = Project::with("p.rs", ADDER.file(0));
        project.use_own_cache();
        ours.0.push(time(|| {
            assert_eq!(project.start(&[]).call("p", "get", "[1,2]").ok(), 3)
        }));

        let dependencies =
            "[dependencies]\nserde = { version = '1', features = ['derive'] }\nserde_json = '1'";
        project.write(
            "Cargo.toml",
            manifest(
                "plain",
                &format!("[lib]\ncrate-type = ['cdylib']\n{dependencies}"),
            ),
        );
        project.write(
            "src/lib.rs",
            "#[derive(serde::Deserialize)] struct Pair { x: u64, y: u64 }
             #[unsafe(no_mangle)] pub fn get(json: &str) -> u64 { serde_json::from_str(json).map_or(0, |p: Pair| p.x + p.y) }",
        );
        cargo.0.push(time(|| {
            drop(project.shell("cargo build --release --target-dir target"))
        }));
    }
    at_most(
        1.5,
        ("First plugin on an empty cache", &ours),
        ("cold `cargo build --release`", &cargo),
    );
}

pub fn cached_plugins() {
    let project = Project::new();
    (0..100).for_each(|number| project.save(&format!("p{number}.rs"), ADDER.file(number)));
    project.start(&[]).stop();
    let (path, plain) = (project.path_that_counts_cargo(), Plain::new(&ADDER));
    let [ours, cargo] = alternate(10, |_| {
        let mut daemon = None;
        let ours =
            time(|| daemon = Some(project.launcher(&["plugins"]).env("PATH", &path).start()));
        assert_contains(daemon.unwrap().stop(), "100 of 100 plugins serve");
        [ours, plain.time(fresh_edit())]
    });
    assert_eq!(project.read("cargo-runs"), "", "cargo ran");
    at_most(
        4.0,
        ("Restart with 100 cached plugins; cargo never runs", &ours),
        ("one warm `cargo build`", &cargo),
    );
}
