//! The messages that the supervisor acts on.

use crate::control::policy::Rules;
use crate::control::reconciler::Ticket;
use crate::control::status::PluginRecord;
use crate::control::trust::manifest::Manifest;
use crate::dispatch::lifecycle::load::BuiltPlugin;
use crate::dispatch::lifecycle::start::{Start, StateTransfer};
use crate::dispatch::lifecycle::team::Failure;
use crate::model::error::{CallError, LoadError};
use replug_compiler::Reuse;
use replug_watcher::{Name, Report};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

pub(crate) enum SupervisorMessage {
    /// From the source at `index`. One from an earlier `round` of watching is out of date.
    Report {
        round: u64,
        index: usize,
        report: Report,
    },
    /// A source that has not reported by now no longer holds up the others.
    SourcesOverdue,
    Rules(Box<Rules>),
    /// The manifest's file has changed.
    Manifest(Manifest),
    /// The build has to compile, and a kept library can serve meanwhile.
    StandInFound(Ticket),
    Built(Ticket, Box<Result<BuiltPlugin, LoadError>>),
    /// For all the versions that have started together.
    Started(Vec<(Ticket, Name)>, Result<Vec<Start>, Failure>),
    /// It is time to look at the versions that are on probation.
    ProbationDue,
    /// The health of what serves may have changed.
    Health(Name),
    RetryDue(Ticket),
    /// A plugin that is held for a reload loop may be due for another try.
    HoldDue,
    /// It is time for another try at the last good versions that could not be read.
    UnreadDue,
    Reload(Reload),
    /// Is answered to show that the loop is alive.
    Ping(oneshot::Sender<()>),
    Stop,
}

/// A request to start a plugin again, which is answered when it serves or has failed.
pub(crate) struct Reload {
    pub name: String,
    pub transfer: StateTransfer,
    pub reuse: Reuse,
    pub reply: oneshot::Sender<Result<Arc<PluginRecord>, CallError>>,
}

/// The way to the supervisor.
#[derive(Clone)]
pub(crate) struct Inbox(mpsc::UnboundedSender<SupervisorMessage>);

pub(crate) type Received = mpsc::UnboundedReceiver<SupervisorMessage>;

impl Inbox {
    pub fn new() -> (Self, Received) {
        let (sender, received) = mpsc::unbounded_channel();
        (Self(sender), received)
    }

    /// After a stop the message is dropped, and with it any way to reply.
    pub fn send(&self, message: SupervisorMessage) {
        let _ = self.0.send(message);
    }

    /// A task that sends `message` after `delay`, unless it is aborted.
    pub(super) fn send_after(
        &self,
        delay: Duration,
        message: SupervisorMessage,
    ) -> impl Future<Output = ()> + use<> {
        let inbox = self.clone();
        async move {
            tokio::time::sleep(delay).await;
            inbox.send(message);
        }
    }
}
