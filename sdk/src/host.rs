//! What a plugin can ask of the program that runs it. Each function blocks until it is answered,
//! and gives an error where there is no host. In a unit test, [`crate::testing`] provides one.
//!
//! ```no_run
//! use replug_sdk::prelude::*;
//!
//! #[command]
//! fn double(x: i64) -> Result<i64> {
//!     host::call("add", "add", (x, x))
//! }
//! ```

use crate::Result;
use crate::abi::Op;
use crate::connection::request_host;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

/// Calls a command of a plugin, or of whatever provides the service `target`.
///
/// Pass a tuple for arguments by position, a struct or `json!` object for arguments by name, or
/// `()` for none. A call that arrives while the target reloads waits for it.
///
/// ```no_run
/// # use replug_sdk::prelude::*;
/// let sum: i64 = host::call("add", "add", (1, 2))?;
/// let name: Option<String> = host::call("store", "get", json!({ "key": "name" }))?;
/// # Ok::<(), replug_sdk::Error>(())
/// ```
pub fn call<R: DeserializeOwned>(
    target: &str,
    command: &str,
    arguments: impl Serialize,
) -> Result<R> {
    let answer = request_host(
        Op::HOST_CALL,
        &[target, command].join("/"),
        &serde_json::to_vec(&arguments)?,
    )?;
    Ok(serde_json::from_slice(&answer)?)
}

/// Publishes an event, and does not wait for its subscribers.
///
/// ```no_run
/// # use replug_sdk::prelude::*;
/// host::publish("orders.placed", json!({ "item": "tea" }))?;
/// # Ok::<(), replug_sdk::Error>(())
/// ```
pub fn publish(topic: &str, data: impl Serialize) -> Result<()> {
    request_host(Op::PUBLISH, topic, &serde_json::to_vec(&data)?).map(drop)
}

/// Publishes an event, and waits for each subscriber's response. The publisher's own subscription
/// gets the event too, but is not waited for.
///
/// ```no_run
/// # use replug_sdk::prelude::*;
/// for response in host::collect("orders.quote", "tea")? {
///     log::info!("{} offers {}", response.plugin, response.result?);
/// }
/// # Ok::<(), replug_sdk::Error>(())
/// ```
pub fn collect(topic: &str, data: impl Serialize) -> Result<Vec<Response>> {
    responses(&request_host(
        Op::COLLECT,
        topic,
        &serde_json::to_vec(&data)?,
    )?)
}

// Inline, so that only the plugins that collect compile it.
#[inline]
fn responses(json: &[u8]) -> Result<Vec<Response>> {
    let response = |mut written: Value| Response {
        plugin: written["plugin"].as_str().unwrap_or_default().to_owned(),
        result: match written["error"]["message"].as_str() {
            Some(message) => Err(message.to_owned()),
            None => Ok(written["result"].take()),
        },
    };
    Ok(serde_json::from_slice::<Vec<Value>>(json)?
        .into_iter()
        .map(response)
        .collect())
}

/// One subscriber's answer to [`collect`].
///
/// ```
/// fn all_agree(responses: &[replug_sdk::host::Response]) -> bool {
///     responses.iter().all(|response| response.result == Ok(true.into()))
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// The subscriber.
    pub plugin: String,
    /// What it returned, or why it failed.
    pub result: Result<Value, String>,
}

/// The plugin's settings as they are now, shaped as `[package.metadata.replug.settings]` declares
/// them. One that has no default and is not set is left out.
///
/// ```no_run
/// # use replug_sdk::prelude::*;
/// #[derive(Deserialize)]
/// struct Settings {
///     greeting: String,
///     password: Option<String>,
/// }
/// let settings: Settings = host::settings()?;
/// # Ok::<(), replug_sdk::Error>(())
/// ```
pub fn settings<T: DeserializeOwned>() -> Result<T> {
    Ok(serde_json::from_slice(&request_host(
        Op::SETTINGS,
        "",
        b"",
    )?)?)
}

/// A directory of the plugin's own, which outlives reloads, restarts and the plugin's removal.
///
/// ```no_run
/// # use replug_sdk::prelude::*;
/// std::fs::write(host::data_dir()?.join("notes.txt"), "hello")?;
/// # Ok::<(), replug_sdk::Error>(())
/// ```
pub fn data_dir() -> Result<PathBuf> {
    Ok(OsString::from_vec(request_host(Op::DATA_DIR, "", b"")?).into())
}
