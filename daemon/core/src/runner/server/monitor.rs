//! Follows a server's process to its end.

use super::members;
use crate::runner::child;
use crate::runner::executable::private_copy::{PrivateCopy, excerpt};
use crate::runner::group::Group;
use crate::runner::restart::process::Life;
use parking_lot::Mutex;
use rustix::process::{Signal, kill_process_group};
use std::sync::Arc;
use std::time::Duration;
use tokio::net::unix::pipe;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

const POLL: Duration = Duration::from_millis(50);
const LAST_OUTPUT_TIMEOUT: Duration = Duration::from_millis(100);

/// Dropping its sender is as good as `Kill`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Run,
    Terminate,
    Kill,
}

/// Logs a server's output, ends it when told to, and reports how it ended.
pub(super) async fn monitor(
    mut group: Group,
    program: Arc<PrivateCopy>,
    output: pipe::Receiver,
    mut orders: watch::Receiver<Order>,
    report: watch::Sender<Life>,
) {
    let last_line = Arc::new(Mutex::new(String::new()));
    let (host, said) = (program.launch().host.clone(), last_line.clone());
    let mut relay = tokio::spawn(child::lines(output, move |line| {
        host.printed(line);
        line.clone_into(&mut said.lock());
    }));
    tokio::select! {
        _ = group.leader.wait() => {}
        _ = orders.wait_for(|order| *order != Order::Run) => {}
    }
    if *orders.borrow() == Order::Terminate {
        let _ = kill_process_group(group.id, Signal::TERM);
        // A script may end at once, while the server that it started is still finishing.
        let all_ended = async {
            let _ = group.leader.wait().await;
            while members::of(group.id).any(members::is_running) {
                sleep(POLL).await;
            }
        };
        tokio::select! {
            () = all_ended => {}
            _ = orders.wait_for(|order| *order == Order::Kill) => {}
        }
    }
    child::kill_group(Some(group.id));
    // In case it has moved to another group.
    let _ = group.leader.start_kill();
    let status = group.leader.wait().await;
    drop(group);
    report.send_replace(Life::Exited);
    let _ = timeout(LAST_OUTPUT_TIMEOUT, &mut relay).await;
    relay.abort();
    let how = status.map_or_else(|error| format!("was lost ({error})"), child::describe);
    let reason = format!("the server {how}: {}", excerpt(last_line.lock().as_bytes()));
    report.send_replace(Life::Explained(reason.trim_end_matches(": ").into()));
}
