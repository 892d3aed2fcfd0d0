//! How a call's JSON becomes the protobuf message of a `grpc-socket` server, and back.

use crate::runners::executables::install;
use crate::runners::servers::{project, start};
use replug_tests::*;
use serde_json::json;

const PROTO: &str = r#"
syntax = "proto3";
package shop;
import "google/protobuf/timestamp.proto";
message Order {
  string item_name = 1;
  uint64 count = 2;
  enum Size { SMALL = 0; LARGE = 1; }
  Size size = 3;
  google.protobuf.Timestamp placed = 4;
}
"#;

/// Format 1 of the file.
const TYPES: &str = "format = 1\n[commands]\necho = \"shop.Order\"\n";

/// Its `echo` prints what it gets, and gives that back.
fn echoing() -> Project {
    let project = project();
    let server = python_server("grpc-socket", 1, "").replace(
        "response.output.CopyFrom(",
        "print(request.input.type_url, request.input.value.hex()); response.output.CopyFrom(",
    );
    install(&project, "servers/p.py", &server);
    project.write("shop.proto", PROTO);
    project.shell("python3 -m grpc_tools.protoc -I. --include_imports --descriptor_set_out=shop.protoset shop.proto");
    project
}

#[track_caller]
fn assert_takes_an_order(daemon: &Daemon) {
    let order = json!({ "item_name": "tea", "count": u64::MAX, "placed": "2026-01-02T03:04:05Z" });
    assert_eq!(
        daemon.call("p", "echo", order).ok(),
        json!({ "itemName": "tea", "count": u64::MAX, "size": "SMALL", "placed": "2026-01-02T03:04:05Z" })
    );
    daemon.await_log("type.googleapis.com/shop.Order 0a0374656110ffffffffffffffffff01");
    let refusal = daemon.call("p", "echo", json!({ "iten": 1 }));
    assert_contains(refusal.error(400, "bad_arguments"), "iten");
}

#[test]
fn without_a_descriptor_set_the_well_known_types_and_raw_bytes_work() {
    let project = echoing();
    let daemon = start(&project, "grpc-socket", &[]);
    let raw = json!({ "@type": "type.googleapis.com/shop.Order", "@base64": "CgN0ZWE=" });
    for (given, result, seen) in [
        (json!("hi"), json!("hi"), "StringValue 0a026869"),
        (json!(i64::MIN), json!(i64::MIN), "Int64Value"),
        (json!(u64::MAX), json!(u64::MAX), "UInt64Value"),
        (json!(1.5), json!(1.5), "DoubleValue"),
        (json!(false), json!(false), "BoolValue"),
        (json!(null), json!({}), "Empty"),
        (json!(["a", null]), json!(["a", null]), "ListValue"),
        (
            json!({ "a": { "b": true } }),
            json!({ "a": { "b": true } }),
            "Struct",
        ),
        (
            json!({ "@type": "google.protobuf.Duration", "value": "90s" }),
            json!("90s"),
            "Duration 085a",
        ),
        (raw.clone(), raw, "shop.Order 0a03746561"),
    ] {
        assert_eq!(daemon.call("p", "echo", given).ok(), result);
        daemon.await_log(seen);
    }
    let unknown = daemon.call("p", "echo", json!({ "@type": "shop.Order" }));
    assert_contains(
        unknown.error(400, "bad_arguments"),
        "give the plugin a descriptor set",
    );
}

#[test]
fn the_config_can_give_the_types() {
    let project = echoing();
    project.write(
        "replug.toml",
        "[[exec]]\ndir = 'servers'\nconvention = 'grpc-socket'\n\
         descriptor-set = 'shop.protoset'\ntypes = ['echo=shop.Order']",
    );
    let daemon = project.start(&["--config", "replug.toml"]);
    assert_takes_an_order(&daemon);
    assert_contains(daemon.cli(&["show", "p"]).ok(), "Takes a shop.Order.");
}

#[test]
fn files_beside_it_give_the_types_and_are_watched_and_signed() {
    let project = echoing();
    project.replug(&["keygen", "key"]).ok();
    let sign = || {
        project
            .replug(&["sign", "servers/p.py", "--key", "key"])
            .ok()
    };
    sign();
    let daemon = start(&project, "grpc-socket", &["--trusted-key", "key.pub"]);
    project.shell("cp shop.protoset servers/p.py.protoset");
    daemon.await_error("p", "skipped", "sign");
    for (types, complaint) in [
        (TYPES.replace("shop.", ""), "not in its descriptor set"),
        (TYPES.replace("= 1", "= 2"), "for a newer replug"),
        (TYPES.replace("[commands]", ""), "p.py.types.toml: line 3"),
    ] {
        project.write("servers/p.py.types.toml", types);
        sign();
        daemon.await_error("p", "failed", complaint);
    }
    for (saved, generation) in as_people_save(TYPES).into_iter().zip(2..) {
        project.write("servers/p.py.types.toml", saved);
        sign();
        wait_until("the update", || {
            daemon.plugin("p")["generation"] == generation
        });
        assert_takes_an_order(&daemon);
    }
    project.write("servers/p.py.types.toml", "[commands]");
    daemon.await_error("p", "skipped", "sign");
    project.write("servers/p.py.protoset", PROTO);
    sign();
    daemon.await_error("p", "failed", "no complete descriptor set");
    assert_takes_an_order(&daemon);
}
