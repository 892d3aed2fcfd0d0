//! Plugins that link C code or old dependencies: each loads, or is told why not.

use replug_tests::*;

/// Saves the crate `p`, whose build script runs `shell` in `OUT_DIR` and links the library `native`.
fn save_with_c(project: &Project, c: &str, shell: &str) {
    let script = format!(
        r#"fn main() {{
            let out = std::env::var("OUT_DIR").unwrap();
            std::fs::write(format!("{{out}}/native.c"), {c:?}).unwrap();
            let made = std::process::Command::new("sh").args(["-ec", {shell:?}]).current_dir(&out).status();
            assert!(made.unwrap().success());
            println!("cargo::rustc-link-search={{out}}\ncargo::rustc-link-lib=native");
        }}"#
    );
    let code = r#"unsafe extern "C" { safe fn native() -> i32; }
        #[command] fn get() -> i32 { native() }"#;
    project.save("p/Cargo.toml", manifest("p", ""));
    project.save("p/build.rs", script);
    project.save("p/src/lib.rs", plugin(code));
}

const STATIC: &str = "cc -fPIC -c native.c; ar rcs libnative.a native.o";

/// C with more thread-local data than the loader keeps in reserve, and a constructor that shows.
fn thread_local(model: &str, bytes: usize) -> String {
    format!(
        r#"#include <stdio.h>
        static __thread char data[{bytes}] __attribute__((tls_model("{model}"))) = {{ 7 }};
        __attribute__((constructor)) static void start(void) {{ fclose(fopen("ran", "w")); }}
        int native(void) {{ return data[0]; }}"#
    )
}

#[test]
fn static_tls_is_refused_in_process_before_any_code_runs() {
    let project = Project::new();
    // So little that the loader itself would take it several times.
    save_with_c(&project, &thread_local("initial-exec", 8), STATIC);
    let daemon = project.start_in("in-process");
    let refused = daemon.await_error("p", "failed", "static thread-local storage");
    assert_contains(&refused["error"], "use process isolation");
    assert!(!project.path("ran").exists());

    save_with_c(&project, &thread_local("global-dynamic", 8), STATIC);
    daemon.await_answer("p", 7);
    assert!(project.path("ran").exists());
}

#[test]
fn static_tls_works_in_a_worker_even_beyond_the_loaders_reserve() {
    let project = Project::new();
    save_with_c(&project, &thread_local("initial-exec", 20_000), STATIC);
    let daemon = project.start_in("process");
    for _ in 0..12 {
        assert_eq!(daemon.reload("p")["error"].as_str(), None);
        assert_eq!(daemon.ask("p").ok(), 7);
    }
}

in_both_modes! {
    fn a_build_scripts_shared_library_is_explained(mode) {
        const C: &str = "int native(void) { return 7; }";
        const SHARED: &str = "cc -fPIC -shared native.c -o libnative.so";
        let mut project = Project::new();
        project.write("installed/native.c", C);
        project.set_env("LD_LIBRARY_PATH", project.path("installed"));
        save_with_c(&project, C, SHARED);
        let daemon = project.start_in(mode);
        let refused = daemon.await_error("p", "failed", "libnative.so: cannot open shared object");
        for part in ["only the plugin's one library", "link libnative.so statically", "every node"] {
            assert_contains(&refused["error"], part);
        }
        project.shell(&format!("cd installed; {SHARED}"));
        daemon.reload("p");
        assert_eq!(daemon.ask("p").ok(), 7);
    }
}

#[test]
fn the_sdk_works_with_the_oldest_versions_that_it_declares() {
    let sdk = std::fs::read_to_string(repository().join("sdk/Cargo.toml")).unwrap();
    let mut dependencies = String::from("[dependencies]\n");
    for name in ["log", "serde", "serde_json"] {
        let line = sdk
            .lines()
            .find(|line| line.starts_with(&format!("{name} = ")))
            .unwrap();
        dependencies += &format!("{name} = '={}'\n", line.split('"').nth(1).unwrap());
    }
    let code = r#"#[derive(Default, Serialize, Deserialize)] struct Count { hits: u64 }
        #[state] static COUNT: State<Count> = State::new();
        #[command] fn hit(by: u64) -> u64 {
            log::warn!("an old log");
            let mut count = COUNT.lock();
            count.hits += by;
            count.hits
        }"#;
    let project = Project::with("p/Cargo.toml", manifest("p", &dependencies));
    project.save("p/src/lib.rs", plugin(code));
    let daemon = project.start(&[]);
    assert_eq!(daemon.plugin("p")["error"].as_str(), None);
    assert_eq!(daemon.call("p", "hit", r#"{"by":2}"#).ok(), 2);
    assert_eq!(daemon.reload("p")["status"], "ready");
    assert_eq!(daemon.call("p", "hit", "[3]").ok(), 5);
    daemon.await_log("WARN an old log");
}

#[test]
fn to_its_plugin_a_worker_is_like_a_program_of_its_own() {
    // As with libpython and its modules: a library that is loaded later needs one that is linked.
    let items = r#"unsafe extern "C" {
            safe fn base() -> i32;
            fn dlopen(path: *const std::ffi::c_char, flags: i32) -> *mut u8;
        }
        #[command] fn get() -> Value {
            json!([std::env::args().len(), base(), unsafe { !dlopen(c"./module.so".as_ptr(), 2).is_null() }])
        }"#;
    let project = Project::with("p/src/lib.rs", plugin(items));
    project.shell(
        "echo 'int base(void) { return 7; }' | cc -shared -fPIC -xc - -o libbase.so
         echo 'int base(void); int more(void) { return base(); }' | cc -shared -fPIC -xc - -o module.so",
    );
    let folder = project.path("").display().to_string();
    let script = format!(
        r#"fn main() {{ println!("cargo::rustc-link-search={folder}\ncargo::rustc-link-lib=base") }}"#
    );
    project.save("p/Cargo.toml", manifest("p", ""));
    project.save("p/build.rs", script);
    for profile in ["release", "quick"] {
        let launcher = project.launcher(&["plugins", "--profile", profile]);
        let daemon = launcher.env("LD_LIBRARY_PATH", &folder).start();
        assert_eq!(daemon.ask("p").ok(), serde_json::json!([1, 7, true]));
    }
}
