//! The stages of the server's stop, which loses no request.
//!
//! 1. **Draining**, from the signal until the requests that were running then are answered. The
//!    server accepts and answers as before, but is not ready, and each response closes its
//!    connection. Later requests do not prolong this stage, so it ends under any load.
//! 2. **Closing.** The server no longer listens, and streams and sockets end. Each connection that is
//!    still open may send one more request, and is closed once it has been quiet for a moment.

use tokio::sync::watch;

pub(super) struct Stop {
    draining: watch::Receiver<bool>,
    closing: watch::Sender<bool>,
    /// Nothing is sent on this. Its receivers are the requests that the draining waits for.
    earlier_requests: watch::Sender<()>,
}

/// A request that began before the stop. The server goes on listening until this is dropped.
pub(super) struct EarlierRequest {
    _counted: watch::Receiver<()>,
}

impl Stop {
    /// The stop begins when `stopping` turns true.
    pub fn new(stopping: watch::Receiver<bool>) -> Self {
        Self {
            draining: stopping,
            closing: watch::Sender::new(false),
            earlier_requests: watch::Sender::new(()),
        }
    }

    pub fn has_begun(&self) -> bool {
        *self.draining.borrow()
    }

    pub async fn begun(&self) {
        let _ = self.draining.clone().wait_for(|begun| *begun).await;
    }

    /// To be called as a request begins. It gives `None` once the stop has begun.
    pub fn track_request(&self) -> Option<EarlierRequest> {
        let _counted = self.earlier_requests.subscribe();
        (!self.has_begun()).then_some(EarlierRequest { _counted })
    }

    pub async fn earlier_requests_answered(&self) {
        self.earlier_requests.closed().await;
    }

    pub fn begin_closing(&self) {
        self.closing.send_replace(true);
    }

    /// Waits for the second stage.
    pub fn closing(&self) -> impl Future<Output = ()> + use<> {
        let mut closing = self.closing.subscribe();
        async move { drop(closing.wait_for(|closing| *closing).await) }
    }
}
