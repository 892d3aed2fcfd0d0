//! Libraries that load without cargo.

use replug_tests::*;
use std::fs;
use std::io::Write;

/// Builds a library whose `get` answers `value`, and gives its bytes.
fn build(project: &Project, value: i64) -> Vec<u8> {
    project.write(
        "p.rs",
        declaring(
            "title = 'Built'",
            &format!("#[command] fn get() -> i64 {{ {value} }}"),
        ),
    );
    assert_eq!(project.replug(&["build", "p.rs"]).ok(), "p.so");
    assert_eq!(
        project.replug(&["build", "p.rs", "-o", "new/p.so"]).ok(),
        "new/p.so"
    );
    fs::read(project.path("p.so")).unwrap()
}

fn without_cargo(project: &Project, arguments: &[&str]) -> Daemon {
    project
        .launcher(arguments)
        .env("PATH", "")
        .env("REPLUG_CACHE_DIR", project.path("empty-cache"))
        .start()
}

in_both_modes! {
    fn a_library_reloads_while_it_is_overwritten_in_place_under_calls(mode) {
        let project = Project::new();
        let versions = [1, 2, 3, 4].map(|value| build(&project, value));
        project.save("libp.so", &versions[0]);
        let daemon = without_cargo(&project, &["plugins", "--isolation", mode]);
        assert_eq!(daemon.plugin("p")["title"], "Built");
        let (events, callers) = (daemon.events(), Callers::start(&daemon, "p", 4));
        for (index, truncates) in [(1, true), (2, false), (3, true)] {
            let mut file = fs::File::options().write(true).truncate(truncates).open(project.path("plugins/libp.so")).unwrap();
            let (first, second) = versions[index].split_at(versions[index].len() - 3000);
            file.write_all(first).unwrap();
            assert_contains(&events.nth(index, "failed", "p")["error"], "cut short or damaged");
            callers.await_calls();
            file.write_all(second).unwrap();
            file.set_len(versions[index].len() as u64).unwrap();
            drop(file);
            daemon.await_answer("p", index + 1);
        }
        callers.finish();
    }

    fn a_library_that_cannot_run_here_is_refused_with_the_reason(mode) {
        let project = Project::new();
        let good = build(&project, 1);
        project.save("p.so", &good);
        let daemon = project.start_in(mode);
        let relabel = |from: &str, to: &str| project.shell(&format!(
            "head -c -82 p.so | sed 's/{from}/{to}/' > body; sha256sum body | head -c 64 >> body; tail -c 18 p.so >> body; mv body plugins/p.so"
        ));
        let compile = |code: &str| project.shell(&format!("echo '{code}' | cc -shared -fPIC -x c -o c.so -; mv c.so plugins/p.so"));
        let foreign = if cfg!(target_arch = "s390x") { 62 } else { 22 };
        let faults: [(&dyn Fn(), &str); 7] = [
            (&|| project.save("p.so", "text"), "not a shared library"),
            (&|| project.save("p.so", &good[..good.len() - 20]), "cut short"),
            (&|| project.save("p.so", [&good[..18], &[foreign], &good[19..]].concat()), "and this machine is"),
            (&|| drop(relabel(r#"{"abi":1,"#, r#"{"abi":9,"#)), "ABI version 9"),
            (&|| drop(relabel(r#"-linux-gnu","meta"#, r#"-linux-xyz","meta"#)), "-linux-xyz, and this machine is"),
            (&|| drop(compile("int other;")), "no replug plugin"),
            (&|| drop(compile("int replug_plugin = 7;")), "ABI version 7"),
        ];
        for (cause, reason) in faults {
            cause();
            daemon.await_error("p", "failed", reason);
            assert_eq!(daemon.ask("p").ok(), 1);
        }
    }

    fn a_library_written_against_abi_1_in_c_loads(mode) {
        // This pins the layouts and numbers of the ABI: it must never need a change.
        let code = r##"
            #include <stdint.h>
            #include <string.h>
            typedef struct { const char *start; size_t length; } Bytes;
            typedef struct { uint32_t op; uint64_t context; Bytes name, payload; } Request;
            typedef struct { void *sink; void (*append)(void *, Bytes); } Reply;
            typedef struct { void *data; uint32_t (*invoke)(void *, const Request *, Reply *); void *hooks; uint32_t log_level; } Host;
            static const Host *host;
            static uint32_t attach(const Host *given) { host = given; return 1; }
            static uint32_t invoke(const Request *request, Reply *reply) {
                const char *offers = "{\"commands\":[{\"name\":\"get\"}]}";
                Request nested = { 65, request->context, { "other/get", 9 }, request->payload };
                if (request->op == 1) reply->append(reply->sink, (Bytes){ offers, strlen(offers) });
                return request->op == 4 ? host->invoke(host->data, &nested, reply) : 0;
            }
            struct { uint32_t version; void *attach, *invoke; } replug_plugin = { 1, attach, invoke };"##;
        let project = Project::with("other.rs", answering(1));
        project.write("p.c", code);
        project.shell("cc -shared -fPIC p.c -o plugins/p.so");
        let daemon = project.start_in(mode);
        assert_eq!(daemon.reload("p")["generation"], 2);
        assert_eq!(daemon.ask("p").ok(), 1);
    }
}

#[test]
fn a_fleet_without_a_toolchain_serves_what_was_pushed_prebuilt() {
    let consul = Agent::dev();
    let project = consul.project();
    project.replug(&["keygen", "key"]).ok();
    let node = without_cargo(&project, &["--trusted-key", "key.pub"]);
    project.await_nodes(1);
    for value in [1, 2] {
        project.save("library.rs", answering(value));
        project
            .replug(&["push", "plugins", "--prebuilt", "--key", "key", "--wait"])
            .ok();
        assert_eq!(node.ask("library").ok(), value);
    }
    assert_contains(
        project.replug(&["history", "library"]).ok(),
        &format!("prebuilt for {}", std::env::consts::ARCH),
    );
    assert_contains(
        project
            .replug(&["push", "plugins", "--key", "key", "--wait"])
            .fails(1),
        "cargo is not on the PATH",
    );
    assert_eq!(node.ask("library").ok(), 2);
}
