//! The adder under hot-lib-reloader, set up as its manual shows.

use crate::measure::time;
use replug_tests::*;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};

const HOST: &str = r#"
#[hot_lib_reloader::hot_module(dylib = "adder", lib_dir = concat!(env!("CARGO_TARGET_DIR"), "/debug"), file_watch_debounce = 20)]
mod hot {
    hot_functions_from_file!("adder/src/lib.rs");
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
    pub fn start() -> Self {
        let mut peer = Self {
            project: Project::new(),
            host: None,
        };
        let host = "[workspace]\n[dependencies]\nhot-lib-reloader = '0.8'\nadder.path = 'adder'";
        peer.project.write("Cargo.toml", manifest("host", host));
        peer.project.write("src/main.rs", HOST);
        let library = "[lib]\ncrate-type = ['rlib', 'dylib']\n[dependencies]\nserde_json = '1'";
        peer.project
            .write("adder/Cargo.toml", manifest("adder", library));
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

    /// It takes and gives JSON, as a replug plugin does.
    fn save(&self, edit: u64) {
        let body = format!(
            "let (x, y): (u64, u64) = serde_json::from_str(json).unwrap(); serde_json::to_string(&(x + y + {edit})).unwrap()"
        );
        self.project.write(
            "adder/src/lib.rs",
            format!("#[unsafe(no_mangle)]\npub fn get(json: &str) -> String {{ {body} }}"),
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
