//! After any edit, a plugin has the constants and the line numbers that cargo's build of it has.

use replug_tests::*;
use serde_json::json;
use std::collections::BTreeMap;

const LIB: &str = r#"#![allow(unused)]
#[macro_use]
mod macros;
mod stock;

const TEXT: &str = "two
fn lines() {}
";

#[replug_sdk::command]
pub fn get(how: u32) -> String {
    let shelf = stock::Shelf::new();
    match how {
        0 => panic!("asked to"),
        1 => shelf.counts[how as usize + 5].to_string(),
        2 => stock::positive(0).to_string(),
        3 => refuse!(how),
        4 => (10 / helper::zero(how)).to_string(),
        5 => helper::zero(50).to_string(),
        6 => shelf.price("rum").to_string(),
        7 => (u32::MAX - 6 + how).to_string(),
        8 => format!("{} {} {} {}", line!(), column!(), here!(), foreign::here!()),
        9 => format!("{} {} {}", stock::caller(), foreign::caller(), helper::line()),
        10 => format!("{} {}", large(), foreign::limit!(5000)),
        _ => format!("{TEXT:?} {} {}", shelf.price("tea"), include_str!("stock.rs").len()),
    }
}

/// In the library, these rows look like the file, line and column of a panic.
fn large() -> i64 {
    log::info!("listing");
    let rows: &[(i64, &str)] = &[(9_000_000_000_000, "a"), (1, "b")];
    std::hint::black_box(rows)[0].0
}
"#;

const STOCK: &str = r#"use std::collections::HashMap;

pub struct Shelf {
    pub counts: Vec<u32>,
    prices: HashMap<String, u64>,
}

impl Shelf {
    pub fn new() -> Self {
        let mut prices = HashMap::new();
        prices.insert("tea".to_owned(), 3);
        Self { counts: vec![1, 2], prices }
    }

    pub fn price(&self, item: &str) -> u64 {
        let price = self.prices.get(item);
        *price.expect("an unknown item")
    }
}

#[track_caller]
pub fn positive(number: u32) -> u32 {
    assert!(number > 0);
    number
}

#[track_caller]
pub fn caller() -> u32 {
    std::panic::Location::caller().line()
}
"#;

const MACROS: &str = r#"macro_rules! here {
    () => { line!() };
}

macro_rules! refuse {
    ($value:expr) => {
        None::<String>.filter(|_| $value > 0).unwrap()
    };
}
"#;

/// A path dependency.
const HELPER: &str = r#"#![allow(unused)]
pub fn zero(how: u32) -> u32 {
    let half = how / 2;
    assert!(half < 10, "too much");
    0
}

pub fn line() -> u32 {
    line!()
}
"#;

/// A git dependency, whose source is no part of the plugin.
const FOREIGN: &str = r#"
pub struct Site { pub file: &'static str, pub limit: u32, pub burst: u32 }
#[inline(never)] pub fn limit(site: &'static Site) -> u32 { site.limit }
#[macro_export] macro_rules! limit { ($n:expr) => { $crate::limit(&$crate::Site { file: file!(), limit: $n, burst: 10 }) } }
#[macro_export] macro_rules! here { () => { line!() } }
#[inline] #[track_caller] pub fn caller() -> u32 { std::panic::Location::caller().line() }
"#;

/// Prints each answer on a line, and a panic as replug words it.
const MAIN: &str = r#"fn main() {
    std::panic::set_hook(Box::new(|panic| {
        println!("panicked at {}: {}", panic.location().unwrap(), panic.payload_as_str().unwrap())
    }));
    for how in 0..12 {
        let _ = std::panic::catch_unwind(|| println!("{}", p::get(how)));
    }
}"#;

fn project() -> Project {
    let project = Project::new();
    project.write("git/Cargo.toml", manifest("foreign", ""));
    project.write("git/src/lib.rs", FOREIGN);
    project.commit("git");
    project.write_stand_in_sdk("sdk");
    let dependencies = format!(
        "[dependencies]\nreplug-sdk.path = '../../sdk'\nhelper.path = 'helper'\nlog = '=0.4.20'\n\
         foreign.git = 'file://{}'\n[workspace]",
        project.path("git").display()
    );
    project.save("p/Cargo.toml", manifest("p", &dependencies));
    project.save("p/helper/Cargo.toml", manifest("helper", ""));
    project.save("p/src/main.rs", MAIN);
    project
}

fn compare_with_cargo(profile: &str, cargos_profile: &str) -> (Project, Daemon) {
    let seed = std::env::var("EDIT_SEED").map_or(15, |seed| seed.parse().unwrap());
    let files = [
        ("p/src/lib.rs", LIB),
        ("p/src/stock.rs", STOCK),
        ("p/src/macros.rs", MACROS),
        ("p/helper/src/lib.rs", HELPER),
    ];
    let files = BTreeMap::from(files.map(|(path, code)| (path.into(), code.into())));
    let (mut sources, project, mut daemon) = (Sources::new(files, seed), project(), None);
    for (step, edit) in sources.mix(soak_or(10, 1)).into_iter().enumerate() {
        println!("the seed is {seed}, and edit {step} is {edit:?}");
        sources.apply(edit);
        for (path, code) in &sources.files {
            if project.read(&format!("plugins/{path}")) != *code {
                project.save(path, code);
            }
        }
        let by_cargo = project.shell(&format!(
            "cd plugins/p; cargo run --quiet --profile {cargos_profile} --target-dir ../../built"
        ));
        assert_contains(&by_cargo, "\n9000000000000 5000\n");
        let daemon = daemon.get_or_insert_with(|| project.start(&["--profile", profile]));
        let digest = project.replug(&["hash", "plugins/p"]).ok();
        wait_for(|| match daemon.plugin("p") {
            plugin if plugin["serving"] == digest[..64] => Ok(()),
            plugin => Err(plugin.to_string()),
        });
        let answer = |how| {
            let answer = daemon.call("p", "get", json!([how])).json();
            let text = answer.as_str().or(answer["error"]["message"].as_str());
            text.unwrap().to_owned()
        };
        assert_eq!(Vec::from_iter((0..12).map(answer)).join("\n"), by_cargo);
    }
    (project, daemon.unwrap())
}

#[test]
fn after_random_edits_release_answers_as_cargos_build_does() {
    compare_with_cargo("release", "release");
}

#[test]
fn after_random_edits_quick_answers_as_cargos_build_does() {
    let (_project, daemon) = compare_with_cargo("quick", "dev");
    assert!(daemon.shares_dependencies());
}

#[test]
fn a_variable_wins_over_the_config_also_in_a_command_that_an_earlier_run_recorded() {
    let project = Project::with("p/src/lib.rs", uncached(&answering(1)));
    project.save("p/Cargo.toml", manifest("p", ""));
    project.save("p/.cargo/config.toml", "env.SITE = 'config'");
    project.replug(&["check", "plugins"]).ok();
    let code = plugin(r#"#[command] fn get() -> String { env!("SITE").into() }"#);
    project.save("p/src/lib.rs", uncached(&code));
    let daemon = project.launcher(&["plugins"]).env("SITE", "real").start();
    assert_eq!(daemon.ask("p").ok(), "real");
}

#[test]
fn a_debugger_finds_the_authors_lines_in_the_library() {
    let project = Project::with(
        "p.rs",
        uncached(&plugin(
            "\n#[inline(never)]\nfn seven() -> u32 {\n    std::hint::black_box(7)\n}\n#[command] fn get() -> u32 { seven() }",
        )),
    );
    let daemon = project.start(&[]);
    let worker = proc::children(daemon.pid())[0].to_string();
    let mut gdb = project.command("gdb");
    let said = run(gdb.args([
        "-batch",
        "-p",
        &worker,
        "-ex",
        "info line p.rs:5",
        "-ex",
        "info line p.rs:40",
    ]));
    assert_contains(&said.stdout, "Line 5 of \"p.rs\"");
    assert_contains(&said.stdout, "seven");
    assert_contains(&said.stdout, "Line number 40 is out of range");
}
