//! What a library leaves behind when it is unloaded, reload after reload.

use replug_tests::*;

/// Sets every trap: a large thread-local with a destructor, `thread::current`, a pthread key of
/// its own, and a thread that outlives `#[shutdown]`.
const TRAPS: &str = r#"
    struct Heavy(Vec<u8>);
    impl Drop for Heavy { fn drop(&mut self) { OTHER.with(|other| other.len()); } }
    thread_local! {
        static HEAVY: Heavy = Heavy(vec![1; 1 << 20]);
        static OTHER: String = "x".repeat(1 << 16);
    }
    unsafe extern "C" {
        fn pthread_key_create(key: *mut u32, destructor: unsafe extern "C" fn(*mut u8)) -> i32;
        fn pthread_setspecific(key: u32, value: *mut u8) -> i32;
        fn pthread_getspecific(key: u32) -> *mut u8;
        fn malloc(size: usize) -> *mut u8;
        fn free(block: *mut u8);
    }
    #[init] fn start() { get(); }
    #[command] fn get() -> usize {
        std::hint::black_box(std::thread::current().id());
        unsafe {
            let (mut key, block) = (0, malloc(1 << 18));
            block.write_bytes(1, 1 << 18);
            assert_eq!((pthread_key_create(&mut key, free), pthread_setspecific(key, block)), (0, 0));
            assert_eq!(pthread_getspecific(key), block);
        }
        HEAVY.with(|heavy| heavy.0.len())
    }
    #[shutdown] fn stop() {
        std::thread::spawn(|| for _ in 0..5 { std::thread::sleep(std::time::Duration::from_millis(2)); get(); });
    }"#;

in_both_modes! {
    fn two_thousand_reloads_leave_nothing_behind(mode) {
        let project = Project::with("p.rs", plugin(TRAPS));
        let daemon = project.start(&["--isolation", mode, "--data-dir", "data"]);
        let pid = daemon.pid();
        let after = |reloads: usize| {
            for _ in 0..reloads {
                assert_eq!(daemon.reload("p")["status"], "ready");
                assert_eq!(daemon.ask("p").ok(), 1 << 20);
            }
            wait_until("old versions to go", || proc::mapped_plugins(pid) + proc::children(pid).len() == 1);
            (proc::field(pid, "status", "VmRSS"), proc::descriptors(pid), proc::disk_usage(&project.path("data")))
        };
        let (memory, descriptors, disk) = after(100);
        let (later_memory, later_descriptors, later_disk) = after(soak_or(5000, 1900));
        // The smallest of the traps, leaked at every reload, would be over 100 MiB.
        assert!(later_memory < memory + (48 << 10), "{memory} kB became {later_memory}");
        assert!(later_descriptors <= descriptors + 8, "{descriptors} became {later_descriptors}");
        assert!(later_disk <= disk * 2);
        daemon.stop();
    }
}

/// Unlike [`TRAPS`] this leaves no thread running, so the code is unmapped as soon as the
/// destructors have run.
#[test]
fn what_a_destructor_makes_during_unloading_is_freed_too() {
    let code = r#"
        struct Touches(fn());
        impl Drop for Touches { fn drop(&mut self) { self.0() } }
        thread_local! {
            static FIRST: Touches = Touches(|| SECOND.with(|_| ()));
            static SECOND: (Vec<u8>, Touches) = (vec![1; 4 << 20], Touches(|| THIRD.with(|_| ())));
            static THIRD: Vec<u8> = vec![1; 4 << 20];
        }
        #[command] fn get() -> i64 { FIRST.with(|_| 1) }"#;
    let project = Project::with("p.rs", plugin(code));
    // glibc would keep some freed blocks of this size for each thread, which looks like a leak.
    let daemon = project
        .launcher(&["plugins", "--isolation", "in-process"])
        .env("MALLOC_MMAP_THRESHOLD_", "131072")
        .start();
    let memory_after = |reloads: usize| {
        for _ in 0..reloads {
            assert_eq!(daemon.ask("p").ok(), 1);
            assert_eq!(daemon.reload("p")["status"], "ready");
        }
        wait_until("old versions to go", || {
            proc::mapped_plugins(daemon.pid()) == 1
        });
        proc::field(daemon.pid(), "status", "RssAnon")
    };
    let (before, after) = (memory_after(5), memory_after(60));
    assert!(after < before + (8 << 10), "{before} kB became {after}");
}

#[test]
fn threads_that_never_end_keep_their_code_and_are_limited() {
    let code = r#"#[command] fn get() -> i64 { 1 }
        #[init] fn start() { std::thread::spawn(|| while !std::path::Path::new("end").exists() {
            std::thread::sleep(std::time::Duration::from_millis(5))
        }); }"#;
    let project = Project::with("p.rs", plugin(code));
    project.save("other.rs", answering(2));
    let daemon = project.start(&["--isolation", "in-process", "--max-lingering", "5"]);
    let refusal = wait_for(|| {
        daemon.reload("p")["error"]
            .as_str()
            .map(String::from)
            .ok_or("a refusal".into())
    });
    assert_contains(refusal, "stop threads in #[shutdown]");
    assert_eq!(daemon.ask("p").ok(), 1);
    assert_eq!(daemon.reload("other")["status"], "ready");
    project.write("end", "");
    wait_until("the old code to go", || {
        proc::mapped_plugins(daemon.pid()) == 2
    });
    assert_eq!(daemon.reload("p")["status"], "ready");
}
