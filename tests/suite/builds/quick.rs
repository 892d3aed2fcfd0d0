//! `--profile quick` keeps the dependencies in a library of their own, but only where that is the same
//! program as a static link.

use replug_tests::*;
use serde_json::{Value, json};

const QUICK: [&str; 2] = ["--profile", "quick"];

const COUNTER: &str = "use std::sync::atomic::{AtomicI64, Ordering};
    pub static COUNT: AtomicI64 = AtomicI64::new(0);
    thread_local!(pub static LOCAL: std::cell::Cell<i64> = const { std::cell::Cell::new(0) });
    pub fn apart() -> i64 { LOCAL.set(LOCAL.get() + 1); COUNT.fetch_add(1, Ordering::Relaxed) + 1 }
    #[inline] pub fn inlined() -> i64 { LOCAL.set(LOCAL.get() + 1); COUNT.fetch_add(1, Ordering::Relaxed) + 1 }
    pub fn fail() { std::panic::panic_any(7_u8) }";

/// Compiles each `NAME.c` of the package into one static library, which `how` links.
fn c_script(how: &str) -> String {
    format!(
        r#"fn main() {{
            let out = std::env::var("OUT_DIR").unwrap();
            let script = "for c in *.c; do cc -fPIC -c $c -o $OUT_DIR/$c.o; done; ar rcs $OUT_DIR/libnative.a $OUT_DIR/*.o";
            assert!(std::process::Command::new("sh").args(["-ec", script]).status().unwrap().success());
            println!("cargo::rustc-link-search=native={{out}}\ncargo::rustc-link-lib={how}native");
        }}"#
    )
}

/// The plugin `p`, with a git dependency `dep` that has these files.
fn with_dependency(files: &[(&str, &str)], items: &str) -> Project {
    let project = Project::with("p/src/lib.rs", plugin(items));
    project.write("dep/Cargo.toml", manifest("dep", ""));
    for (path, content) in files {
        project.write(&format!("dep/{path}"), content);
    }
    project.commit("dep");
    let dependency = format!(
        "[dependencies]\ndep.git = 'file://{}'",
        project.path("dep").display()
    );
    project.save("p/Cargo.toml", manifest("p", &dependency));
    project
}

/// The answer of `get`, and whether the dependencies were shared.
fn outcome(project: &Project) -> (Value, bool) {
    let daemon = project.start(&QUICK);
    assert_eq!(daemon.plugin("p")["error"], Value::Null);
    (daemon.ask("p").ok(), daemon.shares_dependencies())
}

#[test]
fn the_plugin_and_its_dependencies_have_one_of_each_static_and_unwind_through_each_other() {
    let items = "#[command] fn get() -> Value {
        let caught = std::panic::catch_unwind(dep::fail).unwrap_err().downcast_ref::<u8>().copied();
        json!([dep::apart(), dep::inlined(), dep::apart(), dep::LOCAL.get(), caught, cfg!(debug_assertions)])
    }";
    let project = with_dependency(&[("src/lib.rs", COUNTER)], items);
    project.shell("cp -r plugins/p plugins/q");
    let expected = json!([1, 2, 3, 3, 7, true]);
    for mode in ["process", "in-process"] {
        let daemon = project.start(&["--profile", "quick", "--isolation", mode]);
        for name in ["p", "q"] {
            assert_eq!(daemon.ask(name).ok(), expected, "{mode}");
        }
        let workers = proc::children(daemon.pid()).into_iter();
        let sharing = workers.filter(|worker| proc::has_shared_dependencies(*worker));
        assert_eq!(sharing.count(), if mode == "process" { 2 } else { 0 });
    }
}

#[test]
fn an_allocator_is_used_by_the_dependencies_too_from_the_edit_that_adds_it() {
    let allocator = "use std::alloc::*; struct Counting;
        unsafe impl GlobalAlloc for Counting {
            unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
                if layout.size() == 12345 { dep::apart(); }
                unsafe { System.alloc(layout) }
            }
            unsafe fn dealloc(&self, at: *mut u8, layout: Layout) { unsafe { System.dealloc(at, layout) } }
        }
        #[global_allocator] static ALLOCATOR: Counting = Counting;";
    let library =
        format!("{COUNTER} pub fn allocate() {{ drop(Vec::<u8>::with_capacity(12345)) }}");
    let get = "#[command] fn get() -> i64 { dep::LOCAL.set(0); dep::allocate(); dep::LOCAL.get() }";
    let project = with_dependency(&[("src/lib.rs", &library)], get);
    let daemon = project.start(&QUICK);
    for (items, count) in [("", 0), (allocator, 1), ("// Without it again.", 0)] {
        project.save("p/src/lib.rs", plugin(&format!("{get}\n{items}")));
        daemon.await_answer("p", count);
        assert_eq!(daemon.shares_dependencies(), count == 0);
    }
}

#[test]
fn a_table_that_the_linker_gathers_has_the_entries_of_all_crates() {
    let entry = r#"#[used] #[unsafe(link_section = "table")] static ENTRY: u64 = 1;"#;
    let library = format!(
        r#"{entry} unsafe extern "C" {{ static __start_table: u8; static __stop_table: u8; }}
        pub fn count() -> usize {{ ((&raw const __stop_table).addr() - (&raw const __start_table).addr()) / 8 }}"#
    );
    let items = format!("{entry} #[command] fn get() -> usize {{ dep::count() }}");
    let project = with_dependency(&[("src/lib.rs", &library)], &items);
    assert_eq!(outcome(&project), (json!(2), false));
}

#[test]
fn a_function_that_the_plugin_defines_is_the_one_that_a_dependency_calls() {
    // The C library has the second too, so the dependency links without the plugin.
    for name in ["from_the_plugin", "getpagesize"] {
        let library = format!(
            r#"unsafe extern "C" {{ safe fn {name}() -> i32; }} pub fn ask() -> i32 {{ {name}() + 1 }}"#
        );
        let items = format!(
            r#"#[unsafe(no_mangle)] extern "C" fn {name}() -> i32 {{ 8192 * 4 }} #[command] fn get() -> i32 {{ dep::ask() }}"#
        );
        let project = with_dependency(&[("src/lib.rs", &library)], &items);
        assert_eq!(outcome(&project), (json!(32769), false), "{name}");
    }
}

#[test]
fn c_code_has_one_copy_and_runs_no_constructor_that_a_static_link_would_not() {
    let counter = "static int count; int next(void) { return ++count; }";
    let unused = "int next(void); __attribute__((constructor)) static void early(void) { next(); }";
    let library =
        r#"unsafe extern "C" { pub safe fn next() -> i32; } pub fn apart() -> i32 { next() }"#;
    for (how, other_file, second_call, is_shared) in [
        ("static=", "", "dep::apart()", true),
        ("static=", "", "dep::next()", false),
        ("static=", unused, "dep::apart()", false),
        ("", "", "dep::next()", false),
    ] {
        let script = c_script(how);
        let files = [
            ("src/lib.rs", library),
            ("build.rs", &script),
            ("a.c", counter),
            ("b.c", other_file),
        ];
        let items = format!("#[command] fn get() -> [i32; 2] {{ [dep::apart(), {second_call}] }}");
        let found = outcome(&with_dependency(&files, &items));
        assert_eq!(
            found,
            (json!([1, 2]), is_shared),
            "{how} {other_file} {second_call}"
        );
    }
}

#[test]
fn the_projects_own_linker_links_both_libraries_and_its_errors_are_shown() {
    let project = Project::with("p/src/lib.rs", uncached(&answering(1)));
    let (runs, refuse) = (project.path("runs"), project.path("refuse"));
    let linker = format!(
        "#!/bin/sh\nif [ -e {refuse:?} ]; then echo 'no link today' >&2; exit 1; fi\necho \"$@\" >> {runs:?}\nexec cc \"$@\"\n"
    );
    project.write("my-gcc", linker);
    project.shell("chmod +x my-gcc");
    project.save("p/Cargo.toml", manifest("p", ""));
    project.save(
        "p/.cargo/config.toml",
        format!("target.'cfg(all())'.linker = {:?}", project.path("my-gcc")),
    );
    let daemon = project.start(&QUICK);
    assert!(daemon.shares_dependencies());
    assert_contains(project.read("runs"), "replug-shared.so");

    project.write("runs", "");
    project.save("p/src/lib.rs", uncached(&answering(2)));
    daemon.await_answer("p", 2);
    let runs = project.read("runs");
    assert!(
        runs.lines().count() == 1 && !runs.contains("libserde"),
        "{runs}"
    );

    project.write("refuse", "");
    project.save("p/src/lib.rs", uncached(&answering(3)));
    daemon.await_error("p", "failed", "no link today");
}

#[test]
fn a_shared_library_that_is_damaged_or_deleted_is_linked_again() {
    let mut project = Project::with("p.rs", answering(1));
    project.use_own_cache();
    let path = project.path_that_counts_cargo();
    let start = || {
        project
            .launcher(&["plugins", "--profile", "quick"])
            .env("PATH", &path)
            .start()
    };
    start().stop();
    project.write("cargo-runs", "");
    let daemon = start();
    assert!(daemon.shares_dependencies());
    assert_eq!(project.read("cargo-runs"), "");
    daemon.stop();

    let shared = "$(ls -S cache/v1/artifacts/* | head -1)";
    for damage in [
        format!("truncate -s 100000 {shared}"),
        format!("rm {shared}"),
    ] {
        project.shell(&damage);
        let daemon = start();
        assert_eq!(
            (daemon.ask("p").ok(), daemon.shares_dependencies()),
            (json!(1), true)
        );
        daemon.stop();
    }

    // A worker that is replaced gets both libraries from memory.
    let daemon = start();
    project.shell(&format!(
        "rm -r cache; kill -9 {}",
        proc::children(daemon.pid())[0]
    ));
    daemon.await_answer("p", 1);
}

#[test]
fn a_built_library_stands_alone() {
    let project = Project::new();
    project.write("p.rs", answering(1));
    project
        .replug(&["build", "p.rs", "--profile", "quick", "-o", "plugins/p.so"])
        .ok();
    let launcher = project.launcher(&["plugins", "--cache-dir", "empty"]);
    let daemon = launcher.env("PATH", "/nonexistent").start();
    assert_eq!(
        (daemon.ask("p").ok(), daemon.shares_dependencies()),
        (json!(1), false)
    );
}

#[test]
fn panics_and_crashes_name_their_lines() {
    let items = "fn inner() { panic!(\"no\") }\n#[command] fn fail() { inner() }\n\
                 #[command] fn crash() { unsafe { std::ptr::write_volatile(8 as *mut u8, 1) } }";
    let project = Project::with("p.rs", plugin(items));
    let launcher = project.launcher(&["plugins", "--profile", "quick"]);
    let daemon = launcher.env("RUST_BACKTRACE", "1").start();
    assert_contains(
        daemon.call("p", "fail", "").error(500, "panic"),
        "p.rs:2:14",
    );
    daemon.await_log("plugin::fail at p.rs:3:");
    assert_contains(daemon.call("p", "crash", "").error(500, "crash"), "p.rs:4:");
}

#[test]
fn constructors_run_in_the_order_of_a_static_link() {
    let constructor = |mark: u8, order: &str| {
        format!(
            r#"extern "C" fn early() {{ {order}.lock().unwrap().push({mark}) }}
            #[used] #[unsafe(link_section = ".init_array")] static EARLY: extern "C" fn() = early;"#
        )
    };
    let library = constructor(1, "ORDER")
        + "pub static ORDER: std::sync::Mutex<Vec<u8>> = std::sync::Mutex::new(Vec::new());";
    let get = "#[command] fn get() -> Value { json!(*dep::ORDER.lock().unwrap()) }";
    let project = with_dependency(&[("src/lib.rs", &library)], get);
    assert_eq!(outcome(&project), (json!([1]), true));
    project.save(
        "p/src/lib.rs",
        plugin(&(constructor(2, "dep::ORDER") + get)),
    );
    assert_eq!(outcome(&project), (json!([2, 1]), false));
}

#[test]
fn with_gnu_ld_too_a_dependencys_function_wins_over_the_c_librarys() {
    let script = c_script("static=");
    let files = [
        ("src/lib.rs", "pub fn one() -> i32 { 1 }"),
        ("build.rs", &script),
        ("a.c", "int rand(void) { return 4; }"),
    ];
    let project = with_dependency(&files, "#[command] fn get() -> i32 { dep::one() }");
    project.save(
        "p/build.rs",
        r#"fn main() { println!("cargo::rustc-link-arg=-fuse-ld=bfd") }"#,
    );
    assert_eq!(outcome(&project), (json!(1), true));
    let items = r#"unsafe extern "C" { safe fn rand() -> i32; } #[command] fn get() -> i32 { dep::one() + rand() }"#;
    project.save("p/src/lib.rs", plugin(items));
    assert_eq!(outcome(&project), (json!(5), false));
}
