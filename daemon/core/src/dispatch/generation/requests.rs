//! The requests that one generation's router has in hand.
//!
//! They take no lease, so a hand-over does not wait for them, and they may outlast the generation's
//! time in the gate. This is what holds them, counts them and ends them instead.

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

pub(crate) struct Requests {
    door: watch::Sender<Door>,
    /// Those whose responses have not begun.
    unanswered: TaskTracker,
    /// All for which the plugin still runs code.
    open: TaskTracker,
    /// Cancelled when its streams are to end. It is a child of `stopping`.
    ending: Mutex<CancellationToken>,
    stopping: CancellationToken,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Door {
    Open,
    /// During a hand-over.
    Held,
    /// The generation no longer serves.
    Retired,
}

/// Counts one request for as long as its parts live.
pub(crate) struct Admission {
    pub unanswered: TaskTrackerToken,
    pub open: TaskTrackerToken,
}

impl Requests {
    pub(super) fn new(stopping: CancellationToken) -> Self {
        // Once closed, a tracker can be waited on, and still takes more.
        let (unanswered, open) = (TaskTracker::new(), TaskTracker::new());
        unanswered.close();
        open.close();
        Self {
            door: watch::Sender::new(Door::Open),
            unanswered,
            open,
            ending: Mutex::new(stopping.child_token()),
            stopping,
        }
    }

    /// `None` while requests are held, and once it has retired.
    pub fn admit(&self) -> Option<Admission> {
        // The door cannot be moved while this is borrowed.
        let door = self.door.borrow();
        (*door == Door::Open).then(|| Admission {
            unanswered: self.unanswered.token(),
            open: self.open.token(),
        })
    }

    pub fn hold(&self) {
        self.move_door(Door::Open, Door::Held);
    }

    pub fn release(&self) {
        self.move_door(Door::Held, Door::Open);
    }

    /// Waits until requests are no longer held.
    pub async fn released(&self) {
        let _ = self
            .door
            .subscribe()
            .wait_for(|door| *door != Door::Held)
            .await;
    }

    pub fn retire(&self) {
        self.door.send_replace(Door::Retired);
    }

    pub fn has_retired(&self) -> bool {
        *self.door.borrow() == Door::Retired
    }

    pub async fn all_answered(&self) {
        self.unanswered.wait().await;
    }

    pub async fn all_closed(&self) {
        self.open.wait().await;
    }

    pub fn has_any(&self) -> bool {
        !self.open.is_empty()
    }

    /// Counts other work as a request, so that the generation is not shut down meanwhile.
    pub fn keep_open(&self) -> TaskTrackerToken {
        self.open.token()
    }

    /// Is cancelled when a stream that is open now is to end.
    pub fn ending(&self) -> CancellationToken {
        self.ending.lock().clone()
    }

    /// Has its streams end, also those that are yet to begin.
    pub fn end_streams(&self) {
        self.ending.lock().cancel();
    }

    /// Undoes that for later streams, as the generation may serve again.
    pub fn allow_streams(&self) {
        *self.ending.lock() = self.stopping.child_token();
    }

    fn move_door(&self, from: Door, to: Door) {
        self.door.send_if_modified(|door| {
            let is_moved = *door == from;
            if is_moved {
                *door = to;
            }
            is_moved
        });
    }
}
