//! The running system, as the embedding program holds it.

use crate::board::Board;
use crate::registry::{Collector, Context, Registry};
use crate::supervisor::{Message, Reload};
use crate::{Builder, CallError, ErrorCode, Events, Plugin, StartError, plugin};
use crate::{Messages, Response, Selection, fan_out};
use replug_compiler::Reuse;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot, watch};

/// Watches sources, and serves their plugins.
///
/// It runs on threads of its own, so the program needs no async runtime. Each method that waits
/// has an `_async` twin, which works under any executor. Clones share one system; dropping the
/// last one starts a shutdown and does not wait for it.
#[derive(Clone)]
pub struct Replug {
    pub(crate) registry: Arc<Registry>,
    pub(crate) board: Arc<Board>,
    inbox: Arc<Inbox>,
    /// Closes when everything has stopped.
    running: watch::Receiver<()>,
}

struct Inbox(mpsc::UnboundedSender<Message>);

impl Drop for Inbox {
    fn drop(&mut self) {
        let _ = self.0.send(Message::Stop);
    }
}

impl Replug {
    /// Begins to configure one.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn run(
        runtime: Runtime,
        supervisor: impl Future<Output = ()> + Send + 'static,
        registry: Arc<Registry>,
        board: Arc<Board>,
        inbox: mpsc::UnboundedSender<Message>,
    ) -> std::io::Result<Self> {
        let (alive, running) = watch::channel(());
        let closed = board.clone();
        std::thread::Builder::new().name("replug-main".into()).spawn(move || {
            runtime.block_on(supervisor);
            closed.close();
            // In-process code that never returns cannot be waited for.
            runtime.shutdown_timeout(Duration::from_millis(200));
            drop(alive);
        })?;
        Ok(Self { registry, board, inbox: Arc::new(Inbox(inbox)), running })
    }

    /// Blocks until every plugin that was there at the start serves or has failed. It is an error
    /// if one that the manifest requires does not serve; the others go on regardless.
    pub fn ready(&self) -> Result<(), StartError> {
        pollster::block_on(self.ready_async())
    }

    /// As [`ready`](Self::ready).
    pub async fn ready_async(&self) -> Result<(), StartError> {
        self.board.settled().await
    }

    /// Listens for changes, beginning with a scan.
    pub fn subscribe(&self) -> Events {
        Events::new(self.board.clone(), None)
    }

    /// Every plugin, serving or not: in the manifest's order, or else by name.
    pub fn plugins(&self) -> Vec<Plugin> {
        self.board.plugins()
    }

    /// One plugin, serving or not.
    pub fn plugin(&self, name: &str) -> Option<Plugin> {
        self.board.plugin(name)
    }

    /// Calls a command, as [`Plugin::call`] does.
    pub fn call<R: DeserializeOwned>(
        &self,
        plugin: &str,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<R, CallError> {
        self.registry.with(plugin, |slot| plugin::call(slot, command, arguments))
    }

    /// Calls a command, as [`Plugin::call_async`] does.
    pub async fn call_async<R: DeserializeOwned>(
        &self,
        plugin: &str,
        command: &str,
        arguments: impl Serialize,
    ) -> Result<R, CallError> {
        plugin::call_async(&self.registry.get(plugin)?, command, arguments).await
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
        let responses =
            fan_out::call_all(self, selection, command, plugin::encode(arguments)?).await?;
        Ok(responses.into_iter().map(Response::from).collect())
    }

    /// Publishes an event on the bus, and does not wait for its subscribers.
    pub fn publish(&self, topic: &str, data: impl Serialize) -> Result<(), CallError> {
        self.registry.publish(topic, &plugin::encode(data)?, None).map(drop)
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
        let collector = Collector { context: Context::root(), plugin: None };
        let receipts = self.registry.publish(topic, &plugin::encode(data)?, Some(collector))?;
        Ok(self.registry.collect(receipts).await.into_iter().map(Response::from).collect())
    }

    /// Listens to the bus. In `topics`, `*` stands for any text.
    pub fn listen(&self, topics: &str) -> Result<Messages, CallError> {
        self.registry.listen(topics)
    }

    /// Starts a plugin's newest source again, and blocks until it serves or has failed. The
    /// result's status says which. Its `#[state]` is carried over, unless `reset_state`.
    pub fn reload(&self, plugin: &str, reset_state: bool) -> Result<Plugin, CallError> {
        pollster::block_on(self.reload_async(plugin, reset_state))
    }

    /// As [`reload`](Self::reload).
    pub async fn reload_async(&self, plugin: &str, reset_state: bool) -> Result<Plugin, CallError> {
        self.request_reload(plugin, reset_state, Reuse::Cache).await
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
        self.request_reload(plugin, reset_state, Reuse::Nothing).await
    }

    async fn request_reload(
        &self,
        plugin: &str,
        reset_state: bool,
        reuse: Reuse,
    ) -> Result<Plugin, CallError> {
        let (reply, reloaded) = oneshot::channel();
        self.send(Message::Reload(Reload { name: plugin.to_owned(), reset_state, reuse, reply }));
        reloaded.await.map_err(|_| CallError::new(ErrorCode::Unavailable, "replug is stopping"))?
    }

    /// Stops watching, lets running calls finish, runs each `#[shutdown]` in the reverse of the
    /// start order and unloads. Blocks until that is done.
    pub fn shutdown(&self) {
        pollster::block_on(self.shutdown_async());
    }

    /// As [`shutdown`](Self::shutdown).
    pub async fn shutdown_async(&self) {
        self.send(Message::Stop);
        let _ = self.running.clone().changed().await;
    }

    pub(crate) fn send(&self, message: Message) {
        // After a stop the message is dropped, and with it any way to reply.
        let _ = self.inbox.0.send(message);
    }
}
