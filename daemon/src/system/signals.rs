//! The signals that stop the daemon.

use std::io;
use std::time::Duration;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Signals this close together count as one, because `timeout` signals its child and then the
/// child's process group.
const REPEAT_WINDOW: Duration = Duration::from_millis(500);

/// SIGINT and SIGTERM. Once this is made, they no longer end the process by themselves.
pub struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
}

impl StopSignals {
    pub fn listen() -> io::Result<Self> {
        Ok(Self {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }

    /// Waits for a signal that was sent on purpose after the one just received.
    pub async fn next_separate(&mut self) {
        let ignore_repeats = async {
            loop {
                self.next().await;
            }
        };
        let _ = tokio::time::timeout(REPEAT_WINDOW, ignore_repeats).await;
        self.next().await;
    }
}
