//! The daemon's end of one worker process.

use super::debug::crash::LastOutput;
use super::wire::{self, Connections};
use super::{Host, Image, Launch, child, library, static_tls, worker};
use replug_sdk::abi::{Op, Request};
use rustix::net::RecvFlags;
use rustix::process::{Pid, Signal, kill_process_group};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::unix::pipe;
use tokio::process::{Child, Command};
use tokio::sync::{Semaphore, watch};

/// The most threads that the daemon runs for one worker's own requests.
const MOST_REQUESTS: usize = 2048;
/// How long the last output of a dead worker is waited for.
const LAST_WORDS: Duration = Duration::from_millis(100);

/// A running worker. Dropping this kills it, with all that it started.
pub(super) struct Worker {
    pub connections: Connections,
    /// How it ended, once it has.
    pub end: watch::Receiver<Option<String>>,
}

impl Worker {
    /// Must be called within the runtime.
    pub fn spawn(launch: &Launch, image: &Arc<Image>) -> io::Result<Self> {
        let (control, theirs) = UnixStream::pair()?;
        let (output, writer) = io::pipe()?;
        // This path finds the running executable even after an upgrade has replaced its file.
        let mut command = Command::from(replug_compiler::process::command("/proc/self/exe"));
        command
            .arg0("replug")
            .args([worker::ARGUMENT, &launch.name, &library::log_level().to_string()])
            .args(launch.placement.max_memory.map(|bytes| bytes.to_string()))
            .envs(&launch.placement.env)
            .process_group(0)
            .stdin(OwnedFd::from(theirs))
            .stdout(writer.try_clone()?)
            .stderr(writer);
        if let Some(size) = static_tls::size(image) {
            let own = launch.placement.env.get(static_tls::TUNABLES).cloned();
            let given = own.or_else(|| std::env::var(static_tls::TUNABLES).ok());
            command.env(static_tls::TUNABLES, static_tls::tunables(size, given));
        }
        wire::send_file(&control, image.as_fd())?;
        control.set_write_timeout(Some(launch.limits.hook_timeout))?;
        let output = pipe::Receiver::from_owned_fd(output.into())?;
        // SAFETY: the stream owns its descriptor, and nothing replaces or closes it while wrapped.
        let incoming =
            unsafe { AsyncFd::register_with_interest(control.try_clone()?, Interest::READABLE) }?;
        let (ended, end) = watch::channel(None);
        let attendant = Attendant {
            child: command.spawn()?,
            host: launch.host.clone(),
            image: image.clone(),
            // The request itself is held to the limit, which gives the plugin a clear error.
            most: launch.limits.hook_bounds().size,
        };
        tokio::spawn(attendant.run(output, incoming, ended));
        let connections = Connections::new(control);
        Ok(Self { connections, end })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // The attendant sees the end of its copy of this socket.
        let _ = self.connections.control().shutdown(std::net::Shutdown::Both);
    }
}

/// Logs a worker's output, serves its requests, and buries it.
struct Attendant {
    child: Child,
    host: Arc<dyn Host>,
    image: Arc<Image>,
    most: usize,
}

impl Attendant {
    async fn run(
        mut self,
        output: pipe::Receiver,
        incoming: AsyncFd<UnixStream>,
        ended: watch::Sender<Option<String>>,
    ) {
        let group = self.child.id().and_then(|id| Pid::from_raw(id as i32));
        let kill = || group.map(|group| kill_process_group(group, Signal::KILL));
        let last_words = tokio::spawn(relay(output, self.host.clone()));
        let status = tokio::select! {
            status = self.child.wait() => status,
            () = accept(&incoming, &self.host, self.most) => {
                kill();
                self.child.wait().await
            }
        };
        // A group's id is not reused while it has members, and without any this does nothing.
        kill();
        let said = tokio::time::timeout(LAST_WORDS, last_words).await;
        let said = said.ok().and_then(Result::ok).unwrap_or_default();
        let how = status.map_or_else(|error| format!("was lost ({error})"), child::describe);
        ended.send_replace(Some(self.explain(how, said).await));
    }

    /// Why the worker ended. The backtrace of a crash goes to the log.
    async fn explain(self, how: String, said: LastOutput) -> String {
        if !said.has_stack() {
            return said.explain(&how, &self.image).reason;
        }
        let (plain, image) = (format!("the worker {how}"), self.image);
        let Ok(crash) = tokio::task::spawn_blocking(move || said.explain(&how, &image)).await
        else {
            return plain;
        };
        let log = |line: &str| {
            self.host.serve(&Request::new(Op::LOG, "ERROR", line.as_bytes()), &mut Vec::new());
        };
        if !crash.backtrace.is_empty() {
            log("backtrace of the crash:");
        }
        for line in &crash.backtrace {
            log(line);
        }
        crash.reason
    }
}

async fn accept(incoming: &AsyncFd<UnixStream>, host: &Arc<dyn Host>, most: usize) {
    let threads = Arc::new(Semaphore::new(MOST_REQUESTS));
    let receive = |control: &UnixStream| wire::receive_file(control, RecvFlags::DONTWAIT);
    while let Ok(connection) = incoming.async_io(Interest::READABLE, receive).await {
        if let (Some(connection), Ok(place)) = (connection, threads.clone().try_acquire_owned()) {
            let host = host.clone();
            let thread = std::thread::Builder::new().name("replug-host".into());
            // Without a thread the connection closes, which fails that one request.
            let _ = thread.stack_size(wire::STACK).spawn(move || {
                wire::serve(connection, most, |request, answer| host.serve(request, answer));
                drop(place);
            });
        }
    }
}

/// Logs each line that the plugin prints, and keeps what tells of a crash.
async fn relay(output: pipe::Receiver, host: Arc<dyn Host>) -> LastOutput {
    let mut last = LastOutput::default();
    child::lines(output, |line| {
        let is_report = last.read(line);
        if !is_report {
            host.printed(line);
        }
    })
    .await;
    last
}
