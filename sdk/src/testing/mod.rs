//! A stand-in host for unit tests. While a [`TestHost`] lives, it answers the functions of
//! [`host`](crate::host).
//!
//! ```
//! use replug_sdk::prelude::*;
//! use replug_sdk::testing::TestHost;
//!
//! #[command]
//! fn order(item: &str) -> Result<u32> {
//!     let price = host::call("stock", "price", item)?;
//!     host::publish("orders.placed", item)?;
//!     Ok(price)
//! }
//!
//! // In a #[test]:
//! let host = TestHost::new();
//! host.on_call("stock", "price", |_item: String| Ok(3));
//! assert_eq!(order("tea").unwrap(), 3);
//! assert_eq!(host.published(), [Event::new("orders.placed", json!("tea"))]);
//! ```

// Every function in this module and those below it is generic or `#[inline]`, so that only the
// tests that use it compile it.

mod lock;
mod session;

use crate::{Event, Result};
use lock::HostLock;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use session::{Responder, Session, Stub};
use std::path::PathBuf;
use std::sync::Arc;

/// The host of one test. Make it first, and keep it in a variable until the test ends.
///
/// A plugin has one host and one set of statics, which all its threads and tasks share. So tests
/// that make a `TestHost` take turns, while other tests run beside them. Give one to every test
/// that uses the host or a `#[state]`, and let the test's threads end before it does.
///
/// It runs none of the plugin's functions: call `#[init]` and subscribers as any other function.
#[must_use = "it stops answering when it is dropped: keep it in a variable"]
pub struct TestHost {
    session: Arc<Session>,
    _lock: HostLock,
}

/// A [`host::call`](crate::host::call) that the code under test made.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Call {
    /// The plugin or service.
    pub target: String,
    /// Its command.
    pub command: String,
    /// As they were passed: an array for a tuple, an object for a struct, null for `()`.
    pub arguments: Value,
}

impl TestHost {
    /// Waits until no other test has a host, and resets every `#[state]` to its default.
    ///
    /// ```
    /// # use replug_sdk::{prelude::*, testing::TestHost};
    /// #[state]
    /// static HITS: State<u64> = State::new();
    ///
    /// *HITS.lock() = 7;
    /// let _host = TestHost::new();
    /// assert_eq!(*HITS.lock(), 0);
    /// ```
    ///
    /// # Panics
    /// If this thread has a host already, a `#[state]` stays locked, or the data directory cannot
    /// be made.
    #[inline]
    #[allow(
        clippy::new_without_default,
        reason = "it waits and resets, as no default should"
    )]
    pub fn new() -> Self {
        let lock = HostLock::acquire();
        Self {
            session: Session::start(),
            _lock: lock,
        }
    }

    /// Replaces what [`host::settings`](crate::host::settings) gives, which is `{}` at first.
    /// The defaults in the manifest are not read.
    ///
    /// ```
    /// # use replug_sdk::{prelude::*, testing::TestHost};
    /// let host = TestHost::new();
    /// host.set_settings(json!({ "greeting": "Hi" }));
    /// assert_eq!(host::settings::<Value>().unwrap()["greeting"], "Hi");
    /// ```
    ///
    /// # Panics
    /// If they cannot be written as JSON.
    pub fn set_settings(&self, settings: impl Serialize) {
        let json = serde_json::to_vec(&settings).expect("the settings cannot be written as JSON");
        self.session.lock().settings = json;
    }

    /// Answers each [`host::call`](crate::host::call) of this command from now on. A call that
    /// has no answer fails.
    ///
    /// `answer` gets the arguments as the caller passed them. Take a `Value` to accept any.
    ///
    /// ```
    /// # use replug_sdk::{prelude::*, testing::TestHost};
    /// let host = TestHost::new();
    /// host.on_call("add", "add", |(x, y): (i64, i64)| Ok(x + y));
    /// assert_eq!(host::call::<i64>("add", "add", (1, 2)).unwrap(), 3);
    ///
    /// host.on_call("add", "add", |_: Value| -> Result<()> { Err("overflow".into()) });
    /// let error = host::call::<i64>("add", "add", (1, 2)).unwrap_err();
    /// assert_eq!(error.to_string(), "add.add: overflow");
    /// ```
    pub fn on_call<A: DeserializeOwned, R: Serialize>(
        &self,
        target: &str,
        command: &str,
        answer: impl Fn(A) -> Result<R> + Send + Sync + 'static,
    ) {
        self.session
            .lock()
            .commands
            .insert([target, command].join("/"), stub(answer));
    }

    /// Has `plugin` respond to each [`host::collect`](crate::host::collect) on exactly this topic
    /// from now on. Responses come in the order in which their plugins were added.
    ///
    /// ```
    /// # use replug_sdk::{prelude::*, testing::TestHost};
    /// let host = TestHost::new();
    /// host.on_collect("orders.quote", "shop", |item: String| Ok(item.len()));
    /// let responses = host::collect("orders.quote", "tea").unwrap();
    /// assert_eq!(responses[0].plugin, "shop");
    /// assert_eq!(responses[0].result, Ok(json!(3)));
    /// ```
    pub fn on_collect<D: DeserializeOwned, R: Serialize>(
        &self,
        topic: &str,
        plugin: &str,
        respond: impl Fn(D) -> Result<R> + Send + Sync + 'static,
    ) {
        let responders = &mut self.session.lock().responders;
        responders.retain(|known| known.topic != topic || known.plugin != plugin);
        responders.push(Responder {
            topic: topic.into(),
            plugin: plugin.into(),
            stub: stub(respond),
        });
    }

    /// Every call so far, answered or not, oldest first.
    ///
    /// ```
    /// # use replug_sdk::{prelude::*, testing::TestHost};
    /// let host = TestHost::new();
    /// assert!(host::call::<i64>("add", "add", (1, 2)).is_err());
    /// assert_eq!(host.calls()[0].target, "add");
    /// assert_eq!(host.calls()[0].arguments, json!([1, 2]));
    /// ```
    #[inline]
    pub fn calls(&self) -> Vec<Call> {
        self.session.lock().calls.clone()
    }

    /// Every event so far from [`host::publish`](crate::host::publish) and
    /// [`host::collect`](crate::host::collect), oldest first.
    ///
    /// ```
    /// # use replug_sdk::{prelude::*, testing::TestHost};
    /// let host = TestHost::new();
    /// host::publish("temperature", 21).unwrap();
    /// assert_eq!(host.published(), [Event::new("temperature", json!(21))]);
    /// ```
    #[inline]
    pub fn published(&self) -> Vec<Event> {
        self.session.lock().published.clone()
    }

    /// What [`host::data_dir`](crate::host::data_dir) gives: a directory that starts empty, and is
    /// deleted with this host.
    ///
    /// ```
    /// # use replug_sdk::{prelude::*, testing::TestHost};
    /// let host = TestHost::new();
    /// std::fs::write(host.data_dir().join("notes.txt"), "hello").unwrap();
    /// assert!(host::data_dir().unwrap().join("notes.txt").exists());
    /// ```
    #[inline]
    pub fn data_dir(&self) -> PathBuf {
        self.session.data_dir.clone()
    }
}

impl Drop for TestHost {
    #[inline]
    fn drop(&mut self) {
        self.session.end();
    }
}

impl std::fmt::Debug for TestHost {
    #[inline]
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("TestHost").finish_non_exhaustive()
    }
}

fn stub<A: DeserializeOwned, R: Serialize>(
    answer: impl Fn(A) -> Result<R> + Send + Sync + 'static,
) -> Stub {
    Arc::new(move |json| {
        let given = serde_json::from_slice(json)
            .map_err(|error| format!("the test's closure cannot take what was sent: {error}"))?;
        let result =
            answer(given).map_err(|error| crate::causes::with_causes(&error, error.source()))?;
        serde_json::to_vec(&result).map_err(|error| error.to_string())
    })
}
