//! The daemon's end of one worker process.

use super::batch::{Batches, Call};
use super::task_socket::{self, TaskSocket};
use super::title::Title;
use super::wire::{self, AskError, Connections, Purpose};
use crate::model::error::{CallError, ErrorCode};
use crate::model::limits::Bounds;
use crate::runner::child;
use crate::runner::interface::{Ending, Host, Launch, STACK, Sink};
use crate::runner::native::debug::crash::LastOutput;
use crate::runner::native::image::Image;
use crate::runner::native::{library, static_tls};
use crate::runner::restart::process::{Life, NoAnswer, Payload, Process};
use crate::runner::tasks::Channel;
use parking_lot::Mutex;
use replug_sdk::abi::{Op, Request, Status};
use rustix::event::Timespec;
use rustix::net::RecvFlags;
use rustix::process::Pid;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::unix::pipe;
use tokio::process::{Child, Command};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot, watch};

/// The most threads that the daemon runs for one worker's own requests.
const MAX_REQUESTS: usize = 2048;
/// Such a thread ends when it has been idle this long, so that quiet workers cost none.
const MAX_IDLE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 100_000_000,
};
/// How long the last output of a dead worker is waited for.
const LAST_OUTPUT_TIMEOUT: Duration = Duration::from_millis(100);

/// A running worker. Dropping this kills it, with all that it started.
pub(super) struct Worker {
    connections: Connections,
    batches: Batches,
    /// Opened for its first task.
    task_socket: Mutex<Option<TaskSocket>>,
    traffic: Handle,
    life: watch::Receiver<Life>,
}

impl Worker {
    /// Must be called within the runtime.
    pub fn spawn(launch: &Launch, image: &Arc<Image>) -> io::Result<Self> {
        let (control, theirs) = UnixStream::pair()?;
        let (output, writer) = io::pipe()?;
        // This path finds the running executable even after an upgrade has replaced its file.
        let mut command = Command::from(replug_compiler::process::command("/proc/self/exe"));
        let dependencies = image.dependencies();
        let title = Title {
            name: launch.name.clone(),
            log_level: library::log_level(),
            has_dependencies: dependencies.is_some(),
            max_memory: launch.run_config.max_memory,
        };
        command
            .arg0(title.to_string())
            .envs(&launch.run_config.dotenv.0)
            .envs(&launch.run_config.env)
            .process_group(0)
            .stdin(OwnedFd::from(theirs))
            .stdout(writer.try_clone()?)
            .stderr(writer);
        if let Some(folder) = &launch.run_config.working_dir {
            command.current_dir(folder);
        }
        let images = Vec::from_iter(dependencies.iter().chain([&**image]));
        let sizes = images.iter().filter_map(|image| static_tls::size(image));
        if let Some(size) = sizes.reduce(|one, other| one + other) {
            let own = launch.run_config.env.get(static_tls::TUNABLES).cloned();
            let given = own.or_else(|| std::env::var(static_tls::TUNABLES).ok());
            command.env(static_tls::TUNABLES, static_tls::tunables(size, given));
        }
        for image in images {
            wire::send_file(&control, image.as_fd())?;
        }
        control.set_write_timeout(Some(launch.limits.hook_timeout))?;
        let output = pipe::Receiver::from_owned_fd(output.into())?;
        // SAFETY: the stream owns its descriptor, and nothing replaces or closes it while wrapped.
        let incoming =
            unsafe { AsyncFd::register_with_interest(control.try_clone()?, Interest::READABLE) }?;
        let (report, life) = watch::channel(Life::Running);
        let monitor = WorkerMonitor {
            child: command.spawn()?,
            host: launch.host.clone(),
            image: image.clone(),
            // The request itself is held to the limit, which gives the plugin a clear error.
            max_request: launch.limits.hook_bounds().max_size,
        };
        tokio::spawn(monitor.run(output, incoming, report));
        Ok(Self {
            connections: Connections::new(control),
            batches: Batches::default(),
            task_socket: Mutex::default(),
            traffic: launch.traffic.clone(),
            life,
        })
    }
}

impl Process for Worker {
    const KIND: &str = "worker";
    const INIT: &str = "#[init]";
    const REFUSAL: &str = task_socket::REFUSAL;

    type Queued = Arc<Call>;

    fn queue(&self, request: &Request<'_>) -> Option<Self::Queued> {
        self.batches.queue(request)
    }

    fn request(
        &self,
        request: &Request<'_>,
        payload: Payload<'_, Self::Queued>,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, NoAnswer> {
        let connections = &self.connections;
        let outcome = match payload {
            Payload::InRequest => connections.ask(request, None, Some(bounds), answer),
            Payload::File(file) => connections.ask(request, Some(file), Some(bounds), answer),
            Payload::Queued(call) => {
                match self.batches.finish(&call, connections, bounds, answer) {
                    Some(outcome) => outcome,
                    None => connections.ask(request, None, Some(bounds), answer),
                }
            }
        };
        let (cause, closed) = match outcome {
            Ok(status) => return Ok(status),
            Err(AskError::Overdue(connection)) => {
                return Err(NoAnswer::TimedOut(readable(connection.into())));
            }
            Err(AskError::Unsent(cause)) => (cause, NoAnswer::NotTaken),
            Err(AskError::Unanswered(cause)) => (cause, NoAnswer::Dropped),
        };
        Err(match cause.kind() {
            ErrorKind::FileTooLarge => {
                NoAnswer::Failed(CallError::answer_too_large("result", bounds.max_size))
            }
            ErrorKind::WouldBlock | ErrorKind::TimedOut => NoAnswer::NotRead,
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => closed,
            _ => {
                let error = CallError::new(
                    ErrorCode::Overloaded,
                    format!("cannot reach the worker: {cause}"),
                );
                NoAnswer::Failed(if matches!(closed, NoAnswer::NotTaken) {
                    error.unseen()
                } else {
                    error
                })
            }
        })
    }

    fn channel(&self) -> io::Result<Arc<Channel>> {
        let mut socket = self.task_socket.lock();
        loop {
            if let Some(channel) = socket.as_ref().and_then(TaskSocket::channel) {
                return Ok(channel.clone());
            }
            let stream = self.connections.connect(Some(Purpose::Tasks), None)?;
            *socket = Some(TaskSocket::open(stream, self.life(), &self.traffic)?);
        }
    }

    fn life(&self) -> watch::Receiver<Life> {
        self.life.clone()
    }

    fn kill(&self) {
        // The monitor sees the end of its copy of this socket, and sends the signal.
        let _ = self
            .connections
            .control()
            .shutdown(std::net::Shutdown::Both);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Logs a worker's output, serves its requests, and reports how it ended.
struct WorkerMonitor {
    child: Child,
    host: Arc<dyn Host>,
    image: Arc<Image>,
    max_request: usize,
}

impl WorkerMonitor {
    async fn run(
        mut self,
        output: pipe::Receiver,
        incoming: AsyncFd<UnixStream>,
        report: watch::Sender<Life>,
    ) {
        let group = self.child.id().and_then(|id| Pid::from_raw(id as i32));
        let kill = || child::kill_group(group);
        let last_output = tokio::spawn(relay(output, self.host.clone()));
        let status = tokio::select! {
            status = self.child.wait() => status,
            () = accept(&incoming, &self.host, self.max_request) => {
                kill();
                self.child.wait().await
            }
        };
        // A group's id is not reused while it has members, and without any this does nothing.
        kill();
        report.send_replace(Life::Exited);
        let said = tokio::time::timeout(LAST_OUTPUT_TIMEOUT, last_output).await;
        let said = said.ok().and_then(Result::ok).unwrap_or_default();
        let how = status.map_or_else(|error| format!("was lost ({error})"), child::describe);
        report.send_replace(Life::Explained(self.explain(how, said).await));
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
            self.host.serve(
                &Request::new(Op::LOG, "ERROR", line.as_bytes()),
                &mut Vec::new(),
            );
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

async fn accept(incoming: &AsyncFd<UnixStream>, host: &Arc<dyn Host>, max_request: usize) {
    let connections = Arc::new(Semaphore::new(MAX_REQUESTS));
    let receive = |control: &UnixStream| wire::receive_file(control, RecvFlags::DONTWAIT);
    while let Ok(connection) = incoming.async_io(Interest::READABLE, receive).await {
        if let (Some(connection), Ok(permit)) =
            (connection, connections.clone().try_acquire_owned())
        {
            let host = host.clone();
            tokio::spawn(async move {
                serve_requests(connection.file, host, max_request).await;
                drop(permit);
            });
        }
    }
}

/// Serves one connection until it closes, on a thread that lasts only while it is busy. Whatever
/// fails here closes the connection, which fails that one request.
async fn serve_requests(
    mut connection: OwnedFd,
    host: Arc<dyn Host>,
    max_request: usize,
) -> Option<()> {
    loop {
        let (host, (give_back, given_back)) = (host.clone(), oneshot::channel());
        let serve = move || {
            let idle = wire::serve(connection, max_request, Some(MAX_IDLE), |request, reply| {
                let mut answer = Vec::new();
                let status = host.serve(request, &mut answer);
                reply.write(&answer);
                status
            });
            let _ = give_back.send(idle);
        };
        let thread = std::thread::Builder::new().name("replug-host".into());
        thread.stack_size(STACK).spawn(serve).ok()?;
        connection = wait_for_input(given_back.await.ok()??).await.ok()?;
    }
}

async fn wait_for_input(connection: OwnedFd) -> io::Result<OwnedFd> {
    // SAFETY: it owns its descriptor, and nothing replaces or closes that while it is wrapped.
    let watched = unsafe { AsyncFd::register_with_interest(connection, Interest::READABLE) }?;
    drop(watched.readable().await?);
    Ok(watched.into_inner())
}

fn readable(connection: OwnedFd) -> Ending {
    Box::pin(async { drop(wait_for_input(connection).await) })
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
