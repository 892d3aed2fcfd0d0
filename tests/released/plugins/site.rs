//! What the SDK of replug 0.1.1 added, apart from `#[router]`.

use replug_sdk::ClientError;
use replug_sdk::prelude::*;

#[state(durable)]
static STARTS: State<u32> = State::new();

#[state]
static TICKS: State<u32> = State::new();

#[init(exclusive)]
fn start() {
    *STARTS.lock() += 1;
}

#[health]
fn works() -> Result<()> {
    Ok(())
}

#[command]
fn starts() -> u32 {
    *STARTS.lock()
}

#[every("100ms")]
fn tick() {
    *TICKS.lock() += 1;
}

#[every("1h", fleet)]
fn hourly() -> Result<()> {
    Ok(())
}

#[cron("0 3 * * MON-FRI", zone = "Europe/Berlin", fleet)]
fn nightly() {}

/// Whether `tick` has run.
#[command]
fn get() -> bool {
    *TICKS.lock() > 0
}

#[command]
fn refuse(status: u16) -> Result<()> {
    let error = match status {
        404 => ClientError::not_found("why"),
        409 => ClientError::conflict(String::from("why")),
        _ => ClientError::unprocessable("why"),
    };
    assert_eq!(error.clone(), error);
    Err(error.into())
}

#[route("POST /echo/{id}/{*rest}")]
fn echo(request: Request) -> Result<Response> {
    let Request {
        method,
        path,
        query,
        params,
        headers,
        body,
        peer,
        ..
    } = request.clone();
    let found = json!([
        request.param("id"),
        request.header("X-Shop"),
        request.query_value("q")
    ]);
    let fields = json!([
        method,
        path,
        query,
        params,
        headers.is_empty(),
        body,
        peer.is_some()
    ]);
    Ok(Response::json([found, fields])?
        .with_status(201)
        .with_header("x-made", "yes"))
}

#[route("GET /text")]
fn text() -> &'static str {
    "text"
}

#[route("/nothing")]
fn nothing() {}

#[command]
fn order(item: &str) -> Result<Value> {
    let price: u32 = host::call("stock", "price", item)?;
    host::publish("orders.placed", item)?;
    let quotes = host::collect("quotes", item)?.len();
    Ok(json!([price, quotes, host::settings::<Value>()?]))
}

#[test]
fn a_test_host_answers_and_records() {
    let mock = replug_sdk::testing::TestHost::new();
    mock.set_settings(json!({ "open": true }));
    mock.on_call("stock", "price", |_: String| Ok(3));
    mock.on_collect("quotes", "other", |_: String| Ok(4));
    assert_eq!(order("tea").unwrap(), json!([3, 1, { "open": true }]));
    let replug_sdk::testing::Call {
        target,
        command,
        arguments,
        ..
    } = mock.calls().remove(0);
    assert_eq!(
        json!([target, command, arguments]),
        json!(["stock", "price", "tea"])
    );
    assert_eq!(
        mock.published()[0],
        Event::new("orders.placed", json!("tea"))
    );
    assert_eq!(mock.data_dir(), host::data_dir().unwrap());
}

#[test]
fn requests_and_responses_are_plain_values() {
    use replug_sdk::web::{Request, Response};
    assert_ne!(Request::new("GET", "/?q=1"), Request::default());
    assert_eq!(Response::from(()), Response::new(204));
    assert_eq!(Response::from("a"), Response::text("a"));
    assert_eq!(Response::from(String::from("a")), Response::text("a"));
    assert_eq!(Response::html("a").body, b"a");
    let Response {
        status,
        headers,
        body,
        ..
    } = Response::bytes("image/png", [1]).clone();
    assert_eq!((status, &*headers[0].1, body), (200, "image/png", vec![1]));
}
