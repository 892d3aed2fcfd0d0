//! Only what a trusted key has signed is built.

use replug_tests::*;
use std::sync::atomic::{AtomicBool, Ordering};

const TRUST: [&str; 2] = ["--trusted-key", "key.pub"];

/// Writes the crate `folder`, whose build script leaves the file `ran-VALUE`.
fn write_crate(project: &Project, folder: &str, value: i64) {
    let trace = project.path(format!("ran-{value}"));
    project.write(&format!("{folder}/Cargo.toml"), manifest("c", ""));
    project.write(
        &format!("{folder}/build.rs"),
        format!("fn main() {{ std::fs::write({trace:?}, \"\").unwrap() }}"),
    );
    project.write(&format!("{folder}/src/lib.rs"), answering(value));
}

/// Offers a node one bad version after another. `deploy` makes the folder's `c` the current one.
fn refuses_all_that_is_not_signed(
    project: &Project,
    start: impl Fn() -> Daemon,
    deploy: impl Fn(&str),
    remove: impl Fn(),
) {
    let sign = |path: &str, key| project.replug(&["sign", path, "--key", key]).ok();
    project.replug(&["keygen", "key"]).ok();
    project.replug(&["keygen", "stranger"]).ok();
    let cases = [
        "replayed",
        "good",
        "unsigned",
        "altered",
        "renamed",
        "stranger's",
        "garbled",
    ];
    cases
        .iter()
        .zip(0..)
        .for_each(|(case, value)| write_crate(project, &format!("{case}/c"), value));
    sign("replayed/c", "key");
    project.shell("cp replayed/c.minisig good/");
    sign("good/c", "key");
    project.shell("cp good/c.minisig altered/; echo nonsense > garbled/c.minisig");
    project.shell(&format!(
        "{:?} hash --content renamed/c > other; minisign -Ss key -m other -x renamed/c.minisig",
        project.binary
    ));
    sign("stranger's/c", "stranger");

    deploy("good");
    let node = start();
    for (case, reason) in [
        ("unsigned", "it is not signed"),
        ("altered", "changed since it was signed"),
        ("renamed", "it was signed as \"other\""),
        ("stranger's", "not trusted"),
        ("garbled", "not a minisign signature"),
        ("replayed", "downgrade"),
    ] {
        deploy(case);
        node.await_error("c", "skipped", reason);
        assert_eq!(node.ask("c").ok(), 1);
    }
    node.stop();
    let node = start();
    node.await_error("c", "skipped", "downgrade");
    assert_eq!(node.ask("c").ok(), 1);
    remove();
    node.await_gone("c");
    deploy("replayed");
    node.await_error("c", "skipped", "downgrade");
    node.ask("c").error(503, "unavailable");
    assert_eq!(project.shell("ls ran-*"), "ran-1");
}

#[test]
fn a_directory_gets_nothing_unsigned_altered_renamed_or_replayed_built() {
    let project = Project::new();
    project.shell("rmdir plugins; mkdir empty; touch empty/.keep");
    let deploy =
        |case: &str| drop(project.shell(&format!("ln -s \"{case}\" next; mv -T next plugins")));
    refuses_all_that_is_not_signed(
        &project,
        || project.start(&TRUST),
        deploy,
        || deploy("empty"),
    );
}

#[test]
fn consul_gets_nothing_unsigned_altered_renamed_or_replayed_built() {
    let consul = Agent::dev();
    let project = consul.project();
    let deploy = |case: &str| drop(project.replug(&["push", case, "--no-check"]).ok());
    let remove = || drop(project.replug(&["rm", "c"]).ok());
    refuses_all_that_is_not_signed(&project, || project.start_node("a", &TRUST), deploy, remove);
}

#[test]
fn swapping_the_file_in_a_tight_loop_never_builds_the_other() {
    let project = Project::new();
    project.replug(&["keygen", "key"]).ok();
    write_crate(&project, "plugins/c", 1);
    project.replug(&["sign", "plugins", "--key", "key"]).ok();
    let signed = project.read("plugins/c/build.rs");
    let (evil, is_over) = (signed.replace("ran-1", "ran-2"), AtomicBool::new(false));
    let daemon = project.launcher(&TRUST).spawn();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(4);
            for content in [&evil, &signed]
                .iter()
                .cycle()
                .take(200_000)
                .take_while(|_| !is_over.load(Ordering::SeqCst))
            {
                std::fs::write(project.path("plugins/c/build.rs"), content).unwrap();
                // Now and then a pause, so that the watcher's looks fall on both versions.
                std::thread::sleep(std::time::Duration::from_micros(random.u64(..4000)));
            }
        });
        let events = daemon.events();
        events.nth(30, "building", "c");
        events.nth(30, "skipped", "c");
        is_over.store(true, Ordering::SeqCst);
    });
    project.save("c/build.rs", &signed);
    daemon.await_answer("c", 1);
    assert_eq!(project.shell("ls ran-*"), "ran-1");
}

#[test]
fn minisign_and_replug_accept_each_others_keys_and_signatures() {
    let mut project = Project::with("theirs.rs", answering(1));
    project.save("ours.rs", answering(2));
    project.save("crossed.rs", answering(3));
    project.shell("minisign -GW -p theirs.pub -s theirs; minisign -Ss theirs -m plugins/theirs.rs");
    project
        .replug(&["sign", "plugins/crossed.rs", "--key", "theirs"])
        .ok();
    project.set_env("REPLUG_KEY_PASSWORD", "open sesame");
    project.replug(&["keygen", "key"]).ok();
    assert_eq!(project.shell("stat -c %a key"), "600");
    assert_contains(
        project.replug(&["keygen", "key"]).fails(1),
        "never replaced",
    );
    project
        .replug(&["sign", "plugins/ours.rs", "--key", "key"])
        .ok();
    assert_contains(
        project.shell("minisign -Vp key.pub -m plugins/ours.rs"),
        "file:ours.rs",
    );
    project.shell("minisign -Vp theirs.pub -m plugins/crossed.rs");
    assert_contains(
        project.launcher(&["--trusted-key", "key"]).refusal(),
        "name the .pub file",
    );

    project.write("replug.toml", "trusted-key = ['key.pub', 'theirs.pub']");
    let daemon = project.start(&["--config", "replug.toml"]);
    assert_eq!(
        ["theirs", "ours", "crossed"].map(|name| daemon.ask(name).ok()),
        [1, 2, 3]
    );
    project.shell("cd plugins; cp ours.rs copy.rs; cp ours.rs.minisig copy.rs.minisig");
    daemon.await_error("copy", "skipped", "it was signed as \"ours.rs\"");

    // A rotation: what only the withdrawn key signed goes, now and at the next start.
    let events = daemon.events();
    project.write("replug.toml", "trusted-key = 'key.pub'");
    daemon.hang_up();
    events.first("remove", "theirs");
    assert_eq!(events.about("ours"), [""; 0]);
    daemon.stop();
    project
        .start(&TRUST)
        .ask("crossed")
        .error(503, "unavailable");
}

#[test]
fn push_signs_what_it_ships_and_a_node_uses_nothing_else() {
    let consul = Agent::dev();
    let project = consul.project();
    project.replug(&["keygen", "key"]).ok();
    let node = project.start_node("a", &TRUST);
    project.await_nodes(1);
    for value in [1, 2] {
        project.save("p.rs", answering(value));
        project
            .replug(&["push", "plugins", "--key", "key", "--wait"])
            .ok();
    }
    assert_contains(
        project.replug(&["rollback", "p", "--wait"]).fails(1),
        "this is a downgrade",
    );
    project
        .replug(&["rollback", "p", "--to", "1", "--key", "key", "--wait"])
        .ok();
    assert_eq!(node.ask("p").ok(), 1);

    // Someone with write access to Consul ruins the lock file of a release.
    let tamper = |name: &str| {
        let mut release = consul
            .http
            .get(&format!("/v1/kv/app/plugins/{name}.replug?raw"))
            .ok();
        let key = |chunk: &str| format!("app/plugins.replug/v1/chunks/{name}/{chunk}");
        let bundle = consul
            .http
            .get(&format!(
                "/v1/kv/{}?raw",
                key(release["chunks"][0].as_str().unwrap())
            ))
            .text;
        project.write(
            "bundle",
            bundle.replace(r#""lock":""#, r#""lock":"ruined "#),
        );
        let chunk = &project.shell("sha256sum bundle")[..64];
        consul.put(&key(chunk), project.read("bundle"));
        release["chunks"][0] = chunk.into();
        consul.put(&format!("app/plugins/{name}.replug"), release);
    };
    tamper("p");
    node.await_error("p", "skipped", "changed since it was signed");

    // A signature from before the push covers no lock file, so the ruined one is not used.
    node.stop();
    project.save("q.rs", uncached(&answering(3)));
    project
        .replug(&["sign", "plugins/q.rs", "--key", "key"])
        .ok();
    project.replug(&["push", "plugins/q.rs", "--no-check"]).ok();
    tamper("q");
    assert_eq!(project.start_node("a", &TRUST).ask("q").ok(), 3);
    project
        .start_node("trusting", &[])
        .await_error("q", "failed", "lock");

    // Nor is it left behind for a later version that brings no lock file.
    project.save("q.rs", uncached(&answering(4)));
    consul.put("app/plugins/q.rs", project.read("plugins/q.rs"));
    assert_eq!(project.start_node("trusting", &[]).ask("q").ok(), 4);
}

#[test]
fn a_signer_takes_neither_code_nor_times_on_trust() {
    let consul = Agent::dev();
    let project = consul.project();
    project.replug(&["keygen", "key"]).ok();
    project.save("p.rs", answering(1));
    project.replug(&["push", "plugins", "--no-check"]).ok();
    project.save("p.rs", answering(2));
    project.save(
        "p.rs.minisig",
        format!("x\nx\ntrusted comment: timestamp:{}\n", u64::MAX),
    );
    project
        .replug(&["push", "plugins", "--no-check", "--key", "key"])
        .ok();
    assert_contains(
        project.replug(&["rollback", "p", "--key", "key"]).fails(1),
        "version 1 is not signed again",
    );
    let node = project.start_node("a", &TRUST);
    assert_eq!(node.ask("p").ok(), 2);

    project.shell(
        "minisign -Ss key -m plugins/p.rs -t \"$(printf 'timestamp:99999999999\\tfile:p.rs')\"",
    );
    project.replug(&["push", "plugins", "--no-check"]).ok();
    node.await_error("p", "skipped", "is in the future");
}

#[test]
fn each_refused_source_is_told_with_its_own_digest() {
    let project = Project::with("p.rs", answering(1));
    project.replug(&["keygen", "key"]).ok();
    let daemon = project.start(&TRUST);
    let events = daemon.events();
    project.save("p.rs", answering(2));
    let digest = project.replug(&["hash", "plugins/p.rs"]).ok();
    assert_contains(
        digest,
        events.first("skipped", "p")["digest"].as_str().unwrap(),
    );
}
