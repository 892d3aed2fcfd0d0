//! Accepts connections, admits their requests, and drains them at a stop.

use super::access::Access;
use super::api::Api;
use super::bodies::BodyReader;
use super::connections::{ConnectionLimiter, ConnectionState, SharedState};
use super::error::ApiError;
use super::listener::Listener;
use super::router::Router;
use super::{encoding, routes};
use crate::config::credentials::Stream;
use arc_swap::ArcSwap;
use axum::response::{IntoResponse, Response};
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinSet;
use tokio::time::timeout;

/// A connection that completes no handshake or request head for this long is closed.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD_SIZE: usize = 64 << 10;
const MAX_CONNECTIONS: usize = 4096;

struct Server {
    api: Arc<Api>,
    router: Router,
    access: Arc<ArcSwap<Access>>,
    bodies: BodyReader,
}

/// Serves until the daemon is stopping, and then until the running requests are answered.
pub async fn serve(
    listener: Listener,
    api: Api,
    access: Arc<ArcSwap<Access>>,
    max_connections: Option<usize>,
) {
    let mut stopping = api.stopping.clone();
    let server = Arc::new(Server {
        bodies: BodyReader::new(*api.replug.limits()),
        api: Arc::new(api),
        router: Router::new(routes::all()),
        access,
    });
    let mut tasks = JoinSet::new();
    let mut limiter = ConnectionLimiter::new(max_connections.unwrap_or(MAX_CONNECTIONS));
    loop {
        tokio::select! {
            biased;
            _ = stopping.changed() => break,
            Some(ended) = tasks.join_next_with_id() => match ended {
                Ok((task, ())) => limiter.remove(task),
                Err(error) => limiter.remove(error.id()),
            },
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) => {
                    let state = SharedState::new();
                    let connection = server.clone().serve_connection(stream, peer, state.clone());
                    limiter.add(tasks.spawn(connection), peer, state);
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    let drain = async { while tasks.join_next().await.is_some() {} };
    let _ = timeout(server.api.replug.longest_call_timeout(), drain).await;
}

impl Server {
    /// A connection that fails is the client's concern, so nothing is logged.
    async fn serve_connection(
        self: Arc<Self>,
        mut stream: Box<dyn Stream>,
        peer: Option<IpAddr>,
        state: SharedState,
    ) {
        let mut stopping = self.api.stopping.clone();
        let tls = self.access.load().tls.clone();
        if let Some(tls) = tls {
            let handshake = tokio::select! {
                handshake = timeout(HEAD_TIMEOUT, tls.accept(stream)) => handshake,
                _ = stopping.changed() => return,
            };
            let Ok(Ok(secured)) = handshake else { return };
            stream = Box::new(secured);
        }
        let service = hyper::service::service_fn(|request| async {
            Ok::<_, Infallible>(self.answer(request, peer, &state).await.into_response())
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_SIZE);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            _ = &mut connection => return,
            _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    /// Every request passes through here, calls included, so a check added here covers them all.
    async fn answer(
        &self,
        request: Request<Incoming>,
        peer: Option<IpAddr>,
        state: &SharedState,
    ) -> Result<Response, ApiError> {
        let (head, body) = request.into_parts();
        self.access
            .load()
            .check(head.uri.path(), &head.headers, peer)?;
        let (body, _reservation) = self.bodies.read(body).await?;
        let body = encoding::to_utf8(body, self.api.replug.limits().max_payload_size)?;
        state.set(ConnectionState::Busy);
        let response = self
            .router
            .answer(self.api.clone(), head, body.into())
            .await;
        state.set(ConnectionState::Idle);
        response
    }
}
