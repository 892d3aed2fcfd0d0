//! Write plugins for replug. This is a whole plugin:
//!
//! ```
//! use replug_sdk::prelude::*;
//!
//! /// Adds two numbers.
//! #[command]
//! fn add(x: i64, y: i64) -> i64 {
//!     x + y
//! }
//! # assert_eq!(add(1, 2), 3);
//! ```
//!
//! The attributes leave a function a plain one, so unit tests call it directly, and [`testing`]
//! stands in for the host. Messages written with the `log` crate reach the daemon's log, tagged
//! with the plugin's name and generation.

#[doc(hidden)]
pub mod abi;
mod arguments;
mod causes;
mod client_error;
mod connection;
mod describe;
mod entry;
pub mod host;
mod item;
mod logger;
mod outcome;
mod output;
mod panics;
mod reclaim;
mod runtime;
mod schema;
mod state;
mod tasks;
pub mod testing;
pub mod web;

pub use client_error::ClientError;
pub use state::{State, StateGuard};

/// Makes a function callable from outside the plugin.
///
/// Arguments and the result are any serde types; `&str` and `&[T]` work too. Callers pass an
/// object by name or an array by position, and may leave out an `Option`. An `Err` or a panic
/// fails that call alone. Calls run concurrently.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// /// Parses a number, in base 10 unless told otherwise.
/// #[command]
/// fn parse(text: &str, base: Option<u32>) -> Result<i64> {
///     Ok(i64::from_str_radix(text, base.unwrap_or(10))?)
/// }
/// # assert_eq!(parse("ff", Some(16)).unwrap(), 255);
/// ```
///
/// A plugin that depends on `tokio` with the feature `rt-multi-thread` may write `async fn`, here
/// and under the other attributes. It gets one runtime, which ends after `#[shutdown]`. An `async`
/// command is a task on that, so it should not block: use `spawn_blocking`, as in any tokio program.
///
/// ```
/// #[replug_sdk::command]
/// async fn both() -> replug_sdk::Result<u8> {
///     let (one, two) = (tokio::spawn(async { 1 }), tokio::spawn(async { 2 }));
///     Ok(one.await? + two.await?)
/// }
/// ```
pub use replug_sdk_macros::command;

/// Carries a static [`State`] over reloads, by its name, with no write of any call lost.
///
/// The value is any `Default` serde type. If it no longer fits the new version's
/// type, that version is rejected. It lives in memory: a crash or a restart resets it.
///
/// `#[state(durable)]` outlives those too. It is exact after a clean stop, and after a crash it is as
/// of its last checkpoint, about a second before.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[state]
/// static HITS: State<u64> = State::new();
///
/// #[command]
/// fn hit() -> u64 {
///     let mut hits = HITS.lock();
///     *hits += 1;
///     *hits
/// }
///
/// #[state(durable)]
/// static ORDERS: State<Vec<String>> = State::new();
/// # assert_eq!((hit(), hit()), (1, 2));
/// ```
pub use replug_sdk_macros::state;

/// Calls a function with each [`Event`] on these topics, in which `*` stands for any text.
///
/// A plugin gets its events one at a time, in the order of each publisher. What the function
/// returns goes to a publisher that collects responses. `replug.*` gives the lifecycle events.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[subscribe("orders.*", "refunds.*")]
/// fn seen(event: Event) -> String {
///     format!("{} of {}", event.topic, event.data["item"])
/// }
/// ```
///
/// Events go to the version that serves. With `all_versions` after the topics, the function also gets
/// them in each replaced version that still has open streams, and so can pass them on to those.
///
/// ```
/// # use replug_sdk::prelude::*;
/// #[subscribe("chat.said", all_versions)]
/// fn to_my_sockets(event: Event<String>) {}
/// ```
pub use replug_sdk_macros::subscribe;

/// What a subscriber gets. Its data is any JSON, unless another type is named.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[subscribe("temperature")]
/// fn is_warm(event: Event<f64>) -> bool {
///     event.data > 20.0
/// }
/// assert!(is_warm(Event::new("temperature", 25.0)));
/// ```
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[non_exhaustive]
pub struct Event<T = serde_json::Value> {
    /// The topic that it was published on.
    pub topic: String,
    /// What was published.
    pub data: T,
}

impl<T> Event<T> {
    /// An event to give a subscriber in a unit test.
    pub fn new(topic: impl Into<String>, data: T) -> Self {
        Self {
            topic: topic.into(),
            data,
        }
    }
}

/// Runs a function before the plugin's first call.
///
/// An error, a panic or a timeout rejects this version, and the previous one goes on serving.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[init]
/// fn start() -> Result<()> {
///     std::env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL")?;
///     Ok(())
/// }
/// ```
///
/// It normally runs while the previous version still serves. For something that only one version can
/// hold, such as a port or a lock, write `#[init(exclusive)]`. The previous version's `#[shutdown]`
/// then runs first, and calls wait. If this version fails, the previous one starts again.
///
/// ```
/// use replug_sdk::prelude::*;
/// use std::{net::TcpListener, sync::Mutex};
///
/// static LISTENER: Mutex<Option<TcpListener>> = Mutex::new(None);
///
/// #[init(exclusive)]
/// fn start() -> Result<()> {
///     *LISTENER.lock().unwrap() = Some(TcpListener::bind("127.0.0.1:9000")?);
///     Ok(())
/// }
///
/// #[shutdown]
/// fn stop() {
///     LISTENER.lock().unwrap().take();
/// }
/// ```
pub use replug_sdk_macros::init;

/// Runs a function that says whether the plugin can do its work.
///
/// It runs after `#[init]` and before the first call, where an error rejects this version. After
/// that it runs every `health-interval`, and while it fails the plugin's health is `failing`.
/// Calls go on regardless. A panic, a timeout or the result `false` counts as an error.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[health]
/// fn works() -> Result<()> {
///     std::fs::metadata("/srv/uploads")?;
///     Ok(())
/// }
/// ```
pub use replug_sdk_macros::health;

/// Runs a function once, after this version's last call and before it is unloaded.
///
/// Stop the plugin's threads here. During a reload it runs after the next version's `#[init]`,
/// unless that is `#[init(exclusive)]`.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[shutdown]
/// fn stop() {
///     log::info!("goodbye");
/// }
/// ```
pub use replug_sdk_macros::shutdown;

/// Answers web requests for a method and a path, on the daemon's `--web` listener.
///
/// The path starts where the plugin is mounted. `{name}` matches one segment and `{*name}` all that
/// is left. Without a method, it answers any. The function takes a [`web::Request`] or nothing, and
/// returns a [`web::Response`], text or `()`, perhaps in a `Result`. An error gives the client 500
/// with no detail, unless it is a [`ClientError`].
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[route("POST /hooks/{id}")]
/// fn hook(request: Request) -> Response {
///     let id = request.param("id").unwrap_or_default();
///     Response::text(format!("{} bytes for {id}", request.body.len())).with_status(202)
/// }
/// # assert_eq!(hook(Request::new("POST", "/hooks/7")).status, 202);
/// ```
pub use replug_sdk_macros::route;

/// Mounts an axum application, which gets every web request that no [`route`] of the plugin matches.
///
/// The plugin must depend on axum 0.8, and on tokio with `rt-multi-thread`. The function runs once
/// for each version, just after `#[init]`. It may be `async`, and may return a `Result`.
///
/// Each request is a task on the plugin's runtime. Bodies are streams, and WebSockets work.
///
/// ```
/// use axum::{Router, extract::Path, routing::get};
///
/// #[replug_sdk::router]
/// fn app() -> Router {
///     Router::new().route("/hello/{name}", get(async |Path(name): Path<String>| name))
/// }
/// ```
pub use replug_sdk_macros::router;

/// Runs a function at every multiple of a period, counted from 1970: `"1h"` is on the hour.
///
/// Runs never overlap, and those that are missed are not made up. With `fleet`, only one of the
/// nodes on a Consul prefix runs each.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[every("5m")]
/// fn refresh() {}
///
/// #[every("1h", fleet)]
/// fn send_reminders() -> Result<()> {
///     Ok(())
/// }
/// ```
pub use replug_sdk_macros::every;

/// As [`every`], at the times of a cron pattern. Those are in UTC unless a `zone` is named.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[cron("0 3 * * *")]
/// fn clean_up() {}
///
/// #[cron("30 8 * * MON-FRI", zone = "Europe/Berlin", fleet)]
/// fn report() {}
/// ```
pub use replug_sdk_macros::cron;

/// Any error. `?` converts other errors to it, and `.into()` converts a message.
///
/// ```
/// let error: replug_sdk::Error = "the basket is empty".into();
/// assert_eq!(error.to_string(), "the basket is empty");
/// ```
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// A result whose error is [`Error`] unless another is named.
///
/// ```
/// fn port(text: &str) -> replug_sdk::Result<u16> {
///     Ok(text.parse()?)
/// }
/// assert!(port("http").is_err());
/// ```
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// All that a typical plugin needs.
///
/// ```
/// use replug_sdk::prelude::*;
///
/// #[command]
/// fn wrap(value: Value) -> Value {
///     json!({ "wrapped": value })
/// }
/// ```
pub mod prelude {
    pub use crate::{Event, Result, State, command, health, host, init, shutdown};
    pub use replug_sdk_macros::{cron, every, route, router, state, subscribe};
    #[doc(no_inline)]
    pub use serde::{Deserialize, Serialize};
    #[doc(no_inline)]
    pub use serde_json::{Value, json};
}

/// What the attributes expand to. Not for plugin authors.
#[doc(hidden)]
pub mod __private {
    pub use crate::arguments::Arguments;
    pub use crate::item::{Function, Item, Kind, Lifetime, Parameter, Schedule};
    pub use crate::outcome::{Failure, Returned, encode, probes, to_json};
    pub use crate::output::Output;
    pub use crate::runtime::runtime;
    pub use crate::schema::{NoSchema, Probe, Schemas, never, schema_json};
    pub use crate::tasks::command::{AsyncCommand, SendProbe, found, send_probes};
    pub use crate::tasks::task::Task;
    pub use crate::web::pipe::{Handoff, Pipe, PipeEnd};
    pub use crate::web::router::{Application, Router, absent, run_within, web_failure};
    pub use crate::web::serve::{Received, encode_head, read_request, write_response};
}
