//! Accepts connections, and drains them at a stop.

use super::{Api, access, router};
use crate::service::address::Address;
use crate::{Consul, Replug};
use anyhow::{Context, Result, bail};
use axum::Router;
use axum::response::IntoResponse;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tower_service::Service;

/// A connection that sends no complete request head for this long is closed.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Listener(TcpListener);

impl Listener {
    pub async fn bind(address: &Address) -> Result<Self> {
        let candidates = address.resolve().with_context(|| format!("cannot resolve {address}"))?;
        if candidates.iter().any(|candidate| !candidate.ip().is_loopback()) {
            bail!("{address} is not a loopback address: listen on 127.0.0.1");
        }
        let remedy =
            || format!("cannot listen on {address} (choose another address with --listen)");
        Ok(Self(TcpListener::bind(&candidates[..]).await.with_context(remedy)?))
    }

    pub fn address(&self) -> Address {
        self.0.local_addr().map(Into::into).unwrap_or_default()
    }
}

/// Serves until `stopping` is true, and then until the running requests are answered.
pub async fn serve(
    listener: Listener,
    replug: Replug,
    consul: Option<Consul>,
    mut stopping: watch::Receiver<bool>,
) {
    let patience = replug.registry.limits.call_timeout;
    let router = router(Arc::new(Api {
        replug,
        consul,
        stopping: stopping.clone(),
        boot: crate::info::now_ms(),
    }));
    let mut connections = JoinSet::new();
    let told = stopping.clone();
    loop {
        tokio::select! {
            accepted = listener.0.accept() => match accepted {
                Ok((stream, _)) => drop(connections.spawn(converse(stream, router.clone(), told.clone()))),
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
            Some(_) = connections.join_next() => {}
            _ = stopping.changed() => break,
        }
    }
    drop(listener);
    let _ = tokio::time::timeout(patience, connections.join_all()).await;
}

async fn converse(stream: TcpStream, router: Router, mut stopping: watch::Receiver<bool>) {
    let _ = stream.set_nodelay(true);
    let service = hyper::service::service_fn(move |request: hyper::Request<_>| {
        let routed = access::check(request.headers()).map(|()| router.clone().call(request));
        async move {
            match routed {
                Ok(response) => response.await,
                Err(refusal) => Ok(refusal.into_response()),
            }
        }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
