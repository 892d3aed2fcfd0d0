//! A plugin under hot-lib-reloader, set up as its manual shows.

use crate::measure::time;
use replug_tests::*;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};

const HOST: &str = r#"
#[hot_lib_reloader::hot_module(dylib = "adder", lib_dir = concat!(env!("CARGO_TARGET_DIR"), "/debug"), file_watch_debounce = 20)]
mod hot {
    hot_functions_from_file!("adder/src/api.rs");
    #[lib_change_subscription]
    pub fn subscribe() -> hot_lib_reloader::LibReloadObserver {}
}

fn main() {
    let reloads = hot::subscribe();
    loop {
        println!("{}", hot::get("[1,2]"));
        reloads.wait_for_reload();
    }
}"#;

pub struct Peer {
    project: Project,
    host: Option<(Child, Lines<BufReader<ChildStdout>>)>,
}

impl Peer {
    /// With the adder alone.
    pub fn start() -> Self {
        Self::launch("", "")
    }

    /// With the code of the 500-line plugin too.
    pub fn with_commands(code: &str) -> Self {
        let dependencies = "serde = { version = '1', features = ['derive'] }\nregex = '1'";
        Self::launch(code, dependencies)
    }

    fn launch(code: &str, dependencies: &str) -> Self {
        let mut peer = Self {
            project: Project::new(),
            host: None,
        };
        let host = "[workspace]\n[dependencies]\nhot-lib-reloader = '0.8'\nadder.path = 'adder'";
        peer.project.write("Cargo.toml", manifest("host", host));
        peer.project.write("src/main.rs", HOST);
        let library = "[lib]\ncrate-type = ['rlib', 'dylib']\n[dependencies]\nserde_json = '1'";
        peer.project.write(
            "adder/Cargo.toml",
            manifest("adder", &format!("{library}\n{dependencies}")),
        );
        peer.save_commands(code);
        peer.save(0);
        let mut child = peer
            .cargo()
            .arg("run")
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert_eq!(lines.next().expect("the host does not build").unwrap(), "3");
        peer.host = Some((child, lines));
        peer
    }

    /// From the save, with cargo started at once, to the new answer.
    pub fn time(&mut self, edit: u64) -> f64 {
        time(|| {
            self.save(edit);
            let mut build = self
                .cargo()
                .args(["build", "--quiet", "--package=adder"])
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            let (_, lines) = self.host.as_mut().unwrap();
            lines
                .find(|line| *line.as_ref().unwrap() == (edit + 3).to_string())
                .unwrap()
                .unwrap();
            assert!(build.wait().unwrap().success());
        })
    }

    /// The same for an edit to the commands. `get` changes with it, to tell when that is loaded.
    pub fn time_commands(&mut self, code: &str) -> f64 {
        self.save_commands(code);
        self.time(crate::subjects::fresh_edit())
    }

    /// It takes and gives JSON, as a replug plugin does.
    fn save(&self, edit: u64) {
        let body = format!(
            "let (x, y): (u64, u64) = serde_json::from_str(json).unwrap(); serde_json::to_string(&(x + y + {edit})).unwrap()"
        );
        self.project.write(
            "adder/src/api.rs",
            format!("#[unsafe(no_mangle)]\npub fn get(json: &str) -> String {{ {body} }}"),
        );
    }

    /// Writes a replug plugin's code without the SDK, with an exported function for each command.
    fn save_commands(&self, code: &str) {
        let prelude = "use serde::{Deserialize, Serialize}; type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;";
        let plain = code
            .replace("use replug_sdk::prelude::*;", prelude)
            .replace("#[command]", "");
        let export = |number| {
            format!(
                "#[unsafe(no_mangle)] pub fn call{number}(json: &str) -> String {{ \
                 serde_json::to_string(&super::tidy{number}(serde_json::from_str(json).unwrap()).unwrap()).unwrap() }}\n"
            )
        };
        let exports = String::from_iter((0..code.matches("fn tidy").count()).map(export));
        if self.project.read("adder/src/exports.rs") != exports || exports.is_empty() {
            self.project.write("adder/src/exports.rs", exports);
        }
        self.project.write(
            "adder/src/lib.rs",
            plain + "\npub mod api;\npub mod exports;\n",
        );
    }

    fn cargo(&self) -> Command {
        let mut cargo = self.project.command("cargo");
        cargo.env(
            "CARGO_TARGET_DIR",
            self.project.cache.with_file_name("bench-peer"),
        );
        cargo
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        if let Some((child, _)) = &mut self.host {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
