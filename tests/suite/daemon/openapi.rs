//! The commands in `/openapi.json`, and a client that is generated from it.

use replug_tests::*;
use serde_json::json;

const SHOP: &str = r#"---
[dependencies]
schemars = "1"
---
use replug_sdk::{ClientError, prelude::*};
use schemars::JsonSchema;

#[derive(Serialize, Deserialize, JsonSchema)]
enum Size { Small, Large }

#[derive(Serialize, Deserialize, JsonSchema)]
struct Order {
    /// What is wanted.
    item: String,
    size: Size,
    extras: Vec<Order>,
}

#[derive(Serialize, Deserialize)]
struct Plain { a: u8 }

/// Places an order.
///
/// It comes back in a list.
#[command]
fn place(order: Order, note: Option<&str>) -> Result<Vec<Order>> {
    let refusal = note.map(|note| ClientError::conflict(note));
    refusal.map_or(Ok(vec![order]), |refusal| Err(refusal.into()))
}

#[command]
fn first<'a>(plain: Plain, words: &'a [String]) -> Option<&'a String> { words.get(plain.a as usize) }
"#;

/// Generates a Python client, and runs `script` with one in `client`.
pub fn check_generated_client(project: &Project, daemon: &Daemon, script: &str) {
    project.write("openapi.json", daemon.get("/openapi.json").text);
    project.write("generator.json", r#"{"post_hooks": []}"#);
    let arguments =
        "generate --path openapi.json --config generator.json --meta none --fail-on-warning";
    let mut generator = project.command(tool("openapi-python-client"));
    run(generator.args(arguments.split(' '))).ok();
    let start = format!(
        "from replug_client import Client\nclient = Client('http://{}', httpx_args={{'trust_env': False}})",
        daemon.address
    );
    run(project
        .command(tool("python"))
        .args(["-c", &(start + script)]))
    .ok();
}

#[test]
fn the_authors_types_have_schemas_where_they_derive_them() {
    let project = Project::with("shop.rs", SHOP);
    let daemon = project.start(&[]);
    let document = daemon.get("/openapi.json").ok();
    let operation = |name| &document["paths"][format!("/v1/plugins/shop/commands/{name}")]["post"];
    let arguments = |name| &operation(name)["requestBody"]["content"]["application/json"]["schema"];
    assert_eq!(operation("place")["summary"], "Places an order.");
    assert_eq!(arguments("place")["required"], json!(["order"]));
    assert_eq!(
        arguments("first")["properties"],
        json!({ "plain": {}, "words": { "type": "array", "items": { "type": "string" } } })
    );
    let order = &document["components"]["schemas"]["shop.Order"];
    assert_eq!(
        order["properties"]["item"]["description"],
        "What is wanted."
    );
    let script = r#"
from replug_client.api.shop import shop_place
from replug_client.models import ShopOrder, ShopPlaceBody, ShopSize
milk = ShopOrder(item="milk", size=ShopSize.SMALL, extras=[])
order = ShopOrder(item="tea", size=ShopSize.LARGE, extras=[milk])
assert shop_place.sync(client=client, body=ShopPlaceBody(order)) == [order]
refused = shop_place.sync_detailed(client=client, body=ShopPlaceBody(order, note="closed"))
assert (refused.status_code, refused.parsed.error.message) == (409, "closed")
"#;
    check_generated_client(&project, &daemon, script);
    project.delete("shop.rs");
    daemon.await_gone("shop");
    assert!(!daemon.get("/openapi.json").text.contains("shop"));
}
