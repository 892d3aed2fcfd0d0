//! Takes systemd's sockets, and keeps it informed. Without its variables none of this does anything.

use replug_core::{Readiness, Replug};
use sd_notify::NotifyState;
use std::convert::Infallible;
use std::ffi::OsStr;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

/// A first scan may compile for minutes, so the start's deadline is put off for as long as it goes on.
const EXTENSION: Duration = Duration::from_secs(30);

/// The sockets that were passed to this process. No child inherits them, or hears of them.
///
/// # Safety
///
/// The process must have only one thread, and must not have opened any file yet.
pub(super) unsafe fn take_sockets() -> io::Result<Vec<OwnedFd>> {
    // This checks that each descriptor is open, and has it closed at exec.
    let passed = sd_notify::listen_fds().map_err(|error| {
        io::Error::other(format!(
            "cannot take the sockets that LISTEN_FDS announces ({error}): pass them, or unset it"
        ))
    })?;
    for name in [
        "LISTEN_FDS",
        "LISTEN_FDNAMES",
        "LISTEN_PID",
        "LISTEN_PIDFDID",
    ] {
        // SAFETY: there is no other thread that could read the environment.
        unsafe { std::env::remove_var(name) };
    }
    // SAFETY: each is open and was inherited, so nothing else in this process owns it.
    let own = |socket| unsafe { OwnedFd::from_raw_fd(socket) };
    Ok(passed.map(own).collect())
}

fn notify(states: &[NotifyState<'_>]) {
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET")
        && let Err(error) = send(&socket, states)
    {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// The crate's own `notify` takes an abstract address, which begins with `@`, for a path.
fn send(socket: &OsStr, states: &[NotifyState<'_>]) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    let message = String::from_iter(states.iter().map(|state| format!("{state}\n")));
    UnixDatagram::unbound()?
        .send_to_addr(message.as_bytes(), &address)
        .map(drop)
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

/// Sends the status as it changes, and feeds the watchdog for as long as the main loop answers.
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
