//! Keeps systemd informed. Without `NOTIFY_SOCKET` none of this does anything.

use replug_core::{Readiness, Replug};
use sd_notify::NotifyState;
use std::convert::Infallible;
use std::time::Duration;

/// A first scan may compile for minutes, so the start's deadline is put off for as long as it goes on.
const EXTENSION: Duration = Duration::from_secs(30);

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    notify(&Vec::from_iter(
        [NotifyState::Reloading]
            .into_iter()
            .chain(NotifyState::monotonic_usec_now()),
    ));
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
}

pub fn status(replug: &Replug) -> String {
    let plugins = replug.plugins();
    let serving = plugins
        .iter()
        .filter(|plugin| plugin.info().serving.is_some())
        .count();
    let failed = plugins
        .iter()
        .filter(|plugin| plugin.info().error.is_some())
        .count();
    let unreadable = replug
        .health()
        .sources
        .iter()
        .filter(|source| source.error.is_some())
        .count();
    let mut status = format!("{serving} of {} plugins serve", plugins.len());
    for (count, what) in [
        (failed, "failed or skipped"),
        (unreadable, "sources unreadable"),
    ] {
        if count > 0 {
            status += &format!(", {count} {what}");
        }
    }
    status
}

/// Sends the status as it changes, and feeds the watchdog for as long as the supervisor answers.
pub async fn keep_informed(replug: &Replug) -> Infallible {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return std::future::pending().await;
    }
    let watchdog = sd_notify::watchdog_enabled();
    let period = watchdog.unwrap_or(EXTENSION).min(EXTENSION) / 3;
    let mut heartbeat = tokio::time::interval(period.max(Duration::from_millis(1)));
    let mut changes = replug.changes();
    let mut sent = String::new();
    loop {
        let current = status(replug);
        if current != sent {
            notify(&[NotifyState::Status(&current)]);
            sent = current;
        }
        tokio::select! {
            () = changes.changed() => {}
            _ = heartbeat.tick() => {
                if replug.ping_async().await && watchdog.is_some() {
                    notify(&[NotifyState::Watchdog]);
                }
                if replug.health().readiness == Readiness::Scanning {
                    notify(&[NotifyState::ExtendTimeoutUsec(EXTENSION.as_micros() as u32)]);
                }
            }
        }
    }
}
