//! Accepts connections, admits their requests, and drains them at a stop.

use super::crowd::{Bodies, Crowd, Merit};
use super::error::ApiError;
use super::{Access, Api, Listener, encoding, plugins, router};
use crate::service::credentials::Stream;
use arc_swap::ArcSwap;
use axum::Router;
use axum::response::{IntoResponse, Response};
use hyper::body::{Bytes, Incoming};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tower_service::Service;

/// A connection that completes no handshake or request head for this long is closed.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_HEAD: usize = 64 << 10;
const MAX_CONNECTIONS: usize = 4096;

struct Server {
    api: Arc<Api>,
    router: Router,
    access: Arc<ArcSwap<Access>>,
    bodies: Bodies,
    stopping: watch::Receiver<bool>,
}

/// Serves until the daemon is stopping, and then until the running requests are answered.
pub async fn serve(
    listener: Listener,
    api: Api,
    access: Arc<ArcSwap<Access>>,
    max_connections: Option<usize>,
) {
    let (limits, mut stopping) = (*api.replug.registry.limits(), api.stopping.clone());
    let api = Arc::new(api);
    let server = Arc::new(Server {
        router: router(api.clone()),
        api,
        access,
        bodies: Bodies::new(limits.max_payload_size),
        stopping: stopping.clone(),
    });
    let (mut tasks, mut crowd) =
        (JoinSet::new(), Crowd::new(max_connections.unwrap_or(MAX_CONNECTIONS)));
    loop {
        tokio::select! {
            biased;
            _ = stopping.changed() => break,
            Some(ended) = tasks.join_next_with_id() => crowd.leave(ended.map_or_else(|e| e.id(), |(id, _)| id)),
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) => {
                    let merit = Arc::<Merit>::default();
                    crowd.join(tasks.spawn(server.clone().converse(stream, peer.is_some(), merit.clone())), peer, merit);
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    let _ = timeout(server.api.replug.registry.longest_call(), async {
        while tasks.join_next().await.is_some() {}
    })
    .await;
}

impl Server {
    async fn converse(
        self: Arc<Self>,
        mut stream: Box<dyn Stream>,
        is_tcp: bool,
        merit: Arc<Merit>,
    ) -> Option<()> {
        let mut stopping = self.stopping.clone();
        let tls = self.access.load().tls.clone();
        if let Some(tls) = tls {
            stream = tokio::select! {
                secured = timeout(HEAD_TIMEOUT, tls.accept(stream)) => Box::new(secured.ok()?.ok()?),
                _ = stopping.changed() => return None,
            };
        }
        let service = hyper::service::service_fn(|request| async {
            Ok::<_, Infallible>(self.answer(request, is_tcp, &merit).await.into_response())
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(LARGEST_HEAD);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            ended = &mut connection => return ended.ok(),
            _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
        }
        connection.await.ok()
    }

    async fn answer(
        &self,
        request: Request<Incoming>,
        is_tcp: bool,
        merit: &Merit,
    ) -> Result<Response, ApiError> {
        let (head, body) = request.into_parts();
        self.access.load().check(head.uri.path(), &head.headers, is_tcp)?;
        let (body, _share) = self.bodies.read(body).await?;
        merit.is_being_answered();
        let response = self.dispatch(head, body).await;
        merit.has_been_answered();
        response
    }

    async fn dispatch(&self, head: Parts, body: Vec<u8>) -> Result<Response, ApiError> {
        let max = self.api.replug.registry.limits().max_payload_size;
        let body = Bytes::from(encoding::to_utf8(body, max)?);
        let Some((plugin, command)) = plain_call(&head) else {
            encoding::check(&body)?;
            let request = Request::from_parts(head, axum::body::Body::from(body));
            return Ok(self.router.clone().call(request).await.into_response());
        };
        let response =
            plugins::answer(&self.api, plugin, command, body.clone()).await.into_response();
        // The plugin's decoder refuses what is not UTF-8, so only a refused call needs the check.
        if response.status() == StatusCode::BAD_REQUEST {
            encoding::check(&body)?;
        }
        Ok(response)
    }
}

/// The plugin and the command of a call whose path needs no decoding. Calls are most of the
/// traffic, and routing one costs more than making it.
fn plain_call(head: &Parts) -> Option<(&str, &str)> {
    let path =
        head.uri.path().strip_prefix("/v1/plugins/").filter(|_| head.method == Method::POST)?;
    let is_plain = |part: &str| !part.is_empty() && !part.contains(['/', '%']);
    path.split_once("/commands/").filter(|(plugin, command)| is_plain(plugin) && is_plain(command))
}
