//! One crate in two places, under a daemon and under plain cargo, which get the same seeded edits.

use crate::measure::time;
use crate::published::Published;
use crate::subjects::{LARGE, Live, fresh_edit};
use replug_tests::*;
use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

const SEED: u64 = 7584;

pub type Files = BTreeMap<String, String>;

/// How both sides build.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// `replug dev` and `cargo build`
    Dev,
    /// `replug run` and `cargo build --release`
    Release,
}

pub struct Twins {
    pub sources: Sources,
    pub project: Project,
    pub live: Option<Live>,
    /// The times of replug's first build and of cargo's.
    pub first_builds: [f64; 2],
    plain: Project,
    target: PathBuf,
    mode: Mode,
    /// Asks for an answer, and checks it.
    ask: fn(&Live),
    /// Added to each file, so that no version is in the cache from an earlier run.
    salt: u64,
}

impl Twins {
    /// `fixed` are the files that are not edited. `Cargo.toml` is one, and ends in its dependencies.
    pub fn new(mode: Mode, edited: Files, fixed: &[(&str, String)]) -> Self {
        let (project, plain) = (Project::new(), Project::new());
        for (path, content) in fixed {
            project.save(&format!("p/{path}"), content);
            plain.save(&format!("p/{path}"), content);
        }
        let sdk = repository().join("sdk");
        let as_plugin = format!("\nreplug-sdk.path = {sdk:?}\n[lib]\ncrate-type = ['cdylib']");
        plain.save(
            "p/Cargo.toml",
            plain.read("plugins/p/Cargo.toml") + &as_plugin,
        );
        Self::start(mode, edited, [project, plain], |live| live.check_sum(0))
    }

    pub fn large(mode: Mode) -> Self {
        let dependencies = format!(
            "[dependencies]\nserde = {{ version = '1', features = ['derive'] }}\n{}",
            LARGE.dependencies
        );
        let files = [("src/lib.rs".into(), (LARGE.code)(0))];
        Self::new(
            mode,
            files.into(),
            &[("Cargo.toml", manifest("p", &dependencies))],
        )
    }

    pub fn published(mode: Mode, subject: &Published, more: &[(&str, String)]) -> Self {
        let manifest = format!(
            "[package]\nname = 'p'\n{}\n[dependencies]",
            subject.manifest
        );
        Self::new(
            mode,
            subject.as_plugin(),
            &[&[("Cargo.toml", manifest)], more].concat(),
        )
    }

    /// The example blog, whose library is edited. Both sides start with nothing compiled.
    pub fn blog() -> Self {
        let mut both = [(); 2].map(|()| Project::new());
        for project in &mut both {
            project.use_own_cache();
            project.copy_blog("plugins/p");
        }
        both[1].shell("cd plugins/p; cargo fetch");
        let mut files = Files::new();
        for entry in fs::read_dir(both[0].path("plugins/p/src")).unwrap() {
            let path = format!("src/{}", entry.unwrap().file_name().display());
            files.insert(path.clone(), both[0].read(&format!("plugins/p/{path}")));
        }
        files.remove("src/main.rs");
        Self::start(Mode::Dev, files, both, |live| {
            assert_eq!(live.web().get("/api/health").ok()["status"], "ok");
        })
    }

    fn start(mode: Mode, edited: Files, [project, plain]: [Project; 2], ask: fn(&Live)) -> Self {
        let mut twins = Self {
            sources: Sources::new(edited, SEED),
            project,
            live: None,
            first_builds: [0.0; 2],
            target: plain.cache.with_file_name("bench-plain"),
            plain,
            mode,
            ask,
            salt: fresh_edit(),
        };
        twins.save(&twins.project);
        let cargo = twins.time_cargo().expect("it builds with cargo");
        twins.first_builds = [time(|| twins.restart()), cargo];
        twins
    }

    pub fn restart(&mut self) {
        if let Some(live) = self.live.take() {
            live.daemon.stop();
        }
        let live = Live::new(match self.mode {
            Mode::Dev => self.project.dev("plugins/p"),
            Mode::Release => self.project.start(&[]),
        });
        (self.ask)(&live);
        self.live = Some(live);
    }

    /// Writes the files that differ.
    fn save(&self, project: &Project) {
        for (path, code) in &self.sources.files {
            let (path, code) = (
                format!("plugins/p/{path}"),
                format!("{code}// {}\n", self.salt),
            );
            if project.read(&path) != code {
                project.write(&path, code);
            }
        }
    }

    fn time_cargo(&self) -> Option<f64> {
        self.save(&self.plain);
        let mut cargo = self.plain.command("cargo");
        cargo
            .arg("build")
            .args((self.mode == Mode::Release).then_some("--release"));
        cargo
            .current_dir(self.plain.path("plugins/p"))
            .env("CARGO_TARGET_DIR", &self.target);
        let mut code = None;
        let took = time(|| code = run(&mut cargo).code);
        (code == Some(0)).then_some(took)
    }

    /// Makes one edit of this kind that compiles, and gives replug's time and cargo's.
    pub fn edit(&mut self, edit: Edit) -> [f64; 2] {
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
        let ours = time(|| {
            self.save(&self.project);
            live.await_update();
            (self.ask)(&live);
        });
        self.live = Some(live);
        [ours, cargo]
    }
}
