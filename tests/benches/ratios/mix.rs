//! From a save to the new answer, over a seeded mix of everyday edits to plugins of a real size.

use crate::measure::{Samples, alternate, at_most, seconds, tail_at_most, time};
use crate::peer::Peer;
use crate::published::{JSON, SEMVER};
use crate::twins::{Files, Mode, Twins};
use replug_tests::*;
use std::collections::BTreeMap;

/// Of the seven kinds of edit.
const ROUNDS: usize = 6;
const CARGO: &str = "warm `cargo build`";

/// Prints the mix's figures against the targets for its median and its p95, and gives replug's times.
/// `after_each` gets the edited files.
fn measure(
    twins: &mut Twins,
    subject: &str,
    targets: [f64; 2],
    mut after_each: impl FnMut(&Files),
) -> Samples {
    let (mut all, mut by_kind) = (
        <[Samples; 2]>::default(),
        BTreeMap::<_, [Samples; 2]>::new(),
    );
    for edit in twins.sources.mix(ROUNDS) {
        let times = twins.edit(edit);
        for samples in [&mut all, by_kind.entry(edit).or_default()] {
            samples
                .iter_mut()
                .zip(times)
                .for_each(|(samples, time)| samples.0.push(time));
        }
        after_each(&twins.sources.files);
    }
    let [ours, cargo] = all;
    at_most(
        targets[0],
        (&format!("The mix of edits, {subject}"), &ours),
        (CARGO, &cargo),
    );
    tail_at_most(targets[1], &ours, &cargo);
    for (edit, [ours, cargo]) in by_kind {
        let (ours, cargo) = (ours.median(), cargo.median());
        println!(
            "| {edit:?} | {} | | {} | {:.2} | |",
            seconds(ours),
            seconds(cargo),
            ours / cargo
        );
    }
    ours
}

/// Replug's times and cargo's for half of the mix.
fn half_of_the_mix(mut twins: Twins, before_each: impl Fn(&mut Twins)) -> [Samples; 2] {
    let mix = twins.sources.mix(ROUNDS / 2);
    alternate(mix.len() - 1, |round| {
        before_each(&mut twins);
        twins.edit(mix[round])
    })
}

pub fn application() {
    let mut twins = Twins::blog();
    let [ours, cargo] = twins.first_builds.map(|time| Samples(vec![time]));
    at_most(
        1.2,
        ("The blog's first build", &ours),
        ("cold `cargo build`", &cargo),
    );
    measure(&mut twins, "the blog", [0.5, 0.75], |_| {});
}

pub fn large_plugin() {
    let mut twins = Twins::large(Mode::Dev);
    let mut peer = Peer::with_commands(&twins.sources.files["src/lib.rs"]);
    let mut theirs = Samples::default();
    let ours = measure(&mut twins, "500 lines", [0.8, 1.0], |files| {
        theirs.0.push(peer.time_commands(&files["src/lib.rs"]))
    });
    at_most(
        0.4,
        ("The mix of edits, 500 lines", &ours),
        ("hot-lib-reloader", &theirs),
    );
}

pub fn semver() {
    measure(
        &mut Twins::published(Mode::Dev, &SEMVER, &[]),
        SEMVER.name,
        [0.8, 1.0],
        |_| {},
    );
}

pub fn json() {
    measure(
        &mut Twins::published(Mode::Dev, &JSON, &[]),
        JSON.name,
        [0.8, 1.0],
        |_| {},
    );
}

pub fn optimised() {
    let subjects = [
        (
            "The mix with `release`, 500 lines",
            Twins::large(Mode::Release),
        ),
        (
            "The mix with `release`, semver",
            Twins::published(Mode::Release, &SEMVER, &[]),
        ),
    ];
    for (figure, twins) in subjects {
        let [ours, cargo] = half_of_the_mix(twins, |_| {});
        at_most(
            1.0,
            (figure, &ours),
            ("warm `cargo build --release`", &cargo),
        );
    }
}

pub fn other_situations() {
    let report =
        |situation, [ours, cargo]: [Samples; 2]| at_most(0.85, (situation, &ours), (CARGO, &cargo));
    // It names no file that it depends on, so cargo runs it again after every edit.
    let script = r#"fn main() { println!("cargo::rustc-env=BUILT_FOR={}", std::env::var("TARGET").unwrap()) }"#;
    let twins = Twins::published(Mode::Dev, &SEMVER, &[("build.rs", script.into())]);
    report(
        "The mix, with a build script",
        half_of_the_mix(twins, |_| {}),
    );

    let files = SEMVER
        .fetch()
        .into_iter()
        .map(|(path, code)| (format!("subject/{path}"), code));
    let fixed = [
        (
            "Cargo.toml",
            manifest("p", "[dependencies]\nsubject.path = 'subject'"),
        ),
        ("src/lib.rs", SEMVER.commands.into()),
        (
            "subject/Cargo.toml",
            format!("[package]\nname = 'subject'\n{}", SEMVER.manifest),
        ),
    ];
    let twins = Twins::new(Mode::Dev, files.collect(), &fixed);
    report(
        "The mix, in a path dependency",
        half_of_the_mix(twins, |_| {}),
    );

    let twins = Twins::published(Mode::Dev, &SEMVER, &[]);
    report(
        "The mix, each edit after a restart",
        half_of_the_mix(twins, Twins::restart),
    );
}

/// Whether what many edits have built is as fast as the same source built at once.
pub fn call_after_edits() {
    let mut twins = Twins::published(Mode::Release, &JSON, &[]);
    for edit in twins.sources.mix(15).into_iter().take(100) {
        twins.edit(edit);
    }
    let exact = Project::new();
    let library = exact.path("plugins/p.so");
    twins
        .project
        .replug(&["build", "plugins/p", "-o", library.to_str().unwrap()])
        .ok();
    let (edited, exact) = (&twins.live.as_ref().unwrap().daemon, exact.start(&[]));
    let record = r#"{"id":12345,"name":"some name","score":0.25,"tags":["a","b"]}"#;
    let arguments =
        serde_json::json!([format!("[{}]", [record; 5000].join(",")), "score"]).to_string();
    let call =
        |daemon: &Daemon| time(|| assert_eq!(daemon.call("p", "sum", &arguments).ok(), 1250.0));
    let [edited, exact] = alternate(500, |_| [call(edited), call(&exact)]);
    at_most(
        1.05,
        ("A call after 100 edits", &edited),
        ("the same source built at once", &exact),
    );
}
