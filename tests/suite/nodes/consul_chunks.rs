//! What a node downloads of a pushed plugin.

use replug_tests::*;
use serde_json::Value;

const CHUNKS: &str = "app/plugins.replug/v1/chunks/p/";
const DOWNLOAD: &str = "GET /v1/kv/app/plugins.replug/v1/chunks/";

/// Pushes a crate of four chunks. Its versions differ in the first and the last.
fn push_large(project: &Project, value: i64) {
    let table = String::from_iter((0..80_000).map(|row| format!("row {row:06}\n")));
    project.save("p/Cargo.toml", manifest("p", ""));
    project.save("p/data.txt", table);
    project.save("p/src/lib.rs", answering(value));
    project.replug(&["push", "plugins", "--no-check"]).ok();
}

fn chunk_keys(release: &Value) -> Vec<String> {
    let chunks = release["chunks"].as_array().unwrap().iter();
    Vec::from_iter(chunks.map(|chunk| format!("{CHUNKS}{}", chunk.as_str().unwrap())))
}

#[test]
fn a_node_fetches_only_the_chunks_that_it_lacks_and_those_compressed() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let (desk, host) = (consul.project(), Project::on_consul(&proxy.address));
    let downloads = || proxy.requests(DOWNLOAD).len();
    push_large(&desk, 1);
    let node = host.start_node("a", &[]);
    assert_eq!((node.ask("p").ok(), downloads()), (1.into(), 4));
    assert!(proxy.bytes_answered(DOWNLOAD) < 880_000 / 3);

    push_large(&desk, 2);
    node.await_answer("p", 2);
    assert_eq!(downloads(), 6);

    node.stop();
    let node = host.start_node("a", &[]);
    desk.replug(&["push", "plugins", "--no-check", "--wait"])
        .ok();
    assert_eq!(downloads(), 6);

    node.stop();
    push_large(&desk, 3);
    host.start_node("a", &[]).await_answer("p", 3);
    assert_eq!(downloads(), 8);
}

#[test]
fn a_copy_that_is_missing_damaged_or_too_large_gives_way_to_its_chunk() {
    let consul = Agent::dev();
    let project = consul.project();
    push_large(&project, 1);
    let keys = chunk_keys(&consul.value("app/plugins/p.replug"));
    // The garbage collection of replug 0.1.0 deletes the copies.
    consul.delete(&format!("{}.zlib", keys[0]));
    consul.put(&format!("{}.zlib", keys[1]), "damaged");
    project.shell(
        "python3 -c \"import zlib; open('large', 'wb').write(zlib.compress(bytes(1 << 24)))\"",
    );
    let large = std::fs::read(project.path("large")).unwrap();
    consul
        .http
        .send("PUT", &format!("/v1/kv/{}.zlib", keys[2]), &large)
        .ok();
    project.replug(&["pull", "p", "-o", "out"]).ok();
    assert!(project.read("out/p/data.txt") == project.read("plugins/p/data.txt"));

    // Older nodes need the chunk itself, so mending that makes a release that wakes them.
    consul.delete(&keys[3]);
    push_large(&project, 1);
    assert_eq!(consul.value("app/plugins/p.replug")["version"], 2);
    assert_eq!(consul.keys(CHUNKS).len(), 8);
    project.replug(&["rm", "p", "--purge"]).ok();
    assert_eq!(consul.keys(CHUNKS), [""; 0]);
}

#[test]
fn a_prebuilt_library_travels_compressed() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let (desk, host) = (consul.project(), Project::on_consul(&proxy.address));
    desk.save("p.rs", answering(1));
    desk.replug(&["push", "plugins", "--prebuilt"]).ok();
    assert_eq!(host.start_node("a", &[]).ask("p").ok(), 1);
    let fetched = proxy.bytes_answered(DOWNLOAD);
    let in_base64 = |key: &String| consul.http.get(&format!("/v1/kv/{key}")).text.len();
    let keys = chunk_keys(&consul.value("app/plugins/p.replug"));
    let uncompressed: usize = keys.iter().map(in_base64).sum();
    println!("{fetched} bytes, and {uncompressed} for an older node");
    assert!(fetched < uncompressed / 2, "{fetched} of {uncompressed}");
}

#[test]
fn a_node_waits_for_a_slow_download_and_is_not_ready_before() {
    let consul = Agent::dev();
    let proxy = Proxy::to(&consul.http.address);
    let (desk, host) = (consul.project(), Project::on_consul(&proxy.address));
    push_large(&desk, 1);
    host.write("m.json", r#"{"plugins":[{"name":"p","required":true}]}"#);
    // Four chunks then take longer than a silent source is normally waited for.
    proxy.set(Fault::DelayChunks);
    let nodes = [
        &["--data-dir", "a", "--manifest", "m.json"][..],
        &["--data-dir", "b"],
    ];
    std::thread::scope(|scope| {
        for flags in nodes {
            let node = host.launcher(flags);
            scope.spawn(|| assert_eq!(node.start().plugin("p")["status"], "ready"));
        }
    });
}
