//! The plugins that are measured, and the two ways to build them: a daemon, and plain cargo.

use crate::measure::time;
use replug_tests::*;
use serde_json::Value;
use std::cell::OnceCell;
use std::io::{BufRead, BufReader};

/// A plugin whose command `get(x, y)` answers `x + y + edit`.
pub struct Subject {
    pub dependencies: &'static str,
    pub code: fn(edit: u64) -> String,
}

pub const ADDER: Subject = Subject {
    dependencies: "",
    code: |edit| plugin(&get(edit)),
};

fn get(edit: u64) -> String {
    format!("#[command]\nfn get(x: u64, y: u64) -> u64 {{\n    x + y + {edit}\n}}")
}

/// About 500 lines: a regex, serde types, commands that take and give them, and last of all `get`.
pub const LARGE: Subject = Subject {
    dependencies: "regex = '1'",
    code: |edit| {
        let record = |n| {
            format!(
                r#"
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Record{n} {{
    id: u64,
    name: String,
    tags: Vec<String>,
    score: Option<f64>,
    kind: Kind{n},
}}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Kind{n} {{
    Plain,
    Sized(u32),
}}

#[command]
fn tidy{n}(mut record: Record{n}) -> Result<Record{n}> {{
    if !WORD.is_match(&record.name) {{
        return Err(format!("bad name in {{record:?}}").into());
    }}
    record.tags.retain(|tag| WORD.is_match(tag) && tag.len() > {n});
    record.tags.sort();
    Ok(record)
}}
"#
            )
        };
        let word = r#"static WORD: std::sync::LazyLock<regex::Regex> = std::sync::LazyLock::new(|| regex::Regex::new(r"^\w+$").unwrap());"#;
        plugin(&(word.to_owned() + &String::from_iter((0..20).map(record)) + &get(edit)))
    },
};

impl Subject {
    pub fn file(&self, edit: u64) -> String {
        format!(
            "---\n[dependencies]\n{}\n---\n{}",
            self.dependencies,
            (self.code)(edit)
        )
    }
}

/// A number that no cached build has in it.
pub fn fresh_edit() -> u64 {
    fastrand::u64(1 << 20..1 << 30)
}

/// A daemon whose plugin `p` is being edited.
pub struct Live {
    pub daemon: Daemon,
    events: Box<dyn Iterator<Item = Value>>,
    web: OnceCell<Http>,
}

impl Live {
    pub fn new(daemon: Daemon) -> Self {
        // A blocking read, as polling would take a core from the compiler.
        let body = daemon
            .open("GET", "/v1/events", b"")
            .unwrap()
            .into_body()
            .into_reader();
        let lines = BufReader::new(body).lines().map(Result::unwrap);
        let events =
            lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok());
        let mut live = Self {
            daemon,
            events: Box::new(events),
            web: OnceCell::new(),
        };
        live.events.next();
        live
    }

    pub fn await_update(&mut self) {
        let event = self.events.find(|event| event["type"] != "building");
        let event = event.unwrap();
        assert_eq!(event["type"], "update", "{event}");
    }

    /// The time from the start of `save` to the first new answer.
    pub fn time(&mut self, edit: u64, save: impl FnOnce()) -> f64 {
        time(|| {
            save();
            self.await_update();
            self.check_sum(edit);
        })
    }

    pub fn check_sum(&self, edit: u64) {
        assert_eq!(self.daemon.call("p", "get", "[1,2]").ok(), edit + 3);
    }

    pub fn web(&self) -> &Http {
        self.web.get_or_init(|| self.daemon.web())
    }
}

/// The same plugin as an ordinary crate.
pub struct Plain<'a>(Project, &'a Subject);

impl<'a> Plain<'a> {
    pub fn new(subject: &'a Subject) -> Self {
        let (project, sdk) = (Project::new(), repository().join("sdk"));
        let rest = format!(
            "[lib]\ncrate-type = ['cdylib']\n[dependencies]\nreplug-sdk.path = {sdk:?}\n\
             serde = {{ version = '1', features = ['derive'] }}\n{}",
            subject.dependencies
        );
        project.write("Cargo.toml", manifest("plain", &rest));
        Self(project, subject)
    }

    /// The time of `cargo build` after this edit.
    pub fn time(&self, edit: u64) -> f64 {
        self.0.write("src/lib.rs", (self.1.code)(edit));
        let target = self.0.cache.with_file_name("bench-plain");
        time(|| {
            drop(
                run(self
                    .0
                    .command("cargo")
                    .arg("build")
                    .env("CARGO_TARGET_DIR", target))
                .ok(),
            )
        })
    }
}
