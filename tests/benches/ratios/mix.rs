//! From a save to the new answer, over a seeded mix of everyday edits to plugins of a real size.

use crate::measure::{Samples, alternate, at_most, seconds, tail_at_most, time};
use crate::peer::Peer;
use crate::published::{JSON, Published, SEMVER};
use crate::subjects::{LARGE, Live, fresh_edit};
use replug_tests::*;
use std::collections::BTreeMap;

const SEED: u64 = 7584;
/// Of the seven kinds of edit.
const ROUNDS: usize = 6;
const CARGO: &str = "warm `cargo build`";

type Files = BTreeMap<String, String>;

/// One crate in two places: under a daemon, and under plain cargo.
struct Twins {
    sources: Sources,
    project: Project,
    live: Option<Live>,
    plain: Project,
    /// Added to each file, so that no version is in the cache from an earlier run.
    salt: u64,
}

impl Twins {
    /// `fixed` are the files that are not edited. `Cargo.toml` is one, and ends in its dependencies.
    fn new(edited: Files, fixed: &[(&str, String)]) -> Self {
        let (project, plain) = (Project::new(), Project::new());
        for (path, content) in fixed {
            project.save(&format!("p/{path}"), content);
            plain.write(path, content);
        }
        let sdk = repository().join("sdk");
        let as_plugin = format!("\nreplug-sdk.path = {sdk:?}\n[lib]\ncrate-type = ['cdylib']");
        plain.write("Cargo.toml", plain.read("Cargo.toml") + &as_plugin);
        let mut twins = Self {
            sources: Sources::new(edited, SEED),
            project,
            live: None,
            plain,
            salt: fresh_edit(),
        };
        twins.save(&twins.project, "plugins/p/");
        twins.time_cargo().expect("it builds with cargo");
        twins.restart();
        twins
    }

    fn large() -> Self {
        let dependencies = format!(
            "[dependencies]\nserde = {{ version = '1', features = ['derive'] }}\n{}",
            LARGE.dependencies
        );
        let files = [("src/lib.rs".into(), (LARGE.code)(0))];
        Self::new(
            files.into(),
            &[("Cargo.toml", manifest("p", &dependencies))],
        )
    }

    fn published(subject: &Published, more: &[(&str, String)]) -> Self {
        let manifest = format!(
            "[package]\nname = 'p'\n{}\n[dependencies]",
            subject.manifest
        );
        Self::new(
            subject.as_plugin(),
            &[&[("Cargo.toml", manifest)], more].concat(),
        )
    }

    fn restart(&mut self) {
        if let Some(live) = self.live.take() {
            live.daemon.stop();
        }
        self.live = Some(Live::new(self.project.start(&[])));
    }

    /// Writes the files that differ.
    fn save(&self, project: &Project, folder: &str) {
        for (path, code) in &self.sources.files {
            let (path, code) = (
                format!("{folder}{path}"),
                format!("{code}// {}\n", self.salt),
            );
            if project.read(&path) != code {
                project.write(&path, code);
            }
        }
    }

    fn time_cargo(&self) -> Option<f64> {
        self.save(&self.plain, "");
        let mut cargo = self.plain.command("cargo");
        cargo.arg("build").env(
            "CARGO_TARGET_DIR",
            self.plain.cache.with_file_name("bench-plain"),
        );
        let mut code = None;
        let took = time(|| code = run(&mut cargo).code);
        (code == Some(0)).then_some(took)
    }

    /// Makes one edit of this kind that compiles, and gives replug's time and cargo's.
    fn edit(&mut self, edit: Edit) -> [f64; 2] {
        let cargo = loop {
            let before = self.sources.files.clone();
            self.sources.apply(edit);
            if let Some(took) = self.time_cargo() {
                break took;
            }
            self.sources.files = before;
            self.time_cargo().unwrap();
        };
        let mut live = self.live.take().unwrap();
        let ours = live.time(0, || self.save(&self.project, "plugins/p/"));
        self.live = Some(live);
        [ours, cargo]
    }

    /// Prints the mix's figures, and gives replug's times. `after_each` gets the edited files.
    fn measure(&mut self, subject: &str, mut after_each: impl FnMut(&Files)) -> Samples {
        let (mut all, mut by_kind) = (
            <[Samples; 2]>::default(),
            BTreeMap::<_, [Samples; 2]>::new(),
        );
        for edit in self.sources.mix(ROUNDS) {
            let times = self.edit(edit);
            for samples in [&mut all, by_kind.entry(edit).or_default()] {
                samples
                    .iter_mut()
                    .zip(times)
                    .for_each(|(samples, time)| samples.0.push(time));
            }
            after_each(&self.sources.files);
        }
        let [ours, cargo] = all;
        at_most(
            0.5,
            (&format!("The mix of edits, {subject}"), &ours),
            (CARGO, &cargo),
        );
        tail_at_most(1.0, &ours, &cargo);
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

    /// The same for a situation that gets half of the mix, and no figure for each kind.
    fn measure_briefly(&mut self, situation: &str, before_each: impl Fn(&mut Self)) {
        let mix = self.sources.mix(ROUNDS / 2);
        let [ours, cargo] = alternate(mix.len() - 1, |round| {
            before_each(self);
            self.edit(mix[round])
        });
        at_most(0.85, (situation, &ours), (CARGO, &cargo));
    }
}

pub fn large_plugin() {
    let mut twins = Twins::large();
    let mut peer = Peer::with_commands(&twins.sources.files["src/lib.rs"]);
    let mut theirs = Samples::default();
    let ours = twins.measure("500 lines", |files| {
        theirs.0.push(peer.time_commands(&files["src/lib.rs"]))
    });
    at_most(
        0.4,
        ("The mix of edits, 500 lines", &ours),
        ("hot-lib-reloader", &theirs),
    );
}

pub fn semver() {
    Twins::published(&SEMVER, &[]).measure(SEMVER.name, |_| {});
}

pub fn json() {
    Twins::published(&JSON, &[]).measure(JSON.name, |_| {});
}

pub fn other_situations() {
    // It names no file that it depends on, so cargo runs it again after every edit.
    let script = r#"fn main() { println!("cargo::rustc-env=BUILT_FOR={}", std::env::var("TARGET").unwrap()) }"#;
    Twins::published(&SEMVER, &[("build.rs", script.into())])
        .measure_briefly("The mix, with a build script", |_| {});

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
    Twins::new(files.collect(), &fixed).measure_briefly("The mix, in a path dependency", |_| {});

    Twins::published(&SEMVER, &[])
        .measure_briefly("The mix, each edit after a restart", Twins::restart);
}

/// Whether what many edits have built is as fast as the same source built at once.
pub fn call_after_edits() {
    let mut twins = Twins::published(&JSON, &[]);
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
        ("the same source built exactly", &exact),
    );
}
