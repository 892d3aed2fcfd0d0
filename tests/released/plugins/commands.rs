// Written against replug 0.1.0, and frozen: add to it at a release, never change it.
// Every form of `#[command]`, and the SDK's types.

use replug_sdk::prelude::*;
use std::borrow::Cow;
use std::fmt::{self, Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};

#[derive(Debug, Serialize, Deserialize)]
struct Point {
    x: i32,
    y: i32,
}

/// Parses a number.
///
/// The base is 10 unless one is given.
#[command]
fn parse(text: &str, base: Option<u32>) -> Result<i64> {
    Ok(i64::from_str_radix(text, base.unwrap_or(10))?)
}

#[command]
fn borrowed(list: &[u8], text: Option<&str>, path: &Path, point: Option<&Point>) -> String {
    format!("{list:?} {text:?} {path:?} {point:?}")
}

#[command]
fn r#match(mut parts: Vec<String>, r#type: String, _unused: Option<u8>) -> String {
    parts.push(r#type);
    parts.join("+")
}

#[command]
fn longer<'a, 'b: 'a>(x: &'a str, y: Cow<'b, str>) -> Result<String, &'a str> {
    if x.len() > y.len() { Err(x) } else { Ok(y.into()) }
}

#[command]
fn wrap(value: Value) -> Value {
    json!({ "wrapped": value })
}

#[command]
fn nothing() {}

#[command]
#[inline(never)]
fn direct() -> Result<i64> {
    parse("11", Some(2))
}

#[command]
#[unsafe(no_mangle)]
pub fn overflow(x: u8) -> u8 {
    x + 1
}

mod inner {
    #[replug_sdk::command]
    pub(crate) fn swap(point: &super::Point) -> super::Point {
        super::Point { x: point.y, y: point.x }
    }
}

macro_rules! echo {
    ($name:ident, $ty:ty) => {
        #[command]
        fn $name(x: $ty) -> String {
            x.to_string()
        }
    };
}
echo!(from_macro, &str);

#[derive(Debug)]
struct Outer(fmt::Error);

impl Display for Outer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("outer")
    }
}

impl std::error::Error for Outer {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

#[command]
fn with_cause() -> Result<(), Outer> {
    Err(Outer(fmt::Error))
}

#[command]
fn with_message() -> replug_sdk::Result<()> {
    let error: replug_sdk::Error = "why".into();
    Err(error)
}

#[command]
fn panics() {
    panic!("oops")
}

#[command]
fn types() -> Result<Value> {
    fn plain<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    fn data<T: Clone + Debug>() {}
    fn guard<T: Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    plain::<replug_sdk::Event>();
    plain::<replug_sdk::State<u8>>();
    plain::<replug_sdk::host::Response>();
    data::<replug_sdk::Event>();
    data::<replug_sdk::host::Response>();
    guard::<replug_sdk::StateGuard<'static, u8>>();

    let _: fn(replug_sdk::Error) -> Box<dyn std::error::Error + Send + Sync> = |error| error;
    let _: fn(&str, &str, (u8,)) -> Result<u8> = host::call::<u8>;
    let _: fn(&str, u8) -> Result<()> = host::publish;
    let _: fn(&str, u8) -> Result<Vec<host::Response>> = host::collect;
    let _: fn() -> Result<Value> = host::settings::<Value>;
    let _: fn() -> Result<PathBuf> = host::data_dir;
    let _: fn(host::Response) -> (String, Result<Value, String>) =
        |response| (response.plugin, response.result);

    let state = State::<u8>::default();
    let mut locked: replug_sdk::StateGuard<'_, u8> = state.lock();
    *locked += 1;
    let made: Event<u8> = Event::new("made", *locked);
    let read: Event = serde_json::from_value(json!({ "topic": "read", "data": 2 }))?;
    let (topic, value): (String, Value) = (read.topic, read.data);
    Ok(json!([made.topic, made.data, topic, value]))
}
