//! The copy that the daemon builds has blank lines between its items. None of that may show.

use replug_tests::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;

const LIB: &str = r#"//! A shop.
#![warn(missing_docs)]

use replug_sdk::prelude::*;

#[macro_use]
mod macros;
mod stock;

#[derive(Debug, Serialize, Deserialize)]
struct Order {
    item: String,
    count: u32,
}

#[state]
static STARTED: State<Vec<u32>> = State::new();

#[init]
fn first() {
    STARTED.lock().push(1);
}

#[subscribe("ping")]
fn second(_: Event) {
    STARTED.lock().push(2);
}

#[subscribe("ping")]
fn third(_: Event) {
    STARTED.lock().push(3);
}

/// Prices an order.
#[command]
fn price(order: Order) -> u64 {
    let unused = order.count;
    let shelf = stock::Shelf::new();
    shelf.price(&order.item) * u64::from(order.count)
}

#[command]
fn get() -> Value {
    json!([*STARTED.lock(), TEXT, twice!(21)])
}

const TEXT: &str = "two
fn lines() {}
";

#[command]
fn fail(how: u32) -> u32 {
    let shelf = stock::Shelf::new();
    match how {
        0 => panic!("asked to"),
        1 => shelf.counts[how as usize + 5],
        2 => stock::inner::positive(0),
        3 => refuse!(how),
        _ => 10 / helper::zero(how),
    }
}
"#;

const STOCK: &str = r#"use std::collections::HashMap;
use std::fmt::Write;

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

    fn forgotten(&self) {}

    pub fn price(&self, item: &str) -> u64 {
        let mut price = self.prices.get(item);
        *price.expect("an unknown item")
    }

    fn also_forgotten(&self) {}
}

pub mod inner {
    #[track_caller]
    pub fn positive(number: u32) -> u32 {
        assert!(number > 0);
        number
    }
}
"#;

const MACROS: &str = r#"// They are used in their order.
macro_rules! twice {
    ($value:expr) => { $value + 1 };
}

macro_rules! twice {
    ($value:expr) => { $value * 2 };
}

macro_rules! refuse {
    ($value:expr) => {
        None::<u32>.filter(|_| $value > 0).unwrap()
    };
}
"#;

const HELPER: &str = r#"// A path dependency.
pub fn zero(how: u32) -> u32 {
    let half = how / 2;
    check(half);
    0
}

#[inline(never)]
fn check(half: u32) {
    assert!(half < 10, "too much");
}
"#;

/// Each is added to a file for one build, which it fails.
const MISTAKES: [&str; 6] = [
    "fn mapped() {\n    let _: Vec<u8> = [1].iter().map(|_| \"a\").collect(); // See src/stock.rs:100.\n}\n",
    "fn takes(_: impl Iterator<Item = u8>) {}\nfn gives() {\n    takes([1].iter().map(|_| \"a\"));\n}\n",
    "fn wrong() -> u32 {\n    let text = String::new();\n    text\n}\n",
    "fn unknown() {\n    let _: BTreeSet<u8> = Default::default();\n}\n",
    "struct Half;\nimpl Iterator for Half {\n    type Item = u8;\n}\n",
    "fn closure() {\n    let _: u32 = |x: u8| {\n        x\n    };\n}\n",
];

/// The same source, built by the daemon and by `replug build`.
struct Pair {
    padded: Project,
    exact: Project,
}

impl Pair {
    fn new() -> Self {
        let [mut padded, mut exact] = [(); 2].map(|()| Project::new());
        for project in [&mut padded, &mut exact] {
            project.set_env("RUST_BACKTRACE", "1");
        }
        Self { padded, exact }
    }

    fn save(&self, path: &str, content: &str) {
        self.padded.save(path, content);
        self.exact.save(path, content);
    }

    /// Compiles both, and checks that rustc says the same of them.
    fn compile(&self, path: &str) -> bool {
        let padded = self.padded.replug(&["check", path]);
        let exact = self.exact.replug(&["build", path, "-o", "built/p.so"]);
        assert_eq!(padded.code, exact.code, "{}{}", padded.stderr, exact.stderr);
        assert!(
            places_and_snippets(&padded.stderr) == places_and_snippets(&exact.stderr),
            "padded:\n{}\nexact:\n{}",
            padded.stderr,
            exact.stderr
        );
        padded.code == Some(0)
    }

    /// Makes the same calls to both, and checks their answers and the backtraces that they log.
    fn compare(&self, calls: &[(&str, Value)]) -> Vec<Value> {
        let padded = self
            .padded
            .launcher(&[
                "plugins",
                "--data-dir",
                &format!("data-{}", fastrand::u64(..)),
            ])
            .start();
        let exact = self
            .exact
            .launcher(&[
                "built",
                "--data-dir",
                &format!("data-{}", fastrand::u64(..)),
            ])
            .start();
        let [padded, exact] = [padded, exact].map(|daemon| {
            daemon.cli(&["emit", "ping"]).ok();
            let answers = calls
                .iter()
                .map(|(command, arguments)| daemon.call("p", command, arguments).json());
            let answers = Vec::from_iter(answers);
            let log = daemon.stop();
            let places = log
                .split([' ', '\n'])
                .filter(|word| word.contains(".rs:") && !word.starts_with('/'));
            (answers, Vec::from_iter(places.map(String::from)))
        });
        assert_eq!(padded, exact);
        padded.0
    }

    /// Whether the copy of this file that was last compiled has more lines than its source.
    fn is_padded(&self, path: &str) -> bool {
        let source = self.padded.read(&format!("plugins/{path}"));
        let mark = source.lines().last().unwrap();
        assert!(
            mark.starts_with("// "),
            "it must end in a comment of its own"
        );
        let workspaces = self.padded.cache.join("v1/workspaces");
        let name = path.rsplit('/').next().unwrap();
        let search = format!(
            "cd {workspaces:?}; find */tree -name {name} | xargs grep -lxF '{mark}' | xargs -n1 wc -l"
        );
        let counts = self
            .padded
            .command("sh")
            .args(["-c", &search])
            .output()
            .unwrap()
            .stdout;
        let counts = Vec::from_iter(
            String::from_utf8(counts)
                .unwrap()
                .lines()
                .map(|line| line.split(' ').next().unwrap().parse::<usize>().unwrap()),
        );
        assert_eq!(counts.len(), 2, "each has one copy");
        assert!(
            counts.contains(&source.lines().count()),
            "one copy is exact"
        );
        counts[0] != counts[1]
    }
}

/// The lines of rustc's messages. Between two items, rustc shows the one line that separates them,
/// but only `...` if there are more. So those without a mark under them are left out.
fn places_and_snippets(stderr: &str) -> Vec<&str> {
    let ours = ["does not build", "plugins failed", " is building: "];
    let from_rustc = stderr
        .lines()
        .filter(|line| !ours.iter().any(|part| line.contains(part)));
    let is_filler = |line: &&str| {
        let (margin, rest) = line.split_once('|').unwrap_or(("", "text"));
        line.starts_with("...")
            || (margin.trim().parse::<u32>().is_ok()
                && rest.trim_matches([' ', '|', '}']).is_empty())
    };
    from_rustc.filter(|line| !is_filler(line)).collect()
}

#[test]
fn after_random_edits_answers_diagnostics_and_lines_are_those_of_an_exact_build() {
    let seed = std::env::var("EDIT_SEED").map_or(15, |seed| seed.parse().unwrap());
    let files = [
        ("p/src/lib.rs", LIB),
        ("p/src/stock.rs", STOCK),
        ("p/src/macros.rs", MACROS),
        ("_helper/src/lib.rs", HELPER),
    ];
    let mut sources = Sources::new(
        BTreeMap::from(files.map(|(path, code)| (path.into(), code.into()))),
        seed,
    );
    let pair = Pair::new();
    pair.save(
        "p/Cargo.toml",
        &manifest("p", "[dependencies]\nhelper.path = '../_helper'\nserde = { version = '1', features = ['derive'] }"),
    );
    pair.save("_helper/Cargo.toml", &manifest("helper", ""));
    let mut calls = Vec::from_iter([0, 1, 2, 3, 4, 50].map(|how| ("fail", json!([how]))));
    calls.extend(["tea", "rum"].map(|item| ("price", json!([{ "item": item, "count": 2 }]))));
    calls.push(("get", json!([])));

    let salt = uncached("");
    for (step, edit) in sources.mix(soak_or(6, 1)).into_iter().enumerate() {
        println!("the seed is {seed}, and edit {step} is {edit:?}");
        sources.apply(edit);
        for (path, code) in &sources.files {
            pair.save(path, &format!("{code}{salt}"));
        }
        assert!(pair.compile("plugins/p"));
        let answers = pair.compare(&calls);
        let line = 1 + sources.files["p/src/lib.rs"]
            .lines()
            .position(|line| line.contains("asked to"))
            .unwrap();
        assert_contains(&answers[0], &format!("src/lib.rs:{line}:14: asked to"));
        assert_eq!(answers[6], 6);
        assert_eq!(answers[8], json!([[1, 2, 3], "two\nfn lines() {}\n", 42]));
        if step == 0 {
            assert!(pair.is_padded("p/src/stock.rs"));
        }
        let stock = &sources.files["p/src/stock.rs"];
        pair.save(
            "p/src/stock.rs",
            &format!("{stock}{}{salt}", MISTAKES[step % MISTAKES.len()]),
        );
        assert!(!pair.compile("plugins/p"));
    }
}

#[test]
fn code_that_asks_for_its_place_is_told_the_true_one() {
    let before = "fn one() {}\nfn two() { one() }\n";
    let after = "\n#[command]\nfn fail() { two(); panic!() }\n";
    for (code, is_padded) in [
        (
            "#[command] fn get() -> Value { json!([line!(), column!(), dbg!(1)]) }",
            true,
        ),
        (
            "#[command] fn get() -> u32 { std::panic::Location::caller().line() }",
            true,
        ),
        (
            "#[command] fn get() -> Value { json!([file!(), line!()]) }",
            false,
        ),
        (
            "macro_rules! here { () => { line!() } }\n#[command] fn get() -> u32 { here!() }",
            false,
        ),
        (
            "#[track_caller] fn here() -> u32 { std::panic::Location::caller().line() }\n#[command] fn get() -> u32 { here() }",
            false,
        ),
        (
            "#[command] fn get() -> usize { include_str!(\"p.rs\").len() }",
            false,
        ),
    ] {
        let pair = Pair::new();
        pair.save(
            "p.rs",
            &uncached(&plugin(&format!("{before}{code}{after}"))),
        );
        assert!(pair.compile("plugins/p.rs"));
        pair.compare(&[("get", json!([])), ("fail", json!([]))]);
        assert_eq!(pair.is_padded("p.rs"), is_padded, "{code}");
    }
}

#[test]
fn a_library_whose_lines_cannot_be_put_right_is_built_exactly() {
    let pair = Pair::new();
    let script =
        r#"fn main() { println!("cargo::rustc-link-arg=-Wl,--compress-debug-sections=zlib") }"#;
    pair.save("p/Cargo.toml", &manifest("p", ""));
    pair.save("p/build.rs", script);
    pair.save(
        "p/src/lib.rs",
        &uncached(&plugin("#[command]\nfn fail() { panic!() }")),
    );
    assert!(pair.compile("plugins/p"));
    assert_contains(&pair.compare(&[("fail", json!([]))])[0], "src/lib.rs:3:13");
    assert!(!pair.is_padded("p/src/lib.rs"));
}

#[test]
fn what_a_build_script_shares_or_writes_keeps_its_lines() {
    let pair = Pair::new();
    let script = r#"fn main() {
        let here = "macro_rules! here { () => { line!() } }";
        std::fs::write(std::env::var("OUT_DIR").unwrap() + "/here.in", here).unwrap();
    }"#;
    let code = "include!(concat!(env!(\"OUT_DIR\"), \"/here.in\"));\n#[command]\nfn get() -> u32 { here!() }";
    pair.save("p/Cargo.toml", &manifest("p", ""));
    pair.save("p/build.rs", script);
    pair.save("p/src/lib.rs", &uncached(&plugin(code)));
    assert!(pair.compile("plugins/p"));
    assert_eq!(pair.compare(&[("get", json!([]))]), [4]);

    pair.save(
        "p/build.rs",
        "#[path = \"src/shared.rs\"] mod shared; fn main() { shared::check() }",
    );
    pair.save(
        "p/src/shared.rs",
        "// Shared.\npub fn check() { panic!() }\n",
    );
    pair.save("p/src/lib.rs", &answering(1));
    assert_contains(
        pair.padded.replug(&["check", "plugins"]).fails(1),
        "src/shared.rs:2:18",
    );
}

#[test]
fn a_project_that_renames_its_files_is_built_exactly() {
    let pair = Pair::new();
    pair.save("p/Cargo.toml", &manifest("p", ""));
    pair.save(
        "p/.cargo/config.toml",
        "build.rustflags = ['--remap-path-prefix=src=code']",
    );
    pair.save(
        "p/src/lib.rs",
        &uncached(&plugin("#[command]\nfn fail() { panic!() }")),
    );
    assert!(pair.compile("plugins/p"));
    assert_contains(&pair.compare(&[("fail", json!([]))])[0], "code/lib.rs:3:13");

    // The variable wins over the config, also in a command that an earlier run has recorded.
    let project = &pair.padded;
    project.save("p/.cargo/config.toml", "env.SITE = 'config'");
    project.replug(&["check", "plugins"]).ok();
    project.save(
        "p/src/lib.rs",
        uncached(&plugin(
            r#"#[command] fn get() -> String { env!("SITE").into() }"#,
        )),
    );
    assert_eq!(
        project
            .launcher(&["plugins"])
            .env("SITE", "real")
            .start()
            .ask("p")
            .ok(),
        "real"
    );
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
