//! One run of a server: its start and its requests.

use super::endpoint::{Address, ConnectError, Endpoint};
use super::goplugin_grpc::GopluginGrpc;
use super::grpc::Grpc;
use super::grpc_socket::GrpcSocket;
use super::monitor::{LastWords, Order, monitor};
use super::protocol::{Failure, Protocol};
use super::rest::Rest;
use super::types::Types;
use crate::model::error::{CallError, ErrorCode};
use crate::model::executables::{Convention, Executables};
use crate::model::limits::Bounds;
use crate::runner::executable::private_copy::PrivateCopy;
use crate::runner::interface::{Host, Sink};
use crate::runner::restart::process::{Life, NoAnswer, Payload, Process};
use crate::runner::session::Session;
use parking_lot::Mutex;
use replug_sdk::abi::{Op, Request, Status};
use serde_json::Value;
use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::net::unix::pipe;
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, watch};
use tokio::time::{sleep, timeout};

/// The least and the most time between two looks at a server that is starting.
const MIN_POLL: Duration = Duration::from_millis(5);
const MAX_POLL: Duration = Duration::from_millis(100);
/// A server that has dropped a call and still runs after this long has not crashed.
const EXIT_TIMEOUT: Duration = Duration::from_millis(500);
/// One that refuses connections for this long has stopped listening.
const DEAF_TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping it kills the server, with all that it started.
pub(super) struct Server {
    protocol: Box<dyn Protocol>,
    endpoint: Endpoint,
    /// What it offers, once it has answered.
    description: OnceCell<Value>,
    order: watch::Sender<Order>,
    life: watch::Receiver<Life>,
    last_words: Arc<Mutex<LastWords>>,
    /// Each running call holds a clone.
    calls: Arc<()>,
    /// How many calls it has answered.
    answered: AtomicU64,
    host: Arc<dyn Host>,
    hook_timeout: Duration,
    start_timeout: Duration,
    runtime: Handle,
}

impl Server {
    /// Must be called within the runtime.
    pub fn spawn(
        program: &Arc<PrivateCopy>,
        rules: &Executables,
        types: &Arc<Types>,
    ) -> io::Result<Self> {
        let (mut command, launch) = (program.command(), program.launch());
        command.args(&rules.arguments);
        let (address, socket) = if rules.convention == Convention::GrpcSocket {
            let id = format!("replug-{:032x}", fastrand::u128(..));
            command.arg(&id);
            let path = std::path::PathBuf::from(format!("/tmp/{id}.sock"));
            (Address::Socket(path.clone()), Some(path))
        } else {
            let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?
                .local_addr()?
                .port();
            command.args(["-port", &port.to_string()]);
            (Address::Port(port), None)
        };
        let (output, writer) = io::pipe()?;
        let output = pipe::Receiver::from_owned_fd(output.into())?;
        command
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer);
        // Python would otherwise keep what it prints until it has a few kilobytes.
        if !launch.run_config.env.contains_key("PYTHONUNBUFFERED") {
            command.env("PYTHONUNBUFFERED", "1");
        }
        let name = command.as_std().get_program().to_owned();
        let session = Session::spawn(command, socket)
            .map_err(|error| io::Error::other(format!("{name:?}: {error}")))?;
        let endpoint = Endpoint::new(address, session.id);
        let author = rules
            .listed
            .as_ref()
            .and_then(|listed| listed.author.clone());
        let grpc = || Grpc::new(endpoint.clone());
        let protocol: Box<dyn Protocol> = match (&endpoint.address, rules.convention) {
            (Address::Socket(_), _) => Box::new(GrpcSocket::new(grpc(), types.clone())),
            (Address::Port(port), Convention::GopluginRest) => {
                Box::new(Rest::new(endpoint.clone(), *port, author))
            }
            (Address::Port(_), _) => Box::new(GopluginGrpc {
                grpc: grpc(),
                author,
            }),
        };
        let ((order, orders), (report, life)) =
            (watch::channel(Order::Run), watch::channel(Life::Running));
        let last_words = Arc::<Mutex<LastWords>>::default();
        tokio::spawn(monitor(
            session,
            program.clone(),
            (output, last_words.clone()),
            orders,
            report,
        ));
        Ok(Self {
            protocol,
            endpoint,
            description: OnceCell::new(),
            order,
            life,
            last_words,
            calls: Arc::default(),
            answered: AtomicU64::new(0),
            host: launch.host.clone(),
            hook_timeout: launch.limits.hook_timeout,
            start_timeout: launch.run_config.start_bounds(&launch.limits).timeout,
            runtime: Handle::current(),
        })
    }

    async fn serve(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
    ) -> Result<(Status, Vec<u8>), NoAnswer> {
        let outcome = match request.op {
            Op::DESCRIBE | Op::INIT => {
                let started = self.description.get_or_try_init(|| self.start()).await;
                Ok(started.map_err(NoAnswer::Failed)?.to_string().into())
            }
            Op::HEALTH => return self.check_health().await,
            Op::CALL => return self.call(request, bounds).await,
            Op::SHUTDOWN => self
                .terminate()
                .await
                .map(|()| Vec::new())
                .map_err(|why| (Status::ERROR, why)),
            _ => Err((Status::UNKNOWN, String::new())),
        };
        Ok(match outcome {
            Ok(answer) => (Status::OK, answer),
            Err((status, message)) => (status, message.into()),
        })
    }

    async fn check_health(&self) -> Result<(Status, Vec<u8>), NoAnswer> {
        let answered = self.answered.load(Relaxed);
        // A server with one thread answers no ping during a call. If that hangs, its timeout tells.
        let is_busy =
            || Arc::strong_count(&self.calls) > 1 || self.answered.load(Relaxed) > answered;
        let problem = match timeout(before(self.hook_timeout), self.protocol.ping()).await {
            Ok(Ok(_)) => return Ok((Status::OK, Vec::new())),
            Ok(Err(Failure::Unreachable(cause))) => return Err(self.judge_refusal(&cause).await),
            Ok(Err(Failure::Dropped(_))) if self.has_crashed().await => {
                return Err(NoAnswer::NotTaken);
            }
            Ok(Err(failure)) => failure.to_string(),
            Err(_) if is_busy() => return Ok((Status::OK, Vec::new())),
            Err(_) => format!("it had no answer within {:?}", self.hook_timeout),
        };
        Ok((Status::ERROR, problem.into()))
    }

    async fn call(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
    ) -> Result<(Status, Vec<u8>), NoAnswer> {
        let (_running, answered) = (self.calls.clone(), self.answered.load(Relaxed));
        let command = String::from_utf8_lossy(request.name.get());
        let call = self
            .protocol
            .call(&command, request.payload.get(), bounds.max_size);
        let answer = match timeout(bounds.timeout, call).await {
            Ok(Ok(result)) => (Status::OK, result),
            Ok(Err(Failure::Refused(status, message))) => (status, message.into()),
            Ok(Err(Failure::Unreachable(cause))) => return Err(self.judge_refusal(&cause).await),
            Ok(Err(Failure::Dropped(_))) if self.has_crashed().await => {
                return Err(NoAnswer::Dropped);
            }
            Ok(Err(Failure::TooLarge)) => {
                return Err(NoAnswer::Failed(CallError::answer_too_large(
                    "result",
                    bounds.max_size,
                )));
            }
            // Many servers close the connection when a handler throws.
            Ok(Err(failure)) => (Status::ERROR, failure.to_string().into()),
            // The call may only have stood in the server's own queue.
            Err(_) if self.answered.load(Relaxed) > answered => {
                return Err(NoAnswer::Failed(CallError::timeout(bounds.timeout)));
            }
            Err(_) => return Err(NoAnswer::TimedOut(Box::pin(std::future::pending()))),
        };
        self.answered.fetch_add(1, Relaxed);
        Ok(answer)
    }

    /// After a connection has failed. One that goes on refusing them is killed, and so replaced.
    async fn judge_refusal(&self, cause: &str) -> NoAnswer {
        let is_not_deaf = async {
            while self
                .endpoint
                .connect()
                .await
                .is_err_and(|error| error.is_refusal())
            {
                sleep(MAX_POLL).await;
            }
        };
        tokio::select! {
            biased;
            _ = self.ended() => {}
            () = sleep(DEAF_TIMEOUT) => drop(self.order.send_replace(Order::KillAsDeaf)),
            () = is_not_deaf => if !self.has_crashed().await {
                let message = format!("cannot connect to the server: {cause}");
                return NoAnswer::Failed(CallError::new(ErrorCode::Overloaded, message).unseen());
            },
        }
        NoAnswer::NotTaken
    }

    /// Waits until it answers a ping, and gives what it offers.
    async fn start(&self) -> Result<Value, CallError> {
        let (address, began) = (&self.endpoint.address, Instant::now());
        let failed = |message| CallError::new(ErrorCode::PluginError, message);
        // By this code the runner knows to try another address.
        let taken = || {
            CallError::new(
                ErrorCode::Overloaded,
                format!("another process has taken its address, {address}"),
            )
        };
        let (mut problem, mut failed_ping) = (String::new(), None);
        let answered = async {
            loop {
                match self.endpoint.connect().await.map(drop) {
                    Err(ConnectError::Taken) => return Err(taken()),
                    Err(ConnectError::Failed(error)) => {
                        problem = format!("it does not listen on {address} ({error})")
                    }
                    Ok(()) => {
                        problem = format!("it listens on {address}, but does not answer a ping");
                        match self.protocol.ping().await {
                            Ok(description) => return Ok(description),
                            Err(failure) => {
                                failed_ping = Some(format!("its ping fails: {failure}"))
                            }
                        }
                    }
                }
                sleep((began.elapsed() / 20).clamp(MIN_POLL, MAX_POLL)).await;
            }
        };
        let outcome = tokio::select! {
            outcome = timeout(before(self.start_timeout), answered) => outcome,
            reason = self.ended() => Ok(Err(match self.endpoint.connect().await {
                Err(ConnectError::Taken) => taken(),
                _ => {
                    let message = format!("before it had answered, {reason}: {}", self.last_words.lock().line);
                    failed(message.trim_end_matches(": ").into())
                }
            })),
        };
        let mut description = outcome.map_err(|_| {
            failed(format!(
                "the server has not started within {:?}: {}; check its convention, or raise start-time",
                self.start_timeout, failed_ping.unwrap_or(problem)
            ))
        })??;
        if let Some(public) = self.endpoint.public_address() {
            let warning = format!(
                "it listens on {public}, {address}, where other machines can call it without a token: make it bind 127.0.0.1"
            );
            self.host.serve(
                &Request::new(Op::LOG, "WARN", warning.as_bytes()),
                &mut Vec::new(),
            );
        }
        (description["has_health"], description["is_server"]) = (true.into(), true.into());
        Ok(description)
    }

    async fn terminate(&self) -> Result<(), String> {
        self.order.send_replace(Order::Terminate);
        match timeout(before(self.hook_timeout), self.ended()).await {
            Ok(_) => Ok(()),
            Err(_) => Err(format!(
                "it has not ended within {:?} of SIGTERM, and is killed: make it handle that, or raise hook-timeout",
                self.hook_timeout
            )),
        }
    }

    /// Waits for its end, and says how that was.
    async fn ended(&self) -> String {
        let mut life = self.life.clone();
        let ended = life
            .wait_for(|life| matches!(life, Life::Explained(_)))
            .await;
        match ended.as_deref() {
            Ok(Life::Explained(reason)) => reason.clone(),
            _ => "the server has ended".into(),
        }
    }

    async fn has_crashed(&self) -> bool {
        timeout(EXIT_TIMEOUT, self.ended()).await.is_ok()
    }
}

/// A little less than `timeout`, after which whoever asked stops waiting, and would not learn why.
fn before(timeout: Duration) -> Duration {
    timeout - (timeout / 10).min(Duration::from_millis(500))
}

impl Process for Server {
    const KIND: &str = "server";
    const INIT: &str = "starting";
    const REFUSAL: &str = "the server takes no connection";

    type Queued = Infallible;

    fn request(
        &self,
        request: &Request<'_>,
        _: Payload<'_, Infallible>,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, NoAnswer> {
        let _runtime = self.runtime.enter();
        let (status, bytes) = pollster::block_on(self.serve(request, bounds))?;
        answer.write(&bytes);
        Ok(status)
    }

    fn life(&self) -> watch::Receiver<Life> {
        self.life.clone()
    }

    fn kill(&self) {
        self.order.send_replace(Order::Kill);
    }
}
