//! Follows a server's process to its end.

use crate::runner::child;
use crate::runner::executable::private_copy::{PrivateCopy, excerpt};
use crate::runner::restart::process::Life;
use crate::runner::session::{self, Session};
use parking_lot::Mutex;
use rustix::process::Signal;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::unix::pipe;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

const POLL: Duration = Duration::from_millis(50);
const LAST_OUTPUT_TIMEOUT: Duration = Duration::from_millis(100);
/// A line that names an error is taken for the cause of an exit if no more than these follow it, as
/// a stack trace and a banner may.
const MAX_LINES_AFTER_ERROR: usize = 30;

/// Dropping its sender is as good as `Kill`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Run,
    Terminate,
    Kill,
    /// The same, because it takes no connections.
    KillAsDeaf,
}

/// The line of a server's output that most likely says why it ended.
#[derive(Default)]
pub(super) struct LastWords {
    pub line: String,
    /// How many more lines may come before one that names no error replaces it.
    lines_left: usize,
}

impl LastWords {
    fn add(&mut self, line: &str) {
        let is_error =
            !line.starts_with([' ', '\t']) && line.to_ascii_lowercase().contains("error");
        if is_error || self.lines_left == 0 {
            self.line = excerpt(line.as_bytes());
        }
        self.lines_left = if is_error {
            MAX_LINES_AFTER_ERROR
        } else {
            self.lines_left.saturating_sub(1)
        };
    }
}

/// Logs a server's output, ends it when told to, and reports how it ended.
pub(super) async fn monitor(
    mut server: Session,
    program: Arc<PrivateCopy>,
    (output, last_words): (pipe::Receiver, Arc<Mutex<LastWords>>),
    mut orders: watch::Receiver<Order>,
    report: watch::Sender<Life>,
) {
    let host = program.launch().host.clone();
    let mut relay = tokio::spawn(child::lines(output, move |line| {
        host.printed(line);
        last_words.lock().add(line);
    }));
    tokio::select! {
        _ = server.leader.wait() => {}
        _ = orders.wait_for(|order| *order != Order::Run) => {}
    }
    let order = *orders.borrow();
    if order == Order::Terminate {
        session::signal(server.id, Signal::TERM);
        // A script may end at once, while the server that it started is still finishing.
        let all_ended = async {
            let _ = server.leader.wait().await;
            while session::members(server.id).any(session::is_running) {
                sleep(POLL).await;
            }
        };
        tokio::select! {
            () = all_ended => {}
            _ = orders.wait_for(|order| *order != Order::Terminate) => {}
        }
    }
    let _ = server.leader.start_kill();
    let status = server.leader.wait().await;
    drop(server);
    report.send_replace(Life::Exited);
    let _ = timeout(LAST_OUTPUT_TIMEOUT, &mut relay).await;
    relay.abort();
    let how = match status {
        _ if order == Order::KillAsDeaf => "stopped listening, and was killed".into(),
        Ok(status) if status.success() => {
            "exited with code 0, where it must stay in the foreground".into()
        }
        Ok(status) => child::describe(status),
        Err(error) => format!("was lost ({error})"),
    };
    report.send_replace(Life::Explained(format!("the server {how}")));
}
