//! The running system, as the embedding program holds it.

use super::builder::Builder;
use super::event::Events;
use super::fan_out::{self, Selection};
use super::plugin::{self, Plugin};
use crate::bus::Collector;
use crate::bus::listener::Messages;
use crate::control::driver::inbox::{DriverMessage, Inbox};
use crate::control::machine::messages::Reload;
use crate::control::policy::Rules;
use crate::control::status::{StatusStore, Subscription};
use crate::dispatch::registry::Registry;
use crate::dispatch::results::ResultBytes;
use crate::dispatch::web::body::WebBody;
use crate::dispatch::{commands, web};
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode, StartError};
use crate::model::health::Health;
use crate::model::json;
use crate::model::limits::Limits;
use crate::model::response::Response;
use crate::model::state::StateTransfer;
use crate::runner::native::library;
use crate::telemetry::builds::{BuildRecorder, Counters};
use replug_compiler::Reuse;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

/// Watches sources, and serves their plugins.
///
/// It runs on threads of its own, so the program needs no async runtime. Most methods that wait
/// have an `_async` twin, which works under any executor. Those that end in `_json` take and give
/// JSON as bytes, for a program that only passes it on. Clones share one system; dropping the last
/// one starts a shutdown and does not wait for it.
#[derive(Clone)]
pub struct Replug {
    pub(super) registry: Arc<Registry>,
    status: Arc<StatusStore>,
    recorder: Arc<BuildRecorder>,
    driver: Arc<StopOnDrop>,
    stopped: CancellationToken,
}

struct StopOnDrop(Inbox);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.send(DriverMessage::Stop);
    }
}

/// Starting and stopping.
impl Replug {
    /// Begins to configure one.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Also gives what is to be dropped when everything has stopped.
    pub(super) fn new(
        registry: Arc<Registry>,
        status: Arc<StatusStore>,
        recorder: Arc<BuildRecorder>,
        inbox: Inbox,
    ) -> (Self, DropGuard) {
        let stopped = CancellationToken::new();
        let replug = Self {
            registry,
            status,
            recorder,
            driver: Arc::new(StopOnDrop(inbox)),
            stopped: stopped.clone(),
        };
        (replug, stopped.drop_guard())
    }

    /// Blocks until every plugin that was there at the start serves or has failed. It is an error
    /// if one that the manifest requires does not serve; the others go on regardless.
    pub fn ready(&self) -> Result<(), StartError> {
        pollster::block_on(self.ready_async())
    }

    /// As [`ready`](Self::ready).
    pub async fn ready_async(&self) -> Result<(), StartError> {
        self.status.first_scan().await
    }

    /// Stops watching, lets running calls finish, runs each `#[shutdown]` in the reverse of the
    /// start order and unloads. Blocks until that is done.
    pub fn shutdown(&self) {
        pollster::block_on(self.shutdown_async());
    }

    /// As [`shutdown`](Self::shutdown).
    pub async fn shutdown_async(&self) {
        self.driver.0.send(DriverMessage::Stop);
        self.stopped.cancelled().await;
    }
}

/// Looking at it.
impl Replug {
    /// Every plugin, serving or not: in the manifest's order, or else by name.
    pub fn plugins(&self) -> Vec<Plugin> {
        self.status.plugins().into_iter().map(Plugin::new).collect()
    }

    /// One plugin, serving or not.
    pub fn plugin(&self, name: &str) -> Option<Plugin> {
        self.status.plugin(name).map(Plugin::new)
    }

    /// Listens for changes, beginning with a scan.
    pub fn subscribe(&self) -> Events {
        Events::new(Subscription::new(self.status.clone(), None))
    }

    /// Listens from after an earlier [`Events::position`]. If the events since then are no longer
    /// kept, it begins with a scan.
    pub fn subscribe_after(&self, position: u64) -> Events {
        Events::new(Subscription::new(self.status.clone(), Some(position)))
    }

    /// Whether it is ready for calls, and how its sources fare.
    pub fn health(&self) -> Health {
        self.status.health()
    }

    /// Tells when the health or any plugin's info has changed, also during the first scan.
    pub fn changes(&self) -> Changes {
        Changes(self.status.changes())
    }

    /// Waits for the loop that makes every change to answer, for a watchdog. False if that has ended.
    pub async fn ping_async(&self) -> bool {
        let (ping, answer) = oneshot::channel();
        self.driver.0.send(DriverMessage::Ping(ping));
        answer.await.is_ok()
    }

    /// What has been built and reloaded. [`Plugin::counters`] has the calls.
    pub fn counters(&self) -> Counters {
        self.recorder.read(library::lingering(None))
    }

    /// The limits that it was started with.
    pub fn limits(&self) -> &Limits {
        self.registry.limits()
    }

    /// The longest that a call to any plugin may take now, and so how long draining may.
    pub fn longest_call_timeout(&self) -> Duration {
        self.registry.longest_call_timeout()
    }
}

/// Calls.
impl Replug {
    /// Calls a command, as [`Plugin::call`] does. After a restart it waits for a plugin that served
    /// in the last run to be back.
    pub fn call<R: DeserializeOwned>(
        &self,
        plugin: &str,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<R, CallError> {
        if self.registry.is_starting() {
            let (slot, context) = pollster::block_on(self.registry.find(plugin, Context::root()))?;
            return plugin::call_blocking(&slot, context, command, arguments);
        }
        self.registry.with(plugin, |slot| {
            plugin::call_blocking(slot, Context::root(), command, arguments)
        })
    }

    /// Calls a command, as [`Plugin::call_async`] does.
    pub async fn call_async<R: DeserializeOwned>(
        &self,
        plugin: &str,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<R, CallError> {
        json::decode(
            self.call_json(plugin, command, json::encode(arguments)?)
                .await?
                .as_ref(),
        )
    }

    /// As [`call_async`](Self::call_async). No bytes at all stand for no arguments.
    pub async fn call_json(
        &self,
        plugin: &str,
        command: &str,
        arguments: impl AsRef<[u8]> + Send + 'static,
    ) -> Result<ResultBytes, CallError> {
        let (slot, context) = self.registry.find(plugin, Context::in_scope()).await?;
        commands::call_async(&slot, context, command, arguments).await
    }

    /// Calls a command on each selected plugin that has it, and gives every outcome, by name.
    /// The command may be a glob, such as `*`.
    pub fn call_all(
        &self,
        selection: &Selection,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<Vec<Response>, CallError> {
        pollster::block_on(self.call_all_async(selection, command, arguments))
    }

    /// As [`call_all`](Self::call_all).
    pub async fn call_all_async(
        &self,
        selection: &Selection,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<Vec<Response>, CallError> {
        self.call_all_json(selection, command, &json::encode(arguments)?)
            .await
    }

    /// As [`call_all_async`](Self::call_all_async).
    pub async fn call_all_json(
        &self,
        selection: &Selection,
        command: &str,
        arguments: &[u8],
    ) -> Result<Vec<Response>, CallError> {
        self.limits().check_payload(arguments)?;
        let context = self.registry.wait_for_all(Context::in_scope()).await;
        let runtime = &self.registry.environment.runtime;
        Ok(fan_out::call_all(
            runtime,
            context,
            self.status.plugins(),
            selection,
            command,
            arguments,
        )
        .await)
    }
}

/// The plugins' own web routes.
impl Replug {
    /// Whether the version that serves has a `#[route]` or a `#[router]`. After a restart it waits
    /// for a plugin that served in the last run to be back.
    pub async fn has_routes(&self, plugin: &str) -> bool {
        let found = self.registry.find_plugin(plugin, Context::root()).await;
        found.is_ok_and(|(slot, _)| web::has_routes(&slot))
    }

    /// Has a plugin answer a web request, whose path starts where the plugin is mounted. A
    /// [`SocketAddr`](std::net::SocketAddr) or an [`IpAddr`](std::net::IpAddr) among the request's
    /// extensions is given as its peer. Both bodies may be streams, and dropping the future drops a
    /// router's handler.
    ///
    /// The response is safe to send: it has no header that frames it. An error's message may hold
    /// the plugin's secrets, unless its code blames the caller. Interceptors see only commands.
    ///
    /// An HTTP/1.1 request with an `upgrade` header, and none that announces a body, may get the
    /// status 101. Its body is read only then, as what the client sends in the new protocol, and the
    /// response's body is what the plugin sends.
    pub async fn stream_web<B>(
        &self,
        plugin: &str,
        request: http::Request<B>,
    ) -> Result<http::Response<WebBody>, CallError>
    where
        B: http_body::Body<Data = bytes::Bytes, Error: std::fmt::Display> + Send + Unpin + 'static,
    {
        let (slot, context) = self
            .registry
            .find_plugin(plugin, Context::in_scope())
            .await?;
        web::stream(&slot, context, request).await
    }

    /// As [`stream_web`](Self::stream_web), with both bodies whole and no upgrades. The request holds
    /// a thread, as a call does.
    pub async fn serve_web(
        &self,
        plugin: &str,
        request: http::Request<impl AsRef<[u8]>>,
    ) -> Result<http::Response<ResultBytes>, CallError> {
        let (slot, context) = self
            .registry
            .find_plugin(plugin, Context::in_scope())
            .await?;
        web::whole::serve(&slot, context, request).await
    }
}

/// The bus.
impl Replug {
    /// Publishes an event on the bus, and does not wait for its subscribers.
    pub fn publish(&self, topic: &str, data: impl Serialize) -> Result<(), CallError> {
        self.publish_json(topic, &json::encode(data)?)
    }

    /// As [`publish`](Self::publish). No bytes at all stand for `null`.
    pub fn publish_json(&self, topic: &str, data: &[u8]) -> Result<(), CallError> {
        self.registry.bus.publish(topic, data)
    }

    /// Publishes an event, and blocks until each subscribing plugin has responded.
    pub fn collect(&self, topic: &str, data: impl Serialize) -> Result<Vec<Response>, CallError> {
        pollster::block_on(self.collect_async(topic, data))
    }

    /// As [`collect`](Self::collect).
    pub async fn collect_async(
        &self,
        topic: &str,
        data: impl Serialize,
    ) -> Result<Vec<Response>, CallError> {
        self.collect_json(topic, &json::encode(data)?).await
    }

    /// As [`collect_async`](Self::collect_async).
    pub async fn collect_json(&self, topic: &str, data: &[u8]) -> Result<Vec<Response>, CallError> {
        let collector = Collector {
            context: self.registry.wait_for_all(Context::in_scope()).await,
            plugin: None,
        };
        let responses = self.registry.bus.collect(topic, data, collector).await?;
        Ok(responses.into_iter().map(Response::from).collect())
    }

    /// Listens to the bus. In `topics`, `*` stands for any text.
    pub fn listen(&self, topics: &str) -> Result<Messages, CallError> {
        self.registry.bus.listen(topics)
    }
}

/// Changing what serves.
impl Replug {
    /// Replaces the rules, and returns at once. A plugin that they no longer allow is removed, and
    /// one that they build or run differently is reloaded.
    pub fn set_rules(&self, rules: Rules) {
        self.driver.0.send(DriverMessage::Rules(Box::new(rules)));
    }

    /// Starts a plugin's newest source again, and blocks until it serves or has failed. The
    /// result's status says which. Its `#[state]` is carried over, unless `reset_state`.
    pub fn reload(&self, plugin: &str, reset_state: bool) -> Result<Plugin, CallError> {
        pollster::block_on(self.reload_async(plugin, reset_state))
    }

    /// As [`reload`](Self::reload).
    pub async fn reload_async(&self, plugin: &str, reset_state: bool) -> Result<Plugin, CallError> {
        self.request_reload(plugin, transfer(reset_state), Reuse::Cache)
            .await
    }

    /// As [`reload`](Self::reload), but compiles the plugin and its dependencies again, whatever
    /// the cache holds.
    pub fn rebuild(&self, plugin: &str, reset_state: bool) -> Result<Plugin, CallError> {
        pollster::block_on(self.rebuild_async(plugin, reset_state))
    }

    /// As [`rebuild`](Self::rebuild).
    pub async fn rebuild_async(
        &self,
        plugin: &str,
        reset_state: bool,
    ) -> Result<Plugin, CallError> {
        self.request_reload(plugin, transfer(reset_state), Reuse::Nothing)
            .await
    }

    /// As [`reload`](Self::reload), with the durable states that are in one of its
    /// [`state_copies`](Plugin::state_copies). Their present values are set aside as another copy.
    pub fn restore_state(&self, plugin: &str, copy: u32) -> Result<Plugin, CallError> {
        pollster::block_on(self.restore_state_async(plugin, copy))
    }

    /// As [`restore_state`](Self::restore_state).
    pub async fn restore_state_async(&self, plugin: &str, copy: u32) -> Result<Plugin, CallError> {
        let copies = self
            .plugin(plugin)
            .ok_or_else(|| CallError::unknown_plugin(plugin))?
            .state_copies()?;
        if !copies.iter().any(|kept| kept.number == copy) {
            let message = format!(
                "{plugin} has no copy {copy} of its state: `replug show {plugin} --state-copies` lists them"
            );
            return Err(CallError::new(ErrorCode::NotFound, message));
        }
        self.request_reload(plugin, StateTransfer::FromCopy(copy), Reuse::Cache)
            .await
    }

    async fn request_reload(
        &self,
        plugin: &str,
        transfer: StateTransfer,
        reuse: Reuse,
    ) -> Result<Plugin, CallError> {
        let (reply, reloaded) = oneshot::channel();
        self.driver.0.send(DriverMessage::Reload(
            plugin.to_owned(),
            Reload { transfer, reuse },
            reply,
        ));
        let record = reloaded.await.map_err(|_| CallError::stopping())?;
        record.map(Plugin::new)
    }
}

fn transfer(reset_state: bool) -> StateTransfer {
    if reset_state {
        StateTransfer::Reset
    } else {
        StateTransfer::Carry
    }
}

/// See [`Replug::changes`].
pub struct Changes(watch::Receiver<()>);

impl Changes {
    /// Waits until something has changed since this was made, or last returned. Dropping the future
    /// loses no change.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            // replug is gone, so nothing ever will.
            std::future::pending().await
        }
    }
}
