//! The messages that the driver acts on.

use crate::control::machine::messages::{Input, Reload, StartFailure, Ticket};
use crate::control::policy::Rules;
use crate::control::status::PluginRecord;
use crate::control::trust::manifest::Manifest;
use crate::dispatch::lifecycle::start::Started;
use crate::model::error::CallError;
use replug_watcher::Name;
use std::sync::Arc;
use tokio::sync::{mpsc, oneshot};

pub(crate) enum DriverMessage {
    /// It goes to the machine as it is.
    Input(Input),
    Rules(Box<Rules>),
    /// The manifest's file has changed.
    Manifest(Manifest),
    /// For all the versions that have started together.
    Started(Vec<Ticket>, Result<Vec<Started>, StartFailure>),
    /// The vitals of what serves may have changed.
    Vitals(Name),
    /// Is answered when the plugin of this name serves or has failed.
    Reload(String, Reload, Reply),
    /// Is answered to show that the loop is alive.
    Ping(oneshot::Sender<()>),
    Stop,
}

pub(crate) type Reply = oneshot::Sender<Result<Arc<PluginRecord>, CallError>>;

/// The way to the driver.
#[derive(Clone)]
pub(crate) struct Inbox(mpsc::UnboundedSender<DriverMessage>);

pub(crate) type Received = mpsc::UnboundedReceiver<DriverMessage>;

impl Inbox {
    pub fn new() -> (Self, Received) {
        let (sender, received) = mpsc::unbounded_channel();
        (Self(sender), received)
    }

    /// After a stop the message is dropped, and with it any way to reply.
    pub fn send(&self, message: DriverMessage) {
        let _ = self.0.send(message);
    }
}
