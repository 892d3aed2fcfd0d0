//! Tells the two meanings of SIGHUP apart: "reload the config", and "your terminal is gone".
//!
//! It is the second if the controlling terminal disappears at about the same time, before or after.
//! A daemon that was disowned gets no signal when its terminal goes, and runs on; a SIGHUP that it
//! gets later is a request to reload.

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use std::io;
use std::time::{Duration, Instant};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// A signal and the loss of the terminal belong together if they are this close.
const WINDOW: Duration = Duration::from_secs(3);
/// How often the terminal is checked. The end of a session causes no event to wait for.
const CHECK_EVERY: Duration = Duration::from_secs(1);

pub enum HangUp {
    Reload,
    TerminalLost,
}

/// SIGHUP. Once this is made, it no longer ends the process by itself.
pub struct HangUps {
    signal: Signal,
    /// The daemon has a terminal, and should stop with it.
    is_attached: bool,
    signalled_at: Option<Instant>,
    lost_at: Option<Instant>,
}

impl HangUps {
    pub fn listen(outlives_terminal: bool) -> io::Result<Self> {
        Ok(Self {
            signal: signal(SignalKind::hangup())?,
            is_attached: !outlives_terminal && open_terminal().is_ok(),
            signalled_at: None,
            lost_at: None,
        })
    }

    pub async fn next(&mut self) -> HangUp {
        loop {
            let is_signalled = tokio::select! {
                _ = self.signal.recv() => true,
                () = tokio::time::sleep(CHECK_EVERY), if self.is_attached => false,
            };
            if is_signalled {
                self.signalled_at = Some(Instant::now());
            }
            // Any other error, such as a lack of descriptors, says nothing about the terminal.
            if self.is_attached && matches!(open_terminal(), Err(Errno::NXIO | Errno::IO)) {
                self.is_attached = false;
                self.lost_at = Some(Instant::now());
            }
            let is_recent = |time: Option<Instant>| time.is_some_and(|at| at.elapsed() < WINDOW);
            if is_recent(self.signalled_at) && is_recent(self.lost_at) {
                return HangUp::TerminalLost;
            }
            if is_signalled {
                return HangUp::Reload;
            }
        }
    }
}

fn open_terminal() -> Result<(), Errno> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open("/dev/tty", flags, Mode::empty()).map(drop)
}
