//! Accepts connections, admits their requests, and takes them through the stages of a stop.

use super::access::Access;
use super::answer::{Answer, Answerer, Role};
use super::api::Api;
use super::connections::{ConnectionLimiter, SharedState};
use super::listener::Accepted;
use super::listeners::Listeners;
use super::transport::Transport;
use crate::config::credentials::Stream;
use crate::system::limits;
use arc_swap::ArcSwap;
use axum::body::Bytes;
use axum::http::header::CONNECTION;
use axum::http::{HeaderValue, Version};
use hyper::Request;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// A connection that completes no handshake or request head for this long is closed.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD_SIZE: usize = 64 << 10;
const MAX_CONNECTIONS: usize = 4096;
/// At the end of a stop, a connection is closed when it has been quiet for this long.
const QUIET_PERIOD: Duration = Duration::from_secs(1);
/// How long the rest of a refused request is read and thrown away.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);
/// What a stop allows a request, beyond the longest call, to arrive and to have its response read.
const TRANSFER_ALLOWANCE: Duration = Duration::from_secs(5);

struct Server {
    api: Arc<Api>,
    answerer: Answerer,
}

/// For each of so many roles. Under a low limit on open files, clients must leave some for plugins
/// and builds.
pub fn default_max_connections(roles: usize) -> usize {
    MAX_CONNECTIONS.min(limits::max_descriptors() / 2 / roles)
}

/// Serves until the daemon is stopping, and then through the two stages that `stop.rs` describes.
pub async fn serve(
    mut listeners: Listeners,
    role: Role,
    api: Arc<Api>,
    access: Arc<ArcSwap<Access>>,
    max_connections: usize,
) {
    let answerer = Answerer::new(role, api.clone(), access);
    let server = Arc::new(Server { api, answerer });
    let stop = &server.api.stop;
    let mut drained = pin!(async {
        stop.begun().await;
        let _ = timeout(server.stage_timeout(), stop.earlier_requests_answered()).await;
    });
    let mut tasks = JoinSet::new();
    let mut limiter = ConnectionLimiter::new(max_connections);
    loop {
        tokio::select! {
            biased;
            () = &mut drained => break,
            Some(ended) = tasks.join_next_with_id() => match ended {
                Ok((task, ())) => limiter.remove(task),
                Err(error) => limiter.remove(error.id()),
            },
            accepted = listeners.accept() => match accepted {
                Ok(accepted) => {
                    limiter.add(accepted.peer.map(|peer| peer.ip()), |state| {
                        tasks.spawn(server.clone().serve_connection(accepted, state))
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    for accepted in listeners.close() {
        tasks.spawn(
            server
                .clone()
                .serve_connection(accepted, SharedState::default()),
        );
    }
    stop.begin_closing();
    replug_core::tools::end_streams(&server.api.replug);
    let all_closed = async { while tasks.join_next().await.is_some() {} };
    if timeout(server.stage_timeout(), all_closed).await.is_err() {
        tracing::warn!(
            "{} connections are cut off: their requests outlasted the longest call-timeout",
            tasks.len()
        );
    }
}

impl Server {
    /// The longest that each stage of a stop may take.
    fn stage_timeout(&self) -> Duration {
        let longest_call = self.api.replug.longest_call_timeout();
        longest_call.saturating_add(TRANSFER_ALLOWANCE)
    }

    /// A connection that fails is the client's concern, so nothing is logged.
    async fn serve_connection(self: Arc<Self>, accepted: Accepted, state: SharedState) {
        let Accepted { socket, peer } = accepted;
        let mut stream: Box<dyn Stream> = Box::new(Transport::new(socket, state.clone()));
        // A Unix socket has no peer, and takes no TLS.
        let tls = peer.and(self.answerer.access.load().tls.clone());
        if let Some(tls) = tls {
            let handshake = tokio::select! {
                biased;
                handshake = timeout(HEAD_TIMEOUT, tls.accept(stream)) => handshake,
                () = self.quiet_while_closing(&state) => return,
            };
            let Ok(Ok(secured)) = handshake else { return };
            stream = Box::new(secured);
        }
        let may_be_sending = self.serve_requests(&mut stream, peer, &state).await;
        if may_be_sending {
            // Closing now would fail the client's writes, and most clients report that rather than
            // read the response that says what was wrong.
            let mut nowhere = tokio::io::sink();
            let _ = timeout(DISCARD_TIMEOUT, tokio::io::copy(&mut stream, &mut nowhere)).await;
        }
    }

    /// Speaks HTTP until the connection ends, and then any protocol that it has been upgraded to.
    /// Returns true if some of the last request's body may be unread.
    async fn serve_requests(
        &self,
        stream: &mut Box<dyn Stream>,
        peer: Option<SocketAddr>,
        state: &SharedState,
    ) -> bool {
        let (may_be_sending, upgraded) = (AtomicBool::new(false), Mutex::new(None));
        let service = hyper::service::service_fn(|request: Request<Incoming>| async {
            let tracked = self.api.stop.track_request();
            let has_no_chunks = request.version() == Version::HTTP_10;
            let has_body = !request.body().is_end_stream();
            let Answer {
                mut response,
                has_read_body,
                tunnel,
            } = self.answerer.answer(request, peer, state).await;
            may_be_sending.store(has_body && !has_read_body, Ordering::Relaxed);
            state.set_must_reset(has_no_chunks && response.body().size_hint().exact().is_none());
            if let Some(tunnel) = tunnel {
                *upgraded.lock().unwrap_or_else(PoisonError::into_inner) = Some(tunnel);
            } else if self.api.stop.has_begun() || state.is_turned_away() {
                // A client that knows of the close sends no request that could cross it.
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(CONNECTION, close);
            }
            state.hold_until_flushed(tracked);
            Ok::<_, Infallible>(response)
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_SIZE);
        let mut connection = http.serve_connection(TokioIo::new(&mut *stream), service);
        let ended = tokio::select! {
            biased;
            ended = &mut connection => ended,
            () = self.quiet_while_closing(state) => {
                // This closes the connection at once only if no request is running on it.
                std::pin::Pin::new(&mut connection).graceful_shutdown();
                let _ = connection.await;
                return false;
            }
        };
        let early = Bytes::copy_from_slice(&connection.into_parts().read_buf);
        let upgraded = upgraded
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some(tunnel) = upgraded.filter(|_| ended.is_ok()) {
            tunnel.run(stream, early, state).await;
        }
        ended.is_ok() && may_be_sending.load(Ordering::Relaxed)
    }

    /// Waits until the server no longer listens, and this connection has then been quiet for a
    /// moment. A client that has just connected, or has just been answered, is about to send.
    async fn quiet_while_closing(&self, state: &SharedState) {
        self.api.stop.closing().await;
        state.take_traffic();
        loop {
            sleep(QUIET_PERIOD).await;
            if !state.take_traffic() {
                return;
            }
        }
    }
}
