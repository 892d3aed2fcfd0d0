//! One run of a server: its start and its requests.

use super::endpoint::{Address, ConnectError, Endpoint};
use super::goplugin_grpc::GopluginGrpc;
use super::grpc::Grpc;
use super::grpc_socket::GrpcSocket;
use super::monitor::{Order, monitor};
use super::protocol::{Failure, Protocol};
use super::rest::Rest;
use super::types::Types;
use crate::model::error::{CallError, ErrorCode};
use crate::model::executables::{Convention, Executables};
use crate::model::limits::Bounds;
use crate::runner::executable::private_copy::PrivateCopy;
use crate::runner::group::Group;
use crate::runner::interface::{Host, Sink};
use crate::runner::restart::process::{Life, NoAnswer, Process};
use replug_sdk::abi::{Op, Request, Status};
use serde_json::Value;
use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::process::Stdio;
use std::sync::Arc;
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

/// Dropping it kills the server, with all that it started.
pub(super) struct Server {
    protocol: Box<dyn Protocol>,
    endpoint: Endpoint,
    /// What it offers, once it has answered.
    description: OnceCell<Value>,
    order: watch::Sender<Order>,
    life: watch::Receiver<Life>,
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
        let group = Group::spawn(command, socket)?;
        let endpoint = Endpoint::new(address, group.id);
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
        tokio::spawn(monitor(group, program.clone(), output, orders, report));
        Ok(Self {
            protocol,
            endpoint,
            description: OnceCell::new(),
            order,
            life,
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
            Op::HEALTH => match timeout(before(self.hook_timeout), self.protocol.ping()).await {
                Ok(Ok(_)) => Ok(Vec::new()),
                Ok(Err(Failure::Unreachable(_) | Failure::Dropped(_)))
                    if self.has_crashed().await =>
                {
                    return Err(NoAnswer::NotTaken);
                }
                Ok(Err(failure)) => Err((Status::ERROR, failure.to_string())),
                Err(_) => Err((
                    Status::ERROR,
                    format!("it had no answer within {:?}", self.hook_timeout),
                )),
            },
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

    async fn call(
        &self,
        request: &Request<'_>,
        bounds: Bounds,
    ) -> Result<(Status, Vec<u8>), NoAnswer> {
        let command = String::from_utf8_lossy(request.name.get());
        let call = self
            .protocol
            .call(&command, request.payload.get(), bounds.max_size);
        let Ok(outcome) = timeout(bounds.timeout, call).await else {
            // Nothing would tell when it has finished, so it counts as hung.
            return Err(NoAnswer::TimedOut(Box::pin(std::future::pending())));
        };
        match outcome {
            Ok(result) => Ok((Status::OK, result)),
            Err(Failure::Refused(status, message)) => Ok((status, message.into())),
            Err(Failure::Unreachable(_)) => Err(NoAnswer::NotTaken),
            Err(Failure::Dropped(_)) if self.has_crashed().await => Err(NoAnswer::Dropped),
            Err(Failure::TooLarge) => Err(NoAnswer::Failed(CallError::answer_too_large(
                "result",
                bounds.max_size,
            ))),
            // Many servers close the connection when a handler throws.
            Err(failure) => Ok((Status::ERROR, failure.to_string().into())),
        }
    }

    /// Waits until it answers a ping, and gives what it offers.
    async fn start(&self) -> Result<Value, CallError> {
        let (address, began) = (&self.endpoint.address, Instant::now());
        let failed = |message| CallError::new(ErrorCode::PluginError, message);
        // It is no fault of this version's, so it is tried again, at another address.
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
                _ => failed(format!("before it had answered, {reason}")),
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
    const REFUSAL: &str = "the server takes no connection: it has stopped listening, or another process has its address";

    fn request(
        &self,
        request: &Request<'_>,
        _: Option<&File>,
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
